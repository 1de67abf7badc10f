"""How the cost grows, where the time goes, and what a call costs before it solves anything."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fr as jo

from . import speed
from . import workloads as w
from .timing import isolated, measure, peak_megabytes, seconds, table


def million_fits():
    data = np.concatenate([w.peak_data()[0]] * 100)
    time, found = seconds(
        lambda: jo.multistart(
            lambda d: jo.least_squares(w.peak_residuals, w.PEAK_START, (d,)), data
        )
    )
    return time, peak_megabytes(), int(found.results.success.sum())


def _peaks_time(count, points):
    return measure(speed.call_of("jaxopt_fr LM", "vmap", speed.peaks(None, count, points)))[1]


def _model_share():
    """The time of the solves' Jacobians, alone in a kernel, over that of the solves."""
    load = speed.twin(None)
    data = load.pose(load.items[0])[1]

    def solve(x, max_iter):
        return jo.least_squares(load.residuals, x, (data,), max_iter=max_iter).nfev

    solve_all = jax.jit(jax.vmap(solve, (0, None)))
    _, whole, evaluations = measure(lambda: solve_all(load.items, 1000))

    class JacobianOnly(jo.solvers.Solver):
        needs_residuals, exact_error = True, True

        def step(self, problem, state):
            r, columns = problem.columns(problem.residuals, state.x + 1e-300 * state.grad)
            return state.moved(state.x, r[0], columns[:, -1]).counted()

    bare = jax.jit(
        lambda x, n: (
            jo.least_squares(load.residuals, x, (data,), solver=JacobianOnly(), max_iter=n).fun
        )
    )
    return measure(lambda: bare(w.TWIN_TRUTH, int(evaluations.sum()) - 1))[1] / whole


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
        [f"a second plain `{name}`", f"{1e3 * measure(call)[1]:.1f} ms"]
        for name, call in calls.items()
    ]


def _import_time():
    code = "import jax, time; t = time.time(); import jaxopt_fr; print(time.time() - t)"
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
        ["share of a Twin solve in the model", f"{_model_share():.0%}"],
        *_second_calls(),
        ["import, beyond JAX's", f"{_import_time():.2f} s"],
    ]
    table("Scaling and overhead", ["", "measured"], rows)
