"""Published PEtab problems: are the values right, and what do they cost against AMICI's?

Times are CPU seconds. `PROBLEMS=Boehm,Raia` takes some alone. AMICI runs under the Python that
`AMICI_PYTHON` names, or else under this one.
"""

import json
import os
import sys
import time
from statistics import geometric_mean

import jax
import numpy as np

import jaxopt_fr as jo

from .timing import isolated, measure_cpu, table

PEER_PYTHON = os.environ.get("AMICI_PYTHON", sys.executable)
# Problems of up to this many states count in the means.
SMALL_STATES = 40
# With more parameters than this, the peer's adjoint is timed too.
MANY_PARAMETERS = 35
# The peer's default, then the tolerances at which it may match our error, from the loosest.
TOLERANCES = None, 1e-6, 1e-7, 1e-9


def problems(data):
    """Each problem's short name, its YAML file and its reference values."""
    folder, wanted = data / "petab", os.environ.get("PROBLEMS")
    for name, known in json.loads((folder / "reference.json").read_text()).items():
        if not wanted or name.split("_")[0] in wanted.split(","):
            yield name.split("_")[0], str(folder / name / f"{name}.yaml"), known


def likelihood(path, moved, with_gradient):
    began = time.process_time()
    problem = jo.petab.load(path)
    point = jax.device_put(problem.nominal | moved)
    found = {"nominal": float(problem.nll()), "first": time.process_time() - began}
    nll = jax.jit(problem.nll)
    _, seconds, value = measure_cpu(lambda: nll(point), repeats=3)
    found["value"] = {"seconds": seconds, "nll": float(value)}
    if with_gradient:
        both = jax.jit(jax.value_and_grad(problem.nll))
        first, seconds, (_, slopes) = measure_cpu(lambda: both(point), repeats=3)
        slopes = {name: float(slope) for name, slope in slopes.items()}
        found["gradient"] = {"seconds": seconds, "first": first, "gradient": slopes}
    return found | {"parameters": len(point)}


def value_error(found, known):
    """The larger error at the two points, as a share of the 0.01 + 1e-5·|nll| that is allowed."""
    pairs = (found["nominal"], "nominal_nll"), (found["value"]["nll"], "moved_nll")
    return np.max(
        [abs(v - known[k]) / (0.01 + 1e-5 * abs(known[k])) for v, k in pairs if k in known]
    )


def gradient_error(run, known):
    """In log parameters, against the norm of the reference."""
    if "moved_gradient" not in known or not run or not run["gradient"]:
        return np.nan
    x, exact = known["moved"], known["moved_gradient"]
    ours, exact = (np.array([g[n] * x[n] for n in exact]) for g in (run["gradient"], exact))
    return float(np.linalg.norm(ours - exact) / np.linalg.norm(exact))


def measured(path, known):
    """Our figures, and the peer's. A side that failed is the text of its failure."""
    moved = known.get("moved", {})
    has_gradient = not moved or "moved_gradient" in known
    ours = isolated(__name__, "likelihood", path, moved, has_gradient, timeout=1800)
    settings = TOLERANCES, has_gradient, len(moved) > MANY_PARAMETERS
    peer = isolated(
        "benchmarks.amici_peer", "likelihood", path, moved, *settings, timeout=1800,
        python=PEER_PYTHON,
    )  # fmt: skip
    return ours, peer


def speed_ups(ours, peer, known):
    """The peer's time over ours: first value, value, gradient, that at equal error, adjoint."""
    default, gradient = peer["runs"][0], ours.get("gradient")
    ratios = [
        peer["import"] / ours["first"],
        default["value"]["seconds"] / ours["value"]["seconds"],
    ]
    if gradient is None:
        return [*ratios, np.nan, np.nan, np.nan]
    runs, error = [run["forward"] for run in peer["runs"]], gradient_error(gradient, known)
    matched = [run["seconds"] for run in runs if gradient_error(run, known) <= error]
    equal = np.nan if np.isnan(error) else min(matched, default=runs[-1]["seconds"])
    times = runs[0]["seconds"], equal, default.get("adjoint", {}).get("seconds", np.nan)
    return [*ratios, *(seconds / gradient["seconds"] for seconds in times)]


def report(results):
    """From each problem's name, its reference values and the two sides' figures."""
    own, against, small = [], [], []
    shown = lambda values, digits=3: ["–" if np.isnan(v) else f"{v:.{digits}g}" for v in values]  # noqa: E731
    for name, known, ours, peer in results:
        if isinstance(ours, str):
            own.append((name, ours, *[""] * 6))
            continue
        gradient = ours.get("gradient", {"seconds": np.nan, "first": np.nan, "gradient": None})
        errors = value_error(ours, known), gradient_error(gradient, known)
        times = ours["first"], 1e3 * ours["value"]["seconds"], gradient["first"]
        times = shown([*times, 1e3 * gradient["seconds"]])
        own.append((name, ours["parameters"], *shown(errors, 1), *times))
        if isinstance(peer, str):
            against.append((name, peer, *[""] * 5))
            continue
        ratios = speed_ups(ours, peer, known)
        against.append((name, peer["states"], *shown(ratios, 2)))
        small += [ratios] * (peer["states"] <= SMALL_STATES)
    means = [geometric_mean([v for v in c if v == v] or [np.nan]) for c in zip(*small, strict=True)]
    against.append((f"Mean, up to {SMALL_STATES} states", "", *shown(means, 2)))
    errors = "Value's error over its limit", "Gradient's error"
    times = "First value, s", "Value, ms", "First gradient, s", "Gradient, ms"
    table("Published problems", ("Problem", "Parameters", *errors, *times), own)
    columns = "Import", "Value", "Forward gradient", "At equal error", "Adjoint"
    table("AMICI's time over ours", ("Problem", "States", *columns), against)


def main(data):
    report([(name, known, *measured(path, known)) for name, path, known in problems(data)])
