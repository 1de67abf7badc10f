"""A change of origin, units, order or names changes the answer in the same way, or ends in failure.

The problems come from `tests.support.families`, whose solutions are known by construction.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support import families
from tests.support.families import KINDS, draw_case, draw_frame, miss, solve
from tests.support.problems import close, name

generators = st.integers(0, 2**31).map(np.random.default_rng)


@pytest.mark.parametrize("kind", KINDS)
@given(generators)
def test_the_defaults_solve_in_any_frame(kind, rng):
    frame, case = draw_frame(rng), draw_case(rng)
    found = solve(kind, frame, *case)
    assert found.success and miss(frame, found, case[0]) <= 1, (found, frame)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@given(generators, st.sampled_from([1e20, 1e300]))
def test_a_huge_bound_changes_nothing(kind, rng, limit):
    frame, case = draw_frame(rng), draw_case(rng)
    found = solve(kind, frame, *case, bounds=(-limit, limit))
    assert found.success and miss(frame, found, case[0]) <= 1, (found, frame)


OTHERS = [
    *(pytest.param("minimize", s(), marks=pytest.mark.slow) for s in (S.LBFGS, S.NelderMead)),
    pytest.param("root", S.Broyden(), marks=pytest.mark.slow),
    *(
        pytest.param("minimize", kind(), marks=pytest.mark.exhaustive)
        for kind in (S.BFGS, S.Trust, S.Steihaug, S.Bundle, S.ConjugateGradient, S.Newton, S.FISTA)
    ),
    pytest.param("least_squares", S.GaussNewton(), marks=pytest.mark.exhaustive),
    pytest.param("root", S.NewtonKrylov(), marks=pytest.mark.exhaustive),
    pytest.param("fixed_point", S.FixedPoint(), marks=pytest.mark.exhaustive),
]


@pytest.mark.parametrize(("kind", "solver"), OTHERS, ids=lambda v: v if v in KINDS else name(v))
def test_other_solvers_at_any_origin(kind, solver):
    """These methods do depend on the units, so they may fail, but seldom and never wrongly."""
    successes = 0
    for rng in map(np.random.default_rng, range(30)):
        frame, case = draw_frame(rng, units=0.5), draw_case(rng)
        found = solve(kind, frame, *case, solver=solver)
        assert not found.success or miss(frame, found, case[0]) <= 1, (found, frame)
        successes += bool(found.success)
    assert successes >= 27


@pytest.mark.parametrize(
    "solver",
    [
        S.CubicInterpolation(),
        pytest.param(S.QuadraticInterpolation(), marks=pytest.mark.slow),
        pytest.param(S.Bisection(), marks=pytest.mark.slow),
    ],
    ids=name,
)
@given(generators)
def test_an_interval_anywhere(solver, rng):
    frame, best = draw_frame(rng, 1), rng.uniform(-0.8, 0.8, 1)
    found = jo.minimize_scalar(
        lambda x, f, z: f.factor * jnp.sum(jnp.exp(f.plain(x) - z) - f.plain(x)),
        [frame.seen(np.array([end]))[0] for end in (-1, 1)],
        (frame, best),
        solver=solver,
    )
    assert found.success and miss(frame, found, best) <= 1, (found, frame)


@pytest.mark.slow
@given(generators)
def test_a_proximal_problem_at_any_origin(rng):
    """The nearest point of a box is the clipped one."""
    origin, target, weights = 10 ** rng.uniform(3, 10), rng.uniform(-2, 2, 3), np.array([1, 3, 9])
    found = jo.minimize(
        lambda x, o, t: weights @ (x - o - t) ** 2,
        np.full(3, origin),
        (np.float64(origin), target),
        prox=jo.sets.Box(np.full(3, origin - 1), np.full(3, origin + 1)),
    )
    assert found.success
    close(found.x - origin, target.clip(-1, 1), 1e-5 + 100 * np.spacing(origin))


@pytest.mark.exhaustive
@given(generators)
def test_names_do_not_matter(rng):
    solution, start, _ = draw_case(rng)
    names = rng.permutation(["a", "b", "c"]).tolist()
    found = jo.least_squares(
        lambda p, y: families.peak([p[key] for key in names]) - y,
        dict(zip(names, start, strict=True)),
        (families.peak(solution),),
    )
    close([found.x[key] for key in names], solution)
