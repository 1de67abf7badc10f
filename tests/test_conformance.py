"""What every solver promises. Each gets a problem whose solution is a formula of p."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support.problems import close, member, name

P = np.array([1.2, 1.6, 2.0, -0.7])
START = np.array([0.4, 0.3, 0.2, 0.5])
CEILING = np.array([9, 9, 0.5, 9])
SCALAR = (
    S.Bisection,
    S.Chord,
    S.CubicInterpolation,
    S.QuadraticInterpolation,
    S.RegulaFalsi,
    S.ScalarNewton,
    S.Secant,
)
ROOTS = S.NewtonRoot, S.Broyden, S.NewtonKrylov, S.FixedPoint, S.Anderson
MATRICES = S.Simplex, S.ActiveSet
BASES = S.Solver, S.State, S.Problem


class Case(NamedTuple):
    """`solve(x0, p, spy, **options)` calls `spy` on each point that it evaluates."""

    solve: Callable
    truth: Callable


def residuals(x, p):
    d = x - p
    return jnp.stack([d[0] + d[1] / 3, d[1] + d[1] ** 3 / 9, 1.5 * d[2], d[3], 1 + 0 * d[0]])


def smooth(solver):
    bounded = "bounds" in solver.handles

    def solve(x0, p, spy, **options):
        bounds = (-9, CEILING) if bounded else None
        options |= {"loss": "l1"} if "norm" in solver.handles else {}
        if solver.needs_residuals:
            return jo.least_squares(lambda x: residuals(spy(x), p), x0, bounds=bounds, **options)
        return jo.minimize(
            lambda x: jnp.sum(residuals(spy(x), p) ** 2) / 2, x0, bounds=bounds, **options
        )

    return Case(solve, lambda p: jnp.minimum(p, CEILING) if bounded else p)


def constrained(solver):
    equal = "eq" in solver.handles

    def solve(x0, p, spy, **options):
        return jo.minimize(
            lambda x: jnp.sum((spy(x) - p) ** 2) / 2, x0, bounds=(-9, CEILING),
            ineq=lambda x: {"disc": jnp.sum(spy(x)[:2] ** 2) - 1, "slack": x[0] + x[3] - 10},
            eq=(lambda x: x[3] - 2 * p[3]) if equal else None, **options,
        )  # fmt: skip

    return Case(solve, lambda p: jnp.r_[p[:2] / jnp.linalg.norm(p[:2]), 0.5, p[3] * (1 + equal)])


def composite(solver):
    def solve(x0, p, spy, **options):
        weights = np.array([1, 2, 4, 0.1], x0.dtype)
        return jo.minimize(
            lambda x: jnp.sum(weights * (x - p) ** 2) / 2, x0, prox=jo.prox.L1(0.4), **options
        )

    return Case(solve, lambda p: (p - np.array([0.4, 0.2, 0.1, 0])) * np.array([1, 1, 1, 0]))


def equation(solver):
    def solve(x0, p, spy, **options):
        return jo.fixed_point(
            lambda x: p + jnp.sin(jnp.roll(spy(x) - p, 1)) / 3, x0, bounds=(-9, 9), **options
        )

    return Case(solve, lambda p: p)


def interval(solver):
    def solve(x0, p, spy, **options):
        return jo.minimize_scalar(
            lambda x: jnp.exp(spy(x) - p[0]) - x, (x0[0] - 1, x0[0] + 4), **options
        )

    return Case(solve, lambda p: p[0])


def program(solver):
    def solve(x0, p, spy, history=False, **options):
        G, h = (
            np.array([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]], p.dtype),
            p.at[0].add(p[1]),
        )
        if isinstance(solver, S.Simplex):
            return jo.solve_lp(-np.array([1, 2, 1, 1], p.dtype), G=G, h=h, **options)
        return jo.solve_qp(
            np.eye(4, dtype=p.dtype), np.array([-9, -15, -9, -9], p.dtype), G=G, h=h, **options
        )

    return Case(solve, lambda p: p)


def case_of(solver):
    if isinstance(solver, SCALAR):
        return interval(solver)
    if isinstance(solver, ROOTS):
        return equation(solver)
    if isinstance(solver, MATRICES):
        return program(solver)
    if "ineq" in solver.handles:
        return constrained(solver)
    return (
        composite(solver)
        if "prox" in solver.handles and not isinstance(solver, S.ProjectedGradient)
        else smooth(solver)
    )


SOLVERS = [
    kind(optax.sgd(0.1, 0.5)) if kind is S.Optax else kind()
    for kind in (getattr(S, n) for n in S.__all__)
    if kind not in BASES
]
# One solver of each family. The others take longer to compile than the quick tests can spare.
LEADING = (
    S.Trust, S.LevenbergMarquardt, S.LBFGS, S.Steihaug, S.SQP, S.FISTA, S.NewtonRoot, S.Anderson,
    S.CubicInterpolation, S.ActiveSet, S.NelderMead,
)  # fmt: skip

# These take thousands of evaluations, or much algebra for each, on every example.
COSTLY = S.CMAES, S.GradientSampling, S.Kriging, S.MADS, S.NEWUOA, S.TabuSearch
SHARDED = S.Trust, S.ActiveSet


def every_solver(leading, others):
    marks = dict.fromkeys(LEADING, leading) | dict.fromkeys(COSTLY, pytest.mark.exhaustive)
    cases = [pytest.param(s, marks=marks.get(type(s), others)) for s in SOLVERS]
    return pytest.mark.parametrize("solver", cases, ids=name)


@every_solver(leading=(), others=pytest.mark.slow)
def test_batches_derivatives_and_statuses(solver):
    solve, truth = case_of(solver)
    keeps_history = not isinstance(solver, MATRICES)

    def one(x0, p, max_iter):
        def solution(p):
            found = solve(x0, p, lambda x: x, solver=solver, max_iter=max_iter)
            return found.x, found

        return jax.jacrev(solution, has_aux=True)(p)

    batch = jax.jit(jax.vmap(one))

    @given(st.integers(0, 2**31))
    def check(seed):
        rng = np.random.default_rng(seed)
        p, x0 = P + rng.uniform(-0.1, 0.1, 4), START + rng.uniform(-0.1, 0.1, 4)
        outside = x0 + np.array([0, 0, 3, 0])
        ps, starts = np.stack([p, p * np.nan, p, p]), np.stack([x0, x0, x0, outside])
        slopes, found = jax.device_get(batch(starts, ps, np.array([50_000, 50_000, 1, 50_000])))
        for k in (0, 3):
            assert found.success[k], member(found, k)
            close(found.x[k], truth(p), 2e-5)
            close(slopes[k], jax.jacfwd(truth)(p), 2e-4)
        assert found.status[1] == jo.Status.NON_FINITE
        assert np.all(slopes[1] == 0)
        assert found.nit[2] <= 1
        assert found.status[2] == jo.Status.MAX_ITER or np.allclose(found.x[2], truth(p), atol=1e-5)
        assert not keeps_history or found.nfev[0] > found.nit[0] > 0

    check()


@every_solver(leading=pytest.mark.exhaustive, others=pytest.mark.exhaustive)
def test_float32_bounds_and_history_on_the_plain_path(solver):
    (solve, truth), seen = case_of(solver), []
    options = {"history": True, "max_iter": 5000}

    def spy(x):
        jax.debug.callback(lambda v: seen.append(np.asarray(v)), x)
        return x

    start = (START + np.array([0, 0, 3, 0])).astype("float32")
    with jax.numpy_rank_promotion("raise"):
        found = solve(start, jnp.asarray(P, "float32"), spy, solver=solver, **options)
    assert found.success, found
    assert found.x.dtype == found.fun.dtype == np.float32
    close(found.x, truth(P), 1e-2)
    jax.effects_barrier()
    if "bounds" in solver.handles and not isinstance(solver, ROOTS + SCALAR) and seen:
        assert np.all(np.array(seen) <= CEILING)
    if found.history is not None:
        assert np.isfinite(found.history.fun[: int(found.nit) + 1]).all()
        assert np.isnan(found.history.fun[int(found.nit) + 1 :]).all()


@every_solver(leading=pytest.mark.exhaustive, others=pytest.mark.exhaustive)
def test_second_derivatives_in_lockstep(solver):
    solve, truth = case_of(solver)

    def total(p):
        found = jax.vmap(lambda x0: solve(x0, p, lambda x: x, solver=solver).x)(
            np.stack([START, START / 2])
        )
        return jnp.sum(found**3) / 2

    with jo.fast_path(False):
        close(
            jax.jit(jax.hessian(total))(P), jax.hessian(lambda p: jnp.sum(truth(p) ** 3))(P), 2e-3
        )


@pytest.mark.parametrize(
    "solver",
    [
        pytest.param(
            s, marks=pytest.mark.exhaustive if type(s) in SHARDED else pytest.mark.exhaustive
        )
        for s in SOLVERS
    ],
    ids=name,
)
def test_values_and_derivatives_inside_shard_map(solver):
    (solve, truth), split = case_of(solver), jax.sharding.PartitionSpec("i")
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("i",))

    def total(ps):
        batch = jax.vmap(lambda p: solve(START, p, lambda x: x, solver=solver).x)
        return jnp.sum(jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split)(ps) ** 2)

    ps = np.stack([P, 1.05 * P])
    found = jax.jit(jax.value_and_grad(total))(ps)
    expected = jax.value_and_grad(lambda ps: jnp.sum(jax.vmap(truth)(ps) ** 2))(ps)
    chex.assert_trees_all_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "solver",
    [s for s in SOLVERS if "bounds" not in s.handles and not isinstance(s, MATRICES)],
    ids=name,
)
def test_what_cannot_be_honoured_is_refused(solver):
    with pytest.raises(ValueError, match=r"cannot honour `bounds`\. Use jo\.solvers\.Trust"):
        jo.least_squares(residuals, START, (P,), bounds=(0, 1), solver=solver)
