"""Reliability on CUTEst."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxopt_fr as jo
from jaxopt_fr import solvers as S

from . import cutest_problems
from .cutest_check import examine
from .timing import table

UNCONSTRAINED = {"default": None, "BFGS": S.BFGS()}
CONSTRAINED = {
    "default (SQP)": None,
    "InteriorPoint": S.InteriorPoint(),
    "AugmentedLagrangian": S.AugmentedLagrangian(),
    "SQCQP": S.SQCQP(),
}


def run_solver(case, solver):
    """Whether it reached the best value, its evaluations, and whether it claimed falsely."""
    found = jo.minimize(case.fun, case.x0, solver=solver, **case.options)
    verdict = examine(case, found.x)
    return verdict.reached, int(found.nfev), bool(found.success and not verdict.sound)


def run_case(path, kind, index):
    jax.config.update("jax_enable_x64", True)
    case = cutest_problems.load(path, kind)[index]
    solvers = CONSTRAINED if kind == "constrained" else UNCONSTRAINED
    rows = {name: run_solver(case, solver) for name, solver in solvers.items()}
    jax.clear_caches()
    return rows


def _report(title, runs, names):
    cases, results = zip(*runs, strict=True)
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
        f"CUTEst, {title}: {len(cases)}",
        ["solver", "reached", "of the thesis's", "median evaluations", "false successes", "missed"],
        rows,
    )


def main(folder):
    path = folder / "cutest.csv"
    for kind, names in (("unconstrained", UNCONSTRAINED), ("constrained", CONSTRAINED)):
        cases = cutest_problems.load(path, kind)
        with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
            results = list(pool.map(functools.partial(run_case, path, kind), range(len(cases))))
        _report(f"{kind} problems", zip(cases, results, strict=True), names)
