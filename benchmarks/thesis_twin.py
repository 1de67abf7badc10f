"""The thesis's tables 6.5 and 6.7: the variants of `Trust` on its twin experiment."""

import functools

import jax
import numpy as np

import jaxopt_fr as jo
from jaxopt_fr import curvature
from jaxopt_fr import solvers as S

from .timing import table
from .workloads import TWIN_SCALE, TWIN_STARTS, TWIN_TRUTH, twin_path, twin_recovered, twin_times

START = np.array([1.05, 1.95, 0.5, 0.3, 0.301, 0.05])  # Table 6.3.
# The thesis does not list its observed times, so table 6.5 is taken over several draws of them.
DRAWS = 8
# Table 6.4's cost of a gradient and of a Jacobian, in runs of the model.
GRADIENT_COST, JACOBIAN_COST = 1.71, 10.98
# The threshold of a step that is too successful, the first radius and the scale.
SETTINGS = {
    "η₃ = ∞": (np.inf, 0.05, np.ones(6)),
    "η₃ = 1.05": (1.05, 0.05, np.ones(6)),
    "scaled": (1.05, 1.0, TWIN_SCALE),
}
# As published: values and derivatives in table 6.5, then table 6.7's percentage of successes,
# values and derivatives for each setting. L-BFGS stands for the thesis's M1QN3.
METHODS = {
    "SR1, conditional": (
        curvature.SR1(conditional=True), (120, 76), [(50, 105, 62), (69, 102, 64), (81, 66, 43)]
    ),
    "SR1": (curvature.SR1(), (72, 72), [(31, 65, 65), (86, 62, 62), (83, 41, 41)]),
    "BFGS, conditional": (
        curvature.BFGS(conditional=True), (90, 63), [(78, 52, 39), (78, 50, 40), (86, 34, 28)]
    ),
    "BFGS": (curvature.BFGS(), (48, 48), [(80, 38, 38), (78, 38, 38), (88, 29, 29)]),
    "Gauss–Newton": (curvature.GaussNewton(), (41, 37), [(67, 11, 10), (70, 12, 11), (72, 12, 11)]),
    "L-BFGS": (None, (89, 89), [(48, 56, 56)]),
}  # fmt: skip


@functools.partial(jax.jit, static_argnums=0)
def solve(name, start, times, too_good, radius, scale):
    hessian, data = METHODS[name][0], twin_path(TWIN_TRUTH)[times]
    solver = S.LBFGS()
    if hessian is not None:
        solver = S.Trust(hessian, jo.radius.Lambda1(too_good=too_good), radius)
    tol = jo.stopping.RelativeGradient(1e-6)
    found = jo.least_squares(
        lambda p: twin_path(p)[times] - data, start, solver=solver, scale=scale, tol=tol,
        max_iter=1000,
    )  # fmt: skip
    return found.x, found.nfev, found.njev


def effort(name, values, derivatives):
    price = JACOBIAN_COST if name == "Gauss–Newton" else GRADIENT_COST
    return f"{values:.0f}, {derivatives:.0f}, {values + price * derivatives:.0f}"


def recoveries(name, runs, setting):
    """How many of the runs recover the truth, and their mean effort."""
    ends = [solve(name, start, twin_times(seed), *SETTINGS[setting]) for start, seed in runs]
    counts = [counts for x, *counts in ends if twin_recovered(x)]
    return len(counts), effort(name, *np.mean(counts, axis=0)) if counts else ""


def one_start():
    rows = []
    for name, (_, published, _) in METHODS.items():
        count, ours = recoveries(name, [(START, seed) for seed in range(DRAWS)], "η₃ = 1.05")
        rows.append([name, f"{count} of {DRAWS}", ours, effort(name, *published)])
    header = ["method", "draws recovered", "values, derivatives, cost", "in the thesis"]
    table("Table 6.5: one start", header, rows)


def many_starts():
    rows = []
    for name, (hessian, _, published) in METHODS.items():
        for setting, (rate, *counts) in zip(SETTINGS, published, strict=False):
            count, ours = recoveries(name, [(start, 0) for start in TWIN_STARTS], setting)
            rates = f"{count / len(TWIN_STARTS):.0%} / {rate}%"
            rows.append([name, setting if hessian else "", rates, ours, effort(name, *counts)])
    header = ["method", "setting", "recovered, ours / thesis", "values, derivatives, cost"]
    table("Table 6.7: 64 starts", [*header, "in the thesis"], rows)


def main():
    one_start()
    many_starts()
