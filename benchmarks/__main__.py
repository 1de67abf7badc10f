"""Run all the benchmarks, or the named ones. Time nothing else on the machine meanwhile."""

import argparse
import importlib
import os
import platform
from pathlib import Path

import jax

GENERATED = [
    "speed",
    "first_calls",
    "integrators",
    "scaling",
    "adjoint",
    "memory",
    "laws",
    "large",
    "programs",
    "qcqp",
    "thesis_twin",
    "control",
]
FROM_FILES = [
    "nist",
    "kinetics",
    "cutest",
    "integer",
    "sparse_programs",
    "standards",
    "published",
    "calibrations",
    "derivative_free",
    "thesis_radius",
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(GENERATED + FROM_FILES))
parser.add_argument("--data", type=Path, help=f"the folder of data for {', '.join(FROM_FILES)}")
options = parser.parse_args()
if unknown := set(options.names) - {*GENERATED, *FROM_FILES}:
    parser.error(f"unknown benchmarks {sorted(unknown)}")

jax.config.update("jax_enable_x64", True)
print(
    f"JAX {jax.__version__}, Python {platform.python_version()}, {os.cpu_count()}"
    f" {platform.machine()} cores"
)
for name in options.names or GENERATED + FROM_FILES:
    if name in FROM_FILES and options.data is None:
        print(f"\nSkipped {name}: it needs --data.")
    else:
        importlib.import_module(f"benchmarks.{name}").main(*[options.data] * (name in FROM_FILES))
