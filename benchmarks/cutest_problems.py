"""CUTEst problems from the `sif2jax` package, listed in a table with their best known values."""

import csv
import functools
import importlib
import importlib.util
import sys
import types
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp


class Case(NamedTuple):
    name: str
    in_thesis: bool
    best: float
    fun: object
    x0: object
    options: dict


def _import_alone(module):
    """Import one problem without its packages, whose own imports take minutes."""
    parts = ["sif2jax", "cutest", *module.split(".")]
    root = sys.modules.get("sif2jax") or importlib.util.find_spec("sif2jax")
    folder = Path((getattr(root, "__path__", None) or root.submodule_search_locations)[0])
    for depth in range(1, len(parts)):
        package = types.ModuleType(".".join(parts[:depth]))
        package.__path__ = [str(folder.joinpath(*parts[1:depth]))]
        sys.modules.setdefault(package.__name__, package)
    return importlib.import_module(".".join(parts))


def case_of(row):
    module = _import_alone(row["module"])
    problem = getattr(module, row["name"])()
    options = {"bounds": getattr(problem, "bounds", None)} if row["kind"] == "constrained" else {}
    if hasattr(problem, "constraint"):
        equal, unequal = problem.constraint(problem.y0)
        if equal is not None:
            options["eq"] = lambda x: problem.constraint(x)[0]
        if unequal is not None:
            options["ineq"] = lambda x: -jnp.asarray(problem.constraint(x)[1])
    return Case(
        row["name"],
        row["in_thesis"] == "1",
        float(row["best_known"]),
        lambda x: problem.objective(x, problem.args),
        jnp.asarray(problem.y0, float),
        options,
    )


@functools.cache
def load(table, kind):
    """The problems of one kind, "unconstrained" or "constrained"."""
    with open(table, newline="") as rows:
        return [case_of(row) for row in csv.DictReader(rows) if row["kind"] == kind]
