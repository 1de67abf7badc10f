"""Batches of constrained problems: QPs beside qpax and JAXopt, and HS71 beside SciPy."""

import functools

import jax
import numpy as np
import scipy.optimize

import jaxopt_fr as jo

from . import workloads as w
from .timing import measure, table

COUNT = 1000


def quadratic_programs(n=20, m=40):
    """The data, and the solutions that they were built around."""
    rng = np.random.default_rng(0)
    root, G, x, v = (rng.normal(size=(COUNT, *shape)) for shape in ((n, n), (m, n), (n,), (m,)))
    P, z, s = root @ root.mT / n + 0.1 * np.eye(n), np.maximum(v - 0.7, 0), np.maximum(0.7 - v, 0)
    q = -np.einsum("bij,bj->bi", P, x) - np.einsum("bij,bi->bj", G, z)
    return (P, q, G, np.einsum("bij,bj->bi", G, x) + s), x


def _qp_solvers():
    import jaxopt
    import qpax

    none = np.zeros((0, 20)), np.zeros(0)
    return {
        "jaxopt_fr": lambda P, q, G, h: jo.solve_qp(P, q, G=G, h=h).x,
        "jaxopt_fr InteriorPoint": lambda P, q, G, h: (
            jo.solve_qp(P, q, G=G, h=h, solver=jo.solvers.InteriorPoint()).x
        ),
        "qpax": lambda P, q, G, h: qpax.solve_qp(P, q, *none, G, h, solver_tol=1e-9)[0],
        "JAXopt OSQP": lambda P, q, G, h: (
            jaxopt.OSQP(tol=1e-7, eq_qp_solve="lu")
            .run(params_obj=(P, q), params_ineq=(G, h))
            .params.primal
        ),
    }


def _rows(timed):
    base = timed[0][1]
    return [
        [name, f"{1e3 * warm:.0f}", f"{warm / base:.1f}", solved] for name, warm, solved in timed
    ]


def compare_quadratic_programs():
    (data, truth), timed = quadratic_programs(), []
    data = jax.device_put(data)
    for name, solve in _qp_solvers().items():
        ways = {
            "vmap": jax.vmap(solve),
            "lax.map": lambda *batch, solve=solve: jax.lax.map(lambda one: solve(*one), batch),
        }
        for way, batched in list(ways.items())[: 1 if name.startswith("jaxopt_fr") else 2]:
            _, warm, x = measure(functools.partial(jax.jit(batched), *data))
            timed.append((f"{name}, {way}", warm, np.sum(np.abs(x - truth).max(axis=1) < 1e-6)))
    table(
        "1,000 QPs with 20 variables and 40 constraints",
        ["solver", "warm ms", "over ours", "within 1e-6"],
        _rows(timed),
    )


def compare_hs71():
    starts = np.random.default_rng(0).uniform(1, 5, (COUNT, 4))
    constraints = [
        {"type": kind, "fun": jax.jit(function), "jac": jax.jit(jax.grad(function))}
        for kind, function in (("eq", w.hs71_equality), ("ineq", lambda x: -w.hs71_inequality(x)))
    ]
    both, batch = jax.jit(jax.value_and_grad(w.hs71_objective)), jax.jit(jax.vmap(w.hs71))

    def by_scipy():
        found = [
            scipy.optimize.minimize(
                lambda x: jax.device_get(both(x)),
                x0,
                jac=True,
                method="SLSQP",
                bounds=[(1, 5)] * 4,
                constraints=constraints,
            )
            for x0 in starts
        ]
        return np.array([one.fun if one.success else np.nan for one in found])

    def ours():
        found = batch(starts)
        return np.where(found.success, found.fun, np.nan)

    timed = []
    for name, call in (("jaxopt_fr, vmap", ours), ("SciPy SLSQP, loop", by_scipy)):
        _, warm, fun = measure(call)
        timed.append((name, warm, f"{np.isfinite(fun).sum()} ({np.sum(fun < 17.01402)})"))
    table(
        "HS71 from 1,000 starts",
        ["solver", "warm ms", "over ours", "converged (to the best minimum)"],
        _rows(timed),
    )


def main():
    compare_quadratic_programs()
    compare_hs71()
