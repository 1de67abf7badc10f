"""Reliability on CUTEst, and the thesis's comparison of the radius rules (its table 7.3)."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxopt_fr as jo
from jaxopt_fr import curvature, radius
from jaxopt_fr import solvers as S

from . import cutest_problems
from .timing import table

RULES = {"R1": radius.R1(), "R2": radius.R2(), "Λ1": radius.Lambda1(), "Λ2": radius.Lambda2()}
UNCONSTRAINED = {"default": None, "BFGS": S.BFGS()}
CONSTRAINED = {
    "default (SQP)": None,
    "InteriorPoint": S.InteriorPoint(),
    "AugmentedLagrangian": S.AugmentedLagrangian(),
    "SQCQP": S.SQCQP(),
}


class AnyRule(radius.RadiusRule):
    """The rule at `index`, which is traced so that the four share one compilation."""

    index: int = 0

    def factor(self, ratio):
        return jax.numpy.stack([rule.factor(ratio) for rule in RULES.values()])[self.index]


@functools.partial(jax.jit, static_argnums=0)
def _expansion(fun, x):
    return *jax.value_and_grad(fun)(x), jax.hessian(fun)(x)


def _is_stationary(case, x):
    """A check apart from the solver's: a Newton step would gain nothing worth having."""
    value, grad, hessian = jax.device_get(_expansion(case.fun, x))
    values, vectors = np.linalg.eigh(hessian)
    gain = np.sum(
        (grad @ vectors) ** 2 / np.maximum(np.abs(values), 1e-16 * np.abs(values).max() + 1e-300)
    )
    return bool(gain <= 1e-7 * max(1, abs(value)))


def run_case(path, kind, index):
    """For each solver: whether it reached the best value, its evaluations, and a false success."""
    jax.config.update("jax_enable_x64", True)
    case, rows = cutest_problems.load(path, kind)[index], {}
    for name, solver in (CONSTRAINED if kind == "constrained" else UNCONSTRAINED).items():
        found = jo.minimize(case.fun, case.x0, solver=solver, **case.options)
        sound = found.violation <= 1e-6 if kind == "constrained" else _is_stationary(case, found.x)
        rows[name] = case.reached(found), int(found.nfev), bool(found.success and not sound)
    for k, name in enumerate(RULES if kind == "unconstrained" else ()):
        for model in (curvature.Exact(), curvature.BFGS()):
            solver, tol = S.Trust(model, AnyRule(index=k)), jo.stopping.RelativeGradient(1e-6)
            found = jo.minimize(case.fun, case.x0, solver=solver, tol=tol, max_iter=1000)
            rows[type(model).__name__, name] = float(found.nfev) if found.success else np.inf
    jax.clear_caches()
    return rows


def _report(title, cases, results, names):
    thesis, rows = np.array([case.in_thesis for case in cases]), []
    for name in names:
        reached, evaluations, false = np.array([result[name] for result in results]).T
        missed = ", ".join(case.name for case, ok in zip(cases, reached, strict=True) if not ok)
        rows.append(
            [
                name,
                reached.sum(),
                f"{reached[thesis].sum()} of {thesis.sum()}",
                f"{np.median(evaluations):g}",
                false.sum(),
                missed,
            ]
        )
    table(
        f"CUTEst, {len(cases)} {title} problems",
        ["solver", "reached", "of the thesis's", "median evaluations", "false successes", "missed"],
        rows,
    )


def _report_rules(results):
    rows = []
    for model in ("Exact", "BFGS"):
        ratios, shares = jo.analysis.performance_profile(
            {name: [r[model, name] for r in results] for name in RULES}
        )
        for name, share in shares.items():
            rows.append(
                [model, name, *(f"{share[ratios <= tau][-1]:.0%}" for tau in (1, 1.25, 2, np.inf))]
            )
    table(
        "Radius rules: share of problems within τ of the fewest evaluations",
        ["Hessian", "rule", "τ = 1", "1.25", "2", "solved"],
        rows,
    )


def main(folder):
    path = folder / "cutest.csv"
    for kind, names in (("unconstrained", UNCONSTRAINED), ("constrained", CONSTRAINED)):
        cases = cutest_problems.load(path, kind)
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            results = list(pool.map(functools.partial(run_case, path, kind), range(len(cases))))
        _report(kind, cases, results, names)
        if kind == "unconstrained":
            _report_rules(results)
