import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from benchmarks import workloads
from jaxopt_fr import curvature, radius
from jaxopt_fr import solvers as S
from tests.support.problems import ROSENBROCK_START, close, name, rosenbrock


@pytest.mark.slow
@pytest.mark.parametrize("model", [curvature.Diagonal(), curvature.SecantDiagonal()], ids=name)
def test_diagonal_models_on_a_separable_function(model):
    weights = np.logspace(0, 4, 5)
    found = jo.minimize(lambda x: weights @ jnp.cosh(x - 1), np.zeros(5), solver=S.Trust(model))
    assert found.success and found.nit < 30
    close(found.x, np.ones(5))


def test_too_successful_steps_cost_iterations():
    """The direction of thesis table 7.1, on its logarithmic valley."""

    def count(rule):
        solver = S.Trust(curvature.Exact(), rule)
        return jo.minimize(
            lambda x: jnp.log1p(1e4 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2),
            ROSENBROCK_START,
            solver=solver,
        ).nit

    assert count(radius.Lambda1()) < count(radius.R1())


def test_the_exact_hessian_leaves_a_saddle():
    found = jo.minimize(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0.0, 0.0])
    close(jnp.abs(found.x), [0, 1])


def test_a_hessian_goes_in_and_comes_out():
    Q = np.array([[400.0, 30], [30, 5]])
    found = jo.minimize(
        lambda x: x @ Q @ x / 2 + 1, [0.3, 0.2], solver=S.Trust(initial_hessian=Q), scale=[2, 3]
    )
    assert found.success and found.nit == 1
    close(found.hessian, Q)


@pytest.mark.exhaustive
def test_trust_recovers_the_twin_problem():
    model = workloads.twin_model()
    data, tol = model(workloads.TWIN_TRUTH), jo.stopping.RelativeGradient(1e-6)

    def solve(x0):
        return jo.least_squares(
            lambda p: model(p) - data, x0, solver=S.Trust(), scale=workloads.TWIN_SCALE, tol=tol
        ).x

    assert workloads.twin_recovered(jax.vmap(solve)(workloads.TWIN_STARTS)) >= 52


@pytest.mark.parametrize("rule", ["vjp", pytest.param("jvp", marks=pytest.mark.exhaustive)])
def test_a_conditional_update_takes_no_gradient_at_a_rejected_point(rule):
    calls = []

    def gradient(x):
        jax.debug.callback(lambda: calls.append(1))
        return jax.grad(rosenbrock)(x)

    if rule == "vjp":
        function = jax.custom_vjp(rosenbrock)
        function.defvjp(lambda x: (rosenbrock(x), x), lambda x, g: (g * gradient(x),))
    else:
        function = jax.custom_jvp(rosenbrock)
        function.defjvp(lambda x, t: (rosenbrock(*x), gradient(*x) @ t[0]))
    solver, tol = S.Trust(curvature.BFGS(conditional=True)), jo.stopping.Gradient(1e-3)
    found = jo.minimize(function, ROSENBROCK_START, solver=solver, tol=tol, history=True)
    jax.effects_barrier()
    accepted = len(np.unique(found.history.fun[: int(found.nit) + 1]))
    assert found.success and len(calls) == found.njev == accepted < found.nfev


SHAPE = np.array([[4.0, 1.5, 0], [1.5, 1, 0.2], [0, 0.2, 9]])
REGIONS = {
    "box": ({"norm": np.inf}, lambda s: np.abs(s).max(axis=-1)),
    "diamond": ({"norm": 1}, lambda s: np.abs(s).sum(axis=-1)),
    "ellipsoid": ({"norm_matrix": SHAPE}, lambda s: np.sqrt(np.sum(s @ SHAPE * s, axis=-1))),
}


@pytest.mark.parametrize(
    "region",
    ["box", *(pytest.param(r, marks=pytest.mark.exhaustive) for r in ("diamond", "ellipsoid"))],
)
def test_a_step_is_the_best_point_of_its_region(region):
    options, length = REGIONS[region]
    solver = S.Trust(curvature.Exact(), initial_radius=0.5, **options)

    @jax.jit
    def solve(H, g, bounds, max_iter):
        return jo.minimize(
            lambda x: x @ H @ x / 2 + g @ x, np.zeros(3), solver=solver, bounds=bounds,
            max_iter=max_iter,
        )  # fmt: skip

    for seed in range(20):
        rng = np.random.default_rng(seed)
        root, g, limit = rng.normal(size=(3, 3)), 3 * rng.normal(size=3), (9.0, 0.2)[seed % 2]
        H, points = root @ root.T, rng.uniform(-1, 1, (20_000, 3)) * min(limit, 1)
        points *= np.minimum(0.5 / length(points), 1)[:, None]
        found = solve(H, g, (-limit, limit), 1)
        assert length(np.asarray(found.x)) <= 0.5 + 1e-6
        # Beside bounds, an ellipsoid's step keeps the faces that it meets, as a ball's does.
        share = 0.8 if region == "ellipsoid" and limit < 1 else 1
        assert found.fun <= share * np.min(np.sum(points @ H * points, 1) / 2 + points @ g) + 1e-9
        saddle = solve(H - 2 * np.eye(3), seed % 3 * g, (-limit, limit), 500)
        assert saddle.success and saddle.fun < 0, seed


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"norm": 3}, "1, 2 or np.inf"),
        ({"norm": np.eye(2)}, "as `norm_matrix`"),
        ({"norm_matrix": [[1, 2], [2, 1]]}, "positive definite"),
        ({"norm_matrix": np.eye(2), "norm": 1}, "leave `norm` out"),
        ({"norm_matrix": np.eye(3)}, "there are 2 variables"),
    ],
)
def test_a_wrong_norm_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        jo.minimize(rosenbrock, ROSENBROCK_START, solver=S.Trust(**options))
