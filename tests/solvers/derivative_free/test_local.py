"""What the searches that end in the test from values have in common."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support import kinked
from tests.support.problems import close, name
from tests.support.simulators import solve_on_host

PLENTY = 50_000
OTHERS = [kind(max_evaluations=PLENTY) for kind in (S.MADS, S.CMAES, S.Kriging)]
each_search = pytest.mark.parametrize(
    "solver",
    [S.NEWUOA(max_evaluations=PLENTY)]
    + [pytest.param(solver, marks=pytest.mark.exhaustive) for solver in OTHERS],
    ids=name,
)


@each_search
def test_every_call_is_counted_and_within_the_bounds(solver):
    found, calls = solve_on_host(scipy.optimize.rosen, [-1.2, 3], solver, (-2, [0.5, 2]))
    assert found.success and found.x[0] == 0.5 and found.njev == 0
    close(found.x, [0.5, 0.25], 1e-6)
    close(found.multipliers.upper, [1, 0], 1e-3)
    # A point that is asked for twice is only computed once.
    assert 0.9 * found.nfev <= len(calls) <= found.nfev
    assert np.all((calls >= -2) & (calls <= [0.5, 2]))


@each_search
def test_the_limit_on_evaluations_is_exact(solver):
    for limit in (1, 2, 7, 30):
        limited = solver.replace(max_evaluations=limit)
        found, calls = solve_on_host(scipy.optimize.rosen, [-1.2, 1], limited)
        assert found.status == jo.Status.MAX_ITER and "max_evaluations" in found.message
        assert len(calls) == found.nfev == limit
        assert found.fun == min(map(scipy.optimize.rosen, calls))


@each_search
def test_a_stationary_start_that_is_no_minimum_is_left(solver):
    for fun, least in [
        (lambda x: np.sum((x**2 - 1) ** 2), 0),
        (lambda x: 1e4 * (x[0] - x[1]) ** 2 + ((x[0] + x[1]) ** 2 - 1) ** 2, 0),
        (lambda x: x[0] ** 3 + x[0] ** 4 + x[1] ** 2, -27 / 256),
    ]:
        found, _ = solve_on_host(fun, [0, 0], solver)
        assert found.success
        close(found.fun, least, 1e-9)


@each_search
def test_what_has_no_minimum_is_no_success(solver):
    for fun in [
        lambda x: 1.0,
        lambda x: 1 - np.exp(-np.sum((x - 700) ** 2)),
        lambda x: x[0] + x[1] ** 2,
        lambda x: np.nan,
    ]:
        found, _ = solve_on_host(fun, [1, 1], solver.replace(max_evaluations=3000))
        assert not found.success, found


@each_search
def test_a_kink_out_of_a_corner_is_no_minimum(solver):
    found, _ = solve_on_host(lambda x: 9 * abs(x[0] - x[1]) - x[0] - x[1], [0, 0], solver, (0, 1))
    assert not found.success or np.allclose(found.x, 1), found


@each_search
def test_fixed_and_idle_variables_and_failed_trials(solver):
    def fragile(x):
        if x[0] <= 0:
            raise ArithmeticError
        return x[0] - np.log(x[0]) / 100 + (x[1] - 2) ** 2

    for fun, bounds, expected in [
        (fragile, (-5, 5), [0.01, 2]),
        (fragile, ([-5, 1], [5, 1]), [0.01, 1]),
        (fragile, (1, 1), [1, 1]),
        (fragile, (-1e300, 1e20), [0.01, 2]),
        (lambda x: np.cosh(x[0] - 3), (-5, 5), [3]),
    ]:
        found, _ = solve_on_host(fun, [1, 1], solver, bounds)
        assert found.success, found
        close(found.x[: len(expected)], expected, 1e-5)


@each_search
def test_the_noise_of_a_simulator_is_not_taken_for_a_minimum(solver):
    for noise in (1e-11, 1e-7, 1e-2):
        rng = np.random.default_rng(0)

        def fun(x, noise=noise, rng=rng):
            return np.sum(np.cosh(x - [2, 3])) + noise * rng.normal()

        found, _ = solve_on_host(fun, [1, 1], solver.replace(max_evaluations=5000))
        assert found.success or noise > 1e-10, found
        assert not found.success or np.allclose(found.x, [2, 3], atol=1e-3), found


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "solver", [S.NEWUOA(), S.MADS(), S.CMAES(), S.GradientSampling()], ids=name
)
def test_generated_kinks_and_edges_in_any_frame(solver):
    able = {S.NEWUOA: ["smooth"], S.GradientSampling: ["smooth", "sum", "maximum"]}
    for shape in kinked.SHAPES:
        for any_frame in (False, True):
            runs = [kinked.solve(solver, shape, 4, k, any_frame=any_frame) for k in range(8)]
            assert all(error <= 1 for success, error in runs if success), (shape, runs)
            if shape in able.get(type(solver), kinked.SHAPES):
                # At a kink, a large offset can leave too few digits for the test.
                enough = 6 if any_frame and shape != "smooth" else 8
                assert sum(success for success, _ in runs) >= enough, (shape, runs)


@pytest.mark.exhaustive
def test_a_derivative_at_a_kink_is_refused():
    def solution(p):
        def cost(x):
            return p[1] * jnp.abs(x[0] - p[0]) + (x[0] - 1.5) ** 2 + (x[1] - p[0]) ** 2

        found = jo.minimize(cost, np.zeros(2), solver=S.MADS())
        return found.x, found.success

    slopes, success = jax.vmap(jax.jacrev(solution, has_aux=True))(np.array([[1, 0.5], [1, 3]]))
    assert success.all() and np.isnan(slopes[1]).all()
    close(slopes[0], [[0, -0.5], [1, 0]], 1e-5)


@pytest.mark.exhaustive
def test_a_batch_in_lockstep_makes_no_hidden_calls():
    calls = []
    box = jo.black_box(lambda x: calls.append(x) or np.sum(np.cosh(x - 1)), np.zeros(2))
    with jo.fast_path(False):
        found = jax.vmap(lambda x: jo.minimize(box, x, solver=S.NEWUOA()))(
            np.array([[0, 0.5], [9, -7]])
        )
        assert found.success.all()
    assert len(calls) - 1 <= found.nfev.sum()


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: S.NEWUOA(max_evaluations=0), "max_evaluations"),
        (lambda: S.MADS(max_evaluations=2.5), "whole number"),
        (lambda: S.MADS(initial_size=-1), "positive"),
        (lambda: S.CMAES(population=2), "at least 4"),
        (lambda: S.Kriging(design=9, samples=9), "more than `design`"),
        (lambda: S.Kriging(surrogate="network"), "must be a function"),
        (lambda: S.GradientSampling(key=0.5), "`key` must be"),
        (lambda: S.TabuSearch(radius=2), "between 0 and 1"),
        (lambda: jo.minimize(jnp.sum, np.ones(2), solver=S.NEWUOA(points=9)), "from 5 to 6"),
    ],
)
def test_a_wrong_option_is_named(make, complaint):
    with pytest.raises((ValueError, TypeError), match=complaint):
        make()
