import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import jaxopt_fr as jo
from jaxopt_fr.cones import PSD, Nonnegative, SecondOrder, Zero
from tests.support.problems import close
from tests.support.random_programs import loosened, program

CONES = [SecondOrder(5), Zero(2), Nonnegative(12)]


def solve(P, c, A, b, _=None, cones=CONES):
    return jo.solve_conic(c, lambda x: A @ x, b, cones, P=lambda x: P @ x)


@pytest.mark.slow
def test_random_programs_with_known_outcomes():
    rng = np.random.default_rng(0)
    for flavour in ("plain", "degenerate", "rank deficient", "badly scaled") * 2:
        for quadratic in (False, True):
            found = solve(*(data := program(rng, 8, CONES, flavour, quadratic)))
            assert found.success, (flavour, quadratic, found)
            close(found.fun / data[-1], 1, 1e-5)
    for outcome in ("infeasible", "unbounded") * 3:
        found = solve(*program(rng, 8, CONES, outcome=outcome))
        assert found.status == jo.Status[outcome.upper()]
    with pytest.raises(ValueError, match="positive semidefinite"):
        solve(-np.eye(8), *data[1:])


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", ["function", "scipy"])
def test_derivatives_agree_with_those_of_the_matrix(form):
    cones = [*CONES, PSD(3)]
    P, c, A, b, _ = program(np.random.default_rng(1), 8, cones, quadratic=True)
    b = loosened(np.random.default_rng(1), b, cones)

    def solution(t, form):
        scale = 1 if form == "scipy" else 1 + t[1]
        forms = {"matrix": scale * A, "function": lambda x: scale * (A @ x)}
        return jo.solve_conic(c, forms.get(form, aslinearoperator(A)), b + t[0], cones, P=P).x

    slopes = jax.jit(jax.vmap(jax.jacrev(lambda t: solution(t, form))))(jnp.zeros((2, 2)))[0]
    expected = jax.jacfwd(solution)(jnp.zeros(2), "matrix")
    close(slopes, expected * np.array([1, form != "scipy"]), 1e-3)


@pytest.mark.exhaustive
def test_an_operator_that_is_not_linear_is_refused():
    with pytest.raises(ValueError, match="must be linear"):
        jo.solve_conic([1, 2], lambda x: 1 - x, [0, 0], Nonnegative(2))


def test_misuse():
    with pytest.raises(ValueError, match="2 variables to one of 3 rows"):
        jo.solve_conic([1, 2], lambda x: x, [0, 0, 0], Nonnegative(3))
    with pytest.raises(TypeError, match="solve_conic"):
        jo.solve_lp([1, 2], G=lambda x: x, h=[0, 0])
