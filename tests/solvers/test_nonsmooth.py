import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_fr as jo
from jaxopt_fr import prox, sets
from jaxopt_fr import solvers as S
from tests.problems import ROSENBROCK_START, close, name, rosenbrock, slope_by_differences

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(30, 9)) * np.logspace(0, -1, 9), RNG.normal(size=30)


def misfit(x):
    return jnp.sum((A @ x.ravel() - B) ** 2) / 2


def lasso_by_scipy(weight):
    """The lasso in the positive and negative parts of x."""
    both = np.c_[A, -A]
    found = scipy.optimize.minimize(
        lambda v: (
            np.sum((both @ v - B) ** 2) / 2 + weight * v.sum(),
            both.T @ (both @ v - B) + weight,
        ),
        np.zeros(18),
        jac=True,
        bounds=[(0, None)] * 18,
        options={"ftol": 0, "gtol": 1e-12},
    )
    return found.x[:9] - found.x[9:], found.fun


@pytest.mark.slow
@pytest.mark.parametrize("solver", [S.FISTA(), S.ADMM(), S.Bundle()], ids=name)
def test_a_lasso_and_its_derivative_in_the_weight(solver):
    def outputs(weight):
        if isinstance(solver, S.Bundle):
            found = jo.minimize(
                lambda x: misfit(x) + weight * jnp.abs(x).sum(), np.zeros(9), solver=solver
            )
        else:
            found = jo.minimize(misfit, np.zeros(9), prox=prox.L1(weight), solver=solver)
        return jnp.r_[found.x, found.fun], found.success

    value, slope, success = jax.jvp(outputs, (0.8,), (1.0,), has_aux=True)
    assert success and np.sum(np.abs(value) < 1e-6) > 0
    close(value, np.r_[lasso_by_scipy(0.8)], 1e-5)
    close(slope, slope_by_differences(lambda w: np.r_[lasso_by_scipy(w)], 0.8, step=1e-2), 1e-3)


TERMS = [
    prox.L1(0.3),
    prox.ElasticNet(0.3, 2.0),
    prox.GroupL2(1.5, axis=1),
    prox.Nuclear(0.9),
    sets.Box(-0.2, 0.5),
    sets.Ball(1.5, 0.1),
    sets.HalfSpace(A[0].reshape(3, 3), -1.0),
    sets.Hyperplane(A[0].reshape(3, 3), 2.0),
    sets.Affine(A[[0, 1, 0]], B[[0, 1, 0]]),
    sets.Simplex(2.0),
    sets.Lorentz(),
    sets.PSD(),
]
MEMBERSHIP = {
    sets.Box: lambda x: max(x.max() - 0.5, -0.2 - x.min()),
    sets.Ball: lambda x: np.linalg.norm(x - 0.1) - 1.5,
    sets.HalfSpace: lambda x: A[0] @ x.ravel() + 1,
    sets.Hyperplane: lambda x: abs(A[0] @ x.ravel() - 2),
    sets.Affine: lambda x: abs(A[:2] @ x.ravel() - B[:2]).max(),
    sets.Simplex: lambda x: max(abs(x.sum() - 2), -x.min()),
    sets.Lorentz: lambda x: np.linalg.norm(x.ravel()[1:]) - x[0, 0],
    sets.PSD: lambda x: max(abs(x - x.T).max(), -np.linalg.eigvalsh(x)[0]),
}


@pytest.mark.parametrize("term", TERMS, ids=name)
def test_the_defining_inequality_of_a_proximal_point(term):
    """y is the proximal point of x just when g(z) ≥ g(y) + (x − y)ᵀ(z − y) for every z."""
    xs = np.random.default_rng(1).normal(size=(40, 3, 3))

    @jax.jit
    @jax.vmap
    def examine(x):
        y, slope = jax.jvp(lambda v: term.prox(v, 1.0), (x,), (xs[0],))
        return (
            y,
            term.value(y),
            slope,
            slope_by_differences(lambda v: term.prox(v, 1.0), x, xs[0], 1e-7),
        )

    ys, values, slopes, differences = jax.device_get(examine(xs))
    gains = np.einsum("ijk,iljk->il", xs - ys, ys[None] - ys[:, None])
    assert np.all(values[None, :] >= values[:, None] + gains - 1e-10)
    assert all(MEMBERSHIP.get(type(term), lambda x: 0)(y) <= 1e-10 for y in ys)
    close(slopes, differences, 1e-5)


@pytest.mark.slow
def test_projected_gradient_agrees_with_a_quadratic_program():
    found = jo.minimize(misfit, np.ones(9), prox=sets.Simplex(3.0), solver=S.ProjectedGradient())
    assert found.success
    close(found.x, jo.solve_qp(A.T @ A, -A.T @ B, A=np.ones(9), b=3, bounds=(0, None)).x)


def test_weights_follow_the_pytree():
    found = jo.minimize(
        lambda p: ((p["a"] - 2) ** 2 + jnp.sum((p["w"] - 2) ** 2)) / 2,
        {"a": 0.0, "w": [0.0, 0.0]},
        prox=prox.L1({"a": 0, "w": np.array([1.0, 5.0])}),
    )
    close([found.x["a"], *found.x["w"]], [2, 1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("solver", [S.Bundle(), S.Subgradient()], ids=name)
def test_a_minimax_fit(solver):
    rows = np.c_[np.r_[A, -A], -np.ones(60)]
    best = scipy.optimize.linprog(
        np.eye(10)[-1], rows, np.r_[B, -B], bounds=[(-1, 1)] * 9 + [(0, None)]
    ).fun
    found = jo.minimize(
        lambda x: jnp.abs(A @ x - B).max(), np.zeros(9), bounds=(-1, 1), solver=solver
    )
    assert found.success == isinstance(solver, S.Bundle)
    close(found.fun, best, 1e-7 if found.success else 1e-2)


def test_polyaks_step_reaches_a_known_value():
    found = jo.minimize(
        lambda x: jnp.abs(A @ (x - 1)).sum(), np.zeros(9), solver=S.Subgradient(target=0.0)
    )
    assert found.success
    close(found.x, np.ones(9), 1e-5)


def test_the_bundle_claims_no_false_minimum_without_convexity():
    starts = ROSENBROCK_START + np.random.default_rng(0).normal(size=(50, 2))
    found = jax.vmap(lambda x0: jo.minimize(rosenbrock, x0, solver=S.Bundle()))(starts)
    assert found.success.any()
    close(found.x[found.success], 1, 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [S.SimulatedAnnealing, S.GeneticAlgorithm])
def test_the_global_minimum_of_rastrigin(kind):
    def solve(key):
        return jo.minimize(
            lambda x: jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x)),
            np.full(5, 3.3),
            bounds=(-5.12, 5.12),
            solver=kind(key),
        )

    found = jax.vmap(solve)(jax.random.split(jax.random.key(0), 40))
    assert np.mean(found.success & (found.fun < 1e-8)) >= 0.9
    assert len(set(found.nfev.tolist())) > 1


@pytest.mark.parametrize(
    "solver",
    [
        S.NelderMead(),
        *(
            pytest.param(s, marks=pytest.mark.slow)
            for s in (S.SimulatedAnnealing(1, sweeps=5), S.GeneticAlgorithm(1))
        ),
    ],
    ids=name,
)
def test_a_function_that_jax_cannot_differentiate(solver):
    def fun(x):
        return jax.pure_callback(scipy.optimize.rosen, jax.ShapeDtypeStruct((), x.dtype), x)

    found = jo.minimize(fun, ROSENBROCK_START, bounds=(-2, [0.5, 2]), solver=solver)
    assert found.success
    close(found.x, [0.5, 0.25], 1e-5)
    with pytest.raises(TypeError, match="NelderMead"):
        jo.minimize(fun, ROSENBROCK_START)
