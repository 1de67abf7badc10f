"""`solve_lp(integrality=)`, against HiGHS, enumeration and formulas."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxopt_fr as jo
from tests.support.integer_programs import KINDS, by_highs, fixed_charge, knapsack, padded, solve
from tests.support.problems import close


def agrees_with_highs(kind, seed):
    program = kind(np.random.default_rng(seed))
    found, optimum = solve(program), by_highs(program)
    if np.isinf(optimum):
        assert found.status == jo.Status.INFEASIBLE, seed
        return
    assert found.success, (seed, found)
    close(found.fun, optimum, 1e-5)
    whole = found.x[program["integrality"]]
    assert np.all(whole == np.round(whole))
    close(program["A"] @ found.x, program["b"], 1e-8)
    assert np.all(program["G"] @ found.x <= program["h"] + 1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 400), marks=pytest.mark.exhaustive)], ids=len
)
def test_random_programs_agree_with_highs(kind, seeds):
    for seed in seeds:
        agrees_with_highs(kind, seed)


def test_the_answer_does_not_depend_on_units_or_origin():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        plain = KINDS[seed % 3](rng)
        units = np.where(plain["integrality"], 1, 10 ** rng.uniform(-5, 5, 10))
        origin = rng.integers(-1000, 1000, 10)
        value, (equal, unequal) = (
            10 ** rng.uniform(-9, 9),
            np.split(10 ** rng.uniform(-6, 6, 9), [2]),
        )
        moved = plain | {
            "c": value * plain["c"] * units,
            "A": equal[:, None] * plain["A"] * units,
            "b": equal * (plain["b"] + plain["A"] @ origin),
            "G": unequal[:, None] * plain["G"] * units,
            "h": unequal * (plain["h"] + plain["G"] @ origin),
            "bounds": tuple((side + origin) / units for side in plain["bounds"]),
        }
        found, expected = solve(moved), solve(plain)
        assert found.status == expected.status, seed
        if expected.success:
            close(plain["c"] @ (found.x * units - origin), expected.fun, 1e-4)


@pytest.mark.parametrize("big", [1e3, 1e7, 1e12])
def test_a_big_m_lets_nothing_through_a_closed_source(big):
    for seed in range(5):
        program = fixed_charge(np.random.default_rng(seed), big)
        amounts = program["h"][5] / program["G"][5, :5]
        found = solve(program)
        assert found.success, found
        close(found.fun, np.min(program["c"][:5] * amounts + program["c"][5:]))


def test_a_search_cut_short_reports_a_true_gap():
    stopped = 0
    for seed, nodes in itertools.product(range(10), (0, 1, 3, 10)):
        program = knapsack(np.random.default_rng(seed))
        found, optimum = solve(program, max_iter=nodes), solve(program).fun
        assert found.nit <= nodes
        assert found.fun - found.gap <= optimum + 1e-6
        assert np.isinf(found.gap) or found.fun >= optimum
        assert not found.success or found.fun == optimum
        stopped += bool(found.status == jo.Status.MAX_ITER and 0 < found.gap < np.inf)
    assert stopped >= 5


def test_tol_is_the_relative_gap_to_accept():
    programs = [knapsack(np.random.default_rng(seed)) for seed in range(10)]
    rough, exact = ([solve(p, tol=tol) for p in programs] for tol in (0.05, 1e-9))
    for found, best in zip(rough, exact, strict=True):
        assert found.success and found.fun - best.fun <= found.gap <= 0.051 * abs(found.fun)
    assert sum(found.nit for found in rough) < sum(found.nit for found in exact)


@pytest.mark.parametrize(
    ("program", "status", "words"),
    [
        (padded([1, 1], A=[[2, 2]], b=[3], upper=9), jo.Status.INFEASIBLE, "No point"),
        (padded([1], lower=0.2, upper=0.8), jo.Status.INFEASIBLE, "No point"),
        (padded([-1, -1], G=[[2, -3]], h=[0.5]), jo.Status.UNBOUNDED, "without limit"),
        (padded([-1, 0], A=[[0, 2]], b=[1]), jo.Status.INFEASIBLE, "No point"),
        (padded([np.nan, 1]), jo.Status.NON_FINITE, "NaN"),
    ],
)
def test_each_failure_has_its_status(program, status, words):
    found = solve(program)
    assert found.status == status and words in found.message


def test_an_endless_search_ends_without_a_claim():
    found = solve(padded([1, 1], A=[[1, -(2**0.5)]], b=[0.1], upper=np.inf), max_iter=300)
    assert not found.success and found.status != jo.Status.INFEASIBLE
    assert "No integer point was found" in found.message


@pytest.mark.slow
def test_batches_and_derivatives_hold_the_integers_fixed():
    def cheapest(demand):
        """Crates of 5 cost 4, and the rest is bought loose at 1 a unit."""
        found = jo.solve_lp(
            [4, 1], G=[[-5, -1]], h=-demand[None], bounds=(0, None), integrality=[True, False]
        )
        return found.fun, found

    demands = jnp.array([12.0, 14.5, jnp.nan])
    slopes, found = jax.jit(jax.vmap(jax.grad(cheapest, has_aux=True)))(demands)
    close(found.x[:2], [[2, 2], [3, 0]])
    close(slopes, [1, 0, 0])
    close(found.multipliers.ineq[:2, 0], [1, 0])
    assert found.success.tolist() == [True, True, False]


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, BCOO.fromdense])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_sparse_matrices_and_both_precisions(form, dtype):
    G, c = np.array([[-1, 1], [3, 2], [2, 3]], dtype), np.array([-0.1, -1], dtype)
    found = jo.solve_lp(c, G=form(G), h=[1, 12, 12], bounds=(0, None), integrality=True)
    assert found.success and found.x.dtype == dtype and found.x.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"integrality": [True]}, r"shape \(1,\), but there are 3"),
        ({"integrality": [0, 1, 2]}, "not a list of indices"),
        ({"integrality": True, "solver": jo.solvers.InteriorPoint()}, "cannot honour"),
    ],
)
def test_misuse_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jo.solve_lp([1, 1, 1], bounds=(0, 1), **options)


def test_a_large_program_is_sent_to_highs():
    with pytest.raises(ValueError, match="Use HiGHS"):
        jo.solve_lp(np.ones(3000), G=scipy.sparse.eye(3000), h=np.ones(3000), integrality=True)
