"""The thesis's tables 7.3 to 7.6: radius rules and quasi-Newton updates on CUTEst."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fr as jo
from jaxopt_fr import curvature, radius

from . import cutest_problems
from .timing import table

RULES = {"R1": radius.R1(), "R2": radius.R2(), "Λ1": radius.Lambda1(), "Λ2": radius.Lambda2()}
# Each table's columns: the update, whether it is conditional, and the rule.
TABLES = {
    "7.4": [("SR1", False, rule) for rule in RULES],
    "7.5": [("BFGS", False, rule) for rule in RULES],
    "7.6": [(update, True, rule) for update in ("SR1", "BFGS") for rule in ("R1", "Λ1")],
}
VARIANTS = [variant for columns in TABLES.values() for variant in columns]


class AnyRule(radius.RadiusRule):
    """The rule at `index`, which is traced so that the four share one compilation."""

    index: int = 0

    def factor(self, ratio):
        return jnp.stack([rule.factor(ratio) for rule in RULES.values()])[self.index]


class AnyUpdate(curvature.QuasiNewton):
    """Likewise for the four updates. A conditional one takes the same steps as the library's."""

    is_bfgs: bool = False
    skips_rejected: bool = False

    def secant(self, matrix, s, y):
        updates = (model.secant(matrix, s, y) for model in (curvature.BFGS(), curvature.SR1()))
        return jnp.where(self.is_bfgs, *updates)

    def update(self, problem, matrix, old, new, accepted):
        revised = super().update(problem, matrix, old, new, accepted)
        return jnp.where(self.skips_rejected & ~accepted, matrix, revised)


def iterations(case):
    """For each variant, the iterations to the thesis's test, or infinity if it is never met."""
    tol = 1e-6

    @jax.jit
    def solve(is_bfgs, conditional, rule):
        update = AnyUpdate(is_bfgs=is_bfgs, skips_rejected=conditional)
        solver = jo.solvers.Trust(update, AnyRule(index=rule))
        stop = jo.stopping.RelativeGradient(tol)
        found = jo.minimize(case.fun, case.x0, solver=solver, tol=stop, max_iter=10_000)
        return found.x, found.nit

    slope = jax.jit(lambda x: jnp.linalg.norm(jax.grad(case.fun)(x)))
    ends = [solve(u == "BFGS", c, list(RULES).index(rule)) for u, c, rule in VARIANTS]
    counts = [float(nit) if slope(x) <= tol * slope(case.x0) else np.inf for x, nit in ends]
    jax.clear_caches()
    return counts


def published():
    lines = Path(__file__).with_name("thesis_iterations.txt").read_text().splitlines()
    rows = (line.split() for line in lines if not line.startswith("#"))
    return {name: [np.inf if n == "-" else float(n) for n in counts] for name, *counts in rows}


def pair(ours, theirs):
    return " / ".join(f"{count:.0f}" if count < np.inf else "–" for count in (ours, theirs))


def fastest(counts):
    return np.sum((counts == counts.min(axis=1, keepdims=True)) & (counts < np.inf), axis=0)


def report(names, ours):
    known, summary = published(), []
    theirs = np.array([known[name] for name in names])
    for number, variants in TABLES.items():
        a, b = (counts[:, [VARIANTS.index(v) for v in variants]] for counts in (ours, theirs))
        titles = [f"{update}, {'conditional, ' * c}{rule}" for update, c, rule in variants]
        rows = [[name, *map(pair, x, y)] for name, x, y in zip(names, a, b, strict=True)]
        table(f"Table {number}: iterations, ours / the thesis's", ["problem", *titles], rows)
        for k, title in enumerate(titles):
            both = (a[:, k] < np.inf) & (b[:, k] < np.inf)
            ratios = a[both, k] / b[both, k]
            summary.append(
                [
                    title,
                    pair(np.sum(a[:, k] < np.inf), np.sum(b[:, k] < np.inf)),
                    pair(fastest(a)[k], fastest(b)[k]),
                    np.sum(ratios == 1),
                    f"{np.exp(np.mean(np.log(ratios))):.2f}",
                ]
            )
    header = ["variant", "solved", "fastest of its table", "same count", "iterations, ratio"]
    table(f"Summary over {len(names)} problems, ours / the thesis's", header, summary)


def main(folder):
    cases = cutest_problems.load(folder / "cutest.csv", "unconstrained")
    cases = sorted((case for case in cases if case.in_thesis), key=lambda case: case.name)
    report([case.name for case in cases], np.array([iterations(case) for case in cases]))
