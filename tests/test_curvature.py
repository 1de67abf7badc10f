import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_fr import curvature as C
from jaxopt_fr import solvers as S
from jaxopt_fr.tracing.jaxprs import equations
from jaxopt_fr.tracing.modes import Modes
from tests.support.problems import close, name

OLD = jnp.array([[2.0, 0.5], [0.5, 1.0]])
STEP, CHANGE = jnp.array([1.0, -0.5]), jnp.array([3.0, -1.0])


def inverse_bfgs(matrix, s, y):
    turn = np.eye(2) - np.outer(s, y) / (s @ y)
    return turn @ matrix @ turn.T + np.outer(s, s) / (s @ y)


def test_the_updates_are_the_textbook_ones():
    miss = CHANGE - OLD @ STEP
    bfgs, dfp, sr1, diagonal = (
        model().secant(OLD, STEP, CHANGE) for model in (C.BFGS, C.DFP, C.SR1, C.SecantDiagonal)
    )
    close(np.linalg.inv(bfgs), inverse_bfgs(np.linalg.inv(OLD), STEP, CHANGE))
    close(dfp, inverse_bfgs(OLD, CHANGE, STEP))
    close(sr1, OLD + np.outer(miss, miss) / (miss @ STEP))
    close(diagonal, np.diag([3, 2]))


@pytest.mark.parametrize("model", [C.BFGS(), C.DFP()], ids=name)
def test_negative_curvature_is_damped_to_a_fifth(model):
    close(STEP @ model.secant(OLD, STEP, -CHANGE) @ STEP, STEP @ OLD @ STEP / 5)


@pytest.mark.parametrize("conditional", [False, True])
def test_a_conditional_update_ignores_a_rejected_step(conditional):
    old, new = C.Sample(0 * STEP, jnp.ones(()), 0 * STEP), C.Sample(STEP, jnp.ones(()), CHANGE)
    revised = C.BFGS(conditional).update(S.Problem(), OLD, old, new, jnp.array(False))
    close(revised @ STEP, OLD @ STEP if conditional else CHANGE)


def test_modifications_of_an_indefinite_matrix():
    """Its eigenvalues are 2 along (1, 1) and 0 along (1, −1), and those of the other are ±1."""
    close(C.Clipped(0.25).solve(jnp.ones((2, 2)), jnp.array([2.0, 0])), [4.5, -3.5])
    downhill = jnp.array([1.0, -1.0])
    assert C.Shifted().solve(1 - jnp.eye(2), downhill) @ downhill > 0
    close(C.Mirrored().solve(1 - jnp.eye(2), jnp.array([3.0, 1])), [3, 1])


def test_a_modified_cholesky_factorization_only_adds_to_the_diagonal():
    solve = jax.jit(jax.vmap(C.ModifiedCholesky().solve, (None, 0)))
    rng = np.random.default_rng(0)
    for definite in (True, False) * 10:
        root = rng.normal(size=(5, 5))
        matrix = root @ root.T + np.eye(5) if definite else root + root.T
        used = np.linalg.inv(solve(matrix, np.eye(5)))
        added = np.diag(used - matrix)
        close(used - matrix, np.diag(0 * added if definite else added), 1e-7)
        assert np.linalg.eigvalsh(used)[0] > 0 and added.min() > -1e-7


@pytest.mark.parametrize("forward", [True, False])
def test_the_diagonal_is_found_without_the_rest_of_the_hessian(forward):
    def function(x):
        return jnp.sum(x**4) + jnp.sum(x) ** 2

    x, problem = jnp.linspace(-1, 1, 101), S.Problem(function, modes=Modes(forward))
    bends = jax.jit(lambda x: C.axis_curvatures(problem, function, x))
    close(bends(x), 12 * x**2 + 2)
    sizes = [var.aval.size for eqn in equations(jax.make_jaxpr(bends)(x)) for var in eqn.outvars]
    assert max(sizes) < x.size**2 / 10
