"""How the cost grows, where the time goes, and what a call costs before it solves anything."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fr as jo

from . import speed
from . import workloads as w
from .timing import cpu_seconds, isolated, measure_cpu, peak_megabytes, table


def million_fits():
    data = np.concatenate([w.peak_data()[0]] * 100)
    time, found = cpu_seconds(
        lambda: jo.multistart(
            lambda d: jo.least_squares(w.peak_residuals, w.PEAK_START, (d,)), data
        )
    )
    return time, peak_megabytes(), int(found.results.success.sum())


def _peaks_time(count, points):
    return measure_cpu(speed.call_of("jaxopt_fr LM", "vmap", speed.peaks(None, count, points)))[1]


def _model_share(workload):
    """What a second evaluation of the model and its Jacobian adds to a batch, as a share of it."""
    load = workload("jaxopt_fr")

    def twice(x, data, one):
        # The compiler cannot know that the two are the same.
        return (load.residuals(x, data) + load.residuals(one * x, data)) / 2

    def batch(residuals):
        def solve(item, one):
            x, data = load.pose(item)
            return jo.least_squares(residuals, x, (data, one)).x

        return functools.partial(jax.jit(jax.vmap(solve, (0, None))), jnp.asarray(load.items), 1.0)

    calls = batch(lambda x, data, _: load.residuals(x, data)), batch(twice)
    single, double = np.min([[cpu_seconds(call)[0] for call in calls] for _ in range(20)], axis=0)
    return double / single - 1


def _second_calls():
    t, y = np.linspace(0, 1, 20), np.exp(-np.linspace(0, 1, 20))
    calls = {
        "minimize": lambda: (
            jo.minimize(
                lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, np.array([-1.2, 1])
            ).x
        ),
        "least_squares": lambda: (
            jo.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, np.array([2.0, 2])).x
        ),
        "minimize with constraints": lambda: w.hs71(np.array([1.0, 5, 5, 1])).x,
        "calibrate": lambda: (
            jo.calibrate(lambda p: p[0] * jnp.exp(-p[1] * t), y, np.array([2.0, 2])).params
        ),
    }
    return [
        [f"a second plain `{name}`", f"{1e3 * measure_cpu(call)[1]:.1f} ms"]
        for name, call in calls.items()
    ]


def _import_time():
    code = "import jax, time; t = time.process_time; a = t(); import jaxopt_fr; print(t() - a)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


def main():
    base, (time, memory, solved) = _peaks_time(2000, 64), isolated(__name__, "million_fits")
    rows = [
        ["ten times the starts", f"{_peaks_time(20_000, 64) / base:.1f} times the time"],
        ["ten times the residuals", f"{_peaks_time(2000, 640) / base:.1f} times the time"],
        [
            "a million Peaks fits",
            f"{time:.0f} s, {memory:.0f} MB with their 512 MB of data, {solved} converged",
        ],
        *(
            [f"the model's share of {load.__name__.title()}", f"{_model_share(load):.0%}"]
            for load in (speed.twin, speed.pelts, speed.peaks)
        ),
        *_second_calls(),
        ["import, beyond JAX's", f"{_import_time():.2f} s"],
    ]
    table("Scaling and overhead, in CPU time", ["", "measured"], rows)
