"""Large sparse programs through `minimize`, beside IPOPT through CasADi."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fr as jo

from .control_problems import PROBLEMS
from .timing import isolated, peak_megabytes, table

INTERVALS = 2000


def ours(problem, **options):
    eq, ineq = (f and partial(f, jnp) for f in (problem.eq, problem.ineq))
    bounds = problem.bounds if problem.lower or problem.upper else None
    fun = partial(problem.fun, jnp)
    return jo.minimize(fun, problem.start, eq=eq, ineq=ineq, bounds=bounds, **options)


def for_ipopt(problem, **options):
    """A call of IPOPT, with its derivatives made ready."""
    import casadi

    x = {name: casadi.SX.sym(name, value.size) for name, value in problem.start.items()}
    eq, ineq = (casadi.vertcat(*(f(casadi, x) if f else [])) for f in (problem.eq, problem.ineq))
    program = {"x": casadi.vertcat(*x.values()), "g": casadi.vertcat(eq, ineq)}
    settings = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **options}}
    solver = casadi.nlpsol("ipopt", "ipopt", program | {"f": problem.fun(casadi, x)}, settings)
    start, lower, upper = (np.hstack(list(v.values())) for v in (problem.start, *problem.bounds))
    least = np.r_[np.zeros(eq.numel()), np.full(ineq.numel(), -np.inf)]

    def solve():
        found = solver(x0=start, lbx=lower, ubx=upper, lbg=least, ubg=0)
        return float(found["f"]), solver.stats()["iter_count"]

    return solve


def _timed(call, repeats=3):
    """CPU seconds of the first call and of the best later one, and what it found."""
    times = []
    for _ in range(repeats):
        start, found = time.process_time(), jax.block_until_ready(call())
        times.append(time.process_time() - start)
    return times[0], min(times[1:]), found


def run_one(name, intervals):
    """The first and the warm time, the megabytes beyond the imports, the value, the iterations."""
    problem, before = PROBLEMS[name](intervals), peak_megabytes()
    first, warm, found = _timed(lambda: ours(problem))
    assert found.success, found.message
    return first, warm, peak_megabytes() - before, float(found.fun), int(found.nit)


def main():
    rows = []
    for name, pose in PROBLEMS.items():
        small, large = (isolated(__name__, "run_one", name, k * INTERVALS) for k in (1, 10))
        if isinstance(small, str) or isinstance(large, str):
            rows.append([name, small, large])
            continue
        _, peer, (value, count) = _timed(for_ipopt(pose(INTERVALS)))
        first, warm, memory, fun, nit = small
        rows.append(
            [name, f"{fun:.7f} / {value:.7f}", f"{nit} / {count}", f"{warm:.2f} / {peer:.2f}"]
            + [f"{first:.0f}", f"{large[1] / warm:.1f}", f"{large[2] / memory:.1f}"]
        )
    header = ["problem", "value / IPOPT's", "iterations / IPOPT's", "warm s / IPOPT's"]
    header += ["first call, s", "time at 10 N", "memory at 10 N"]
    table(f"Control problems with N = {INTERVALS} intervals", header, rows)
