"""Whole calibrations of published problems, against pyPESTO with Fides from the same random starts.

A start succeeds if it ends within 0.1 of the published best value, or below it. Neither side's
compilation counts in the rate. `PROBLEMS` picks the problems, and `STARTS` the number of starts.
"""

import os
import time

import numpy as np

import jaxopt_fr as jo

from .published import PEER_PYTHON, problems
from .timing import isolated, peak_megabytes, table

COMPARED = "Boehm", "Sneyd", "Rahman", "Bruno", "Crauste", "Elowitz"
STARTS = int(os.environ.get("STARTS", 64))
# The peer takes the starts in turn, until it has spent this many CPU seconds.
PEER_SECONDS = 120


def random_starts(path, count):
    """Log-uniform between the bounds where they are positive, and otherwise uniform."""
    random, (lower, upper) = np.random.default_rng(0), jo.petab.load(path).bounds
    starts = {}
    for (name, low), share in zip(lower.items(), random.random((count, len(lower))).T, strict=True):
        high = upper[name]
        starts[name] = low * (high / low) ** share if low > 0 else low + share * (high - low)
    return starts


def calibration(path, count):
    problem, starts, began = jo.petab.load(path), random_starts(path, count), time.process_time()
    problem.calibrate(starts, max_iter=1, progress=False)
    compiled = time.process_time()
    found = problem.calibrate(starts, progress=False).starts.results
    seconds, megabytes = time.process_time() - compiled, peak_megabytes()
    values = [float(problem.nll({n: x[i] for n, x in found.x.items()})) for i in range(count)]
    return {
        "values": values,
        "seconds": seconds,
        "compilation": compiled - began,
        "megabytes": megabytes,
        "evaluations": found.nfev.tolist(),
        "status": found.status.tolist(),
    }


def by_peer(path, count):
    starts = {name: values.tolist() for name, values in random_starts(path, count).items()}
    settings = {"timeout": 3600, "python": PEER_PYTHON}
    return isolated("benchmarks.amici_peer", "calibration", path, starts, PEER_SECONDS, **settings)


def row(name, known, ours, peer):
    cells, rates = [name], []
    for side in (ours, peer):
        if isinstance(side, str):
            return (*cells, side, *[""] * (5 - len(cells)))
        hits = int(np.sum(np.array(side["values"]) <= known["nominal_nll"] + 0.1))
        cells += [f"{hits} of {len(side['values'])} in {side['seconds']:.3g} s"]
        cells += [f"{np.nanmin(side['values']):.3f}"]
        rates.append((hits, side["seconds"]))
    (hits, seconds), (their_hits, their_seconds) = rates
    # With no success, the peer is credited with one, which makes the ratio a lower bound.
    ratio = hits / seconds / (max(their_hits, 1) / their_seconds)
    return (*cells, f"{'' if their_hits else 'over '}{ratio:.2g}" if hits else "–")


def main(data):
    rows = [
        row(name, known, isolated(__name__, "calibration", path, STARTS, timeout=36000),
            by_peer(path, STARTS))
        for name, path, known in problems(data)
        if name in COMPARED or "PROBLEMS" in os.environ
    ]  # fmt: skip
    header = "Problem", "Our successes", "Our best", "Fides's", "Its best", "Ratio of rates"
    table("Starts that reach the best value", header, rows)
