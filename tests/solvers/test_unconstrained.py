"""Known answers from the texts, and the rates that the theory promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from benchmarks import workloads
from jaxopt_fr import curvature, linesearch, radius
from jaxopt_fr import solvers as S
from tests.problems import ROSENBROCK_START, close, name, rosenbrock


def test_fixed_step_iteration_counts():
    """Rondepierre's table 5.1."""

    def solve(step):
        solver, tol = S.GradientDescent(linesearch.Fixed(step)), jo.stopping.Gradient(1e-5)
        return jo.minimize(
            lambda x: x[0] ** 2 / 2 + 3.5 * x[1] ** 2, [7, 1.5], solver=solver, tol=tol
        )

    found = jax.vmap(solve)(jnp.array([0.25, 0.125, 0.05, 0.01, 0.325]))
    assert found.nit[:4].tolist() == [49, 101, 263, 1340]
    assert found.status.tolist() == [jo.Status.CONVERGED] * 4 + [jo.Status.DIVERGED]


def test_steepest_descent_iterates():
    solver, k = S.GradientDescent(linesearch.Exact()), np.arange(6)
    found = jo.minimize(
        lambda x: x[0] ** 2 + 2 * x[1] ** 2 + 4 * x.sum(),
        [0, 0],
        solver=solver,
        history=True,
        max_iter=50,
    )
    close(found.history.x[:6], np.c_[2 / 3.0**k - 2, (-1 / 3) ** k - 1])


@pytest.mark.parametrize("n", [2, 8])
def test_conjugate_gradients_end_in_n_steps(n):
    root = np.random.default_rng(0).normal(size=(n, n))
    Q, b = (
        (np.array([[1.0, -1], [-1, 2]]), np.array([-1.0, 1]))
        if n == 2
        else (root @ root.T + np.eye(n), root[0])
    )
    found = jo.minimize(
        lambda x: x @ Q @ x / 2 - b @ x,
        np.zeros(n),
        solver=S.LinearCG(),
        tol=jo.stopping.Gradient(1e-8),
    )
    assert found.success and found.nit == n
    close(found.x, np.linalg.solve(Q, b))


@pytest.mark.slow
def test_pure_newton_finds_a_saddle_and_a_search_finds_a_minimum():
    def fun(x):
        return x[0] ** 2 / 2 + x[0] * jnp.cos(x[1])

    pure = S.Newton(linesearch.Fixed(1.0), modification=None)
    ends = [
        jo.minimize(fun, [1.0, 1.0], solver=s, tol=jo.stopping.Gradient(1e-10))
        for s in (pure, S.Newton(linesearch.Wolfe()))
    ]
    assert [jo.analysis.classify(fun, end.x).kind for end in ends] == ["saddle", "minimum"]


@pytest.mark.slow
def test_orders_of_convergence():
    def order(solver):
        found = jo.minimize(
            lambda x: jnp.sum(jnp.exp(x) - x) + (x[0] - x[1]) ** 2,
            [1.5, -0.5],
            solver=solver,
            history=True,
            max_iter=300,
            tol=1e-12,
        )
        return jo.analysis.convergence_order(found, [0.0, 0.0])

    newton, bfgs, descent = (
        order(S.Newton()),
        order(S.BFGS()),
        order(S.GradientDescent(linesearch.Fixed(0.2))),
    )
    assert 1.8 < newton.order < 2.3
    assert bfgs.rate < 0.05
    close([descent.order, descent.rate], [1, 0.8], 1e-3)


VARIANTS = [
    *(
        S.BFGS(search())
        for search in (
            linesearch.Backtracking,
            linesearch.Partial,
            linesearch.Exact,
            linesearch.Armijo,
            linesearch.Goldstein,
            linesearch.Wolfe,
        )
    ),
    *(
        S.ConjugateGradient(beta=beta())
        for beta in (jo.conjugacy.FletcherReeves, jo.conjugacy.HestenesStiefel)
    ),
    S.Newton(modification=curvature.Clipped()),
    S.Trust(curvature.SR1(conditional=True), radius.R2()),
    S.Trust(curvature.BFGS(conditional=True), radius.Lambda2(), byrd_skip=True),
    S.Trust(curvature.Exact(), radius.StepLength(), max_radius=0.5),
    S.CubicRegularisation(curvature.SR1()),
    S.Conic(),
]


@pytest.mark.slow
@pytest.mark.parametrize("solver", VARIANTS, ids=name)
def test_parts_compose(solver):
    found = jo.minimize(rosenbrock, ROSENBROCK_START, solver=solver)
    assert found.success, found
    close(found.x, [1, 1])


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


def test_trust_recovers_the_twin_problem():
    model = workloads.twin_model()
    data, tol = model(workloads.TWIN_TRUTH), jo.stopping.RelativeGradient(1e-6)

    def solve(x0):
        return jo.least_squares(
            lambda p: model(p) - data, x0, solver=S.Trust(), scale=workloads.TWIN_SCALE, tol=tol
        ).x

    assert workloads.twin_recovered(jax.vmap(solve)(workloads.TWIN_STARTS)) >= 52


def test_a_rank_deficient_jacobian_within_bounds():
    found = jo.least_squares(
        lambda x: jnp.array([x.sum() - 4, 2 * x.sum() - 6]), [0.5, 0.5, 0.5], bounds=(0, [1, 9, 9])
    )
    assert found.success
    close(found.x.sum(), 3.2)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (0, 0.8)])
def test_large_problems_and_their_derivatives(bounds):
    n = 20_000
    weights, targets = np.linspace(1, 30, n), np.cos(np.arange(n))

    def total(shift, solve, reduce):
        found = solve(
            lambda x: reduce(jnp.sqrt(weights) * jnp.sinh(x - targets - shift)),
            np.full(n, 0.1),
            bounds=bounds,
        )
        return found.x.sum(), found

    inside = np.ones(n, bool) if bounds is None else (targets > 0) & (targets < 0.8)
    for solve, reduce in ((jo.minimize, lambda r: r @ r), (jo.least_squares, lambda r: r)):
        slope, found = jax.grad(total, has_aux=True)(0.0, solve, reduce)
        assert found.success, found
        close(found.x, targets if bounds is None else targets.clip(*bounds))
        close(slope, inside.sum(), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "x"), [(lambda x: x, -1), (lambda x: jnp.abs(x - 0.3), 0.3), (jnp.cos, np.pi)]
)
def test_scalar_minima_at_an_end_a_kink_and_inside(fun, x):
    found = jo.minimize_scalar(fun, (-1, 5))
    assert found.success
    close(found.x, x)


def test_a_double_root():
    found = jo.root(lambda x: x**2, 1.0)
    assert found.success
    close(found.x, 0)


def test_anderson_beats_the_plain_iteration():
    plain, mixed = (
        jo.fixed_point(jnp.cos, [1.0, 0.2], solver=s) for s in (S.FixedPoint(), S.Anderson())
    )
    close([plain.x, mixed.x], np.full((2, 2), 0.7390851332))
    assert 3 * mixed.nit < plain.nit


def test_a_solver_of_ones_own():
    class Halving(S.Solver):
        share: float = 0.25

        def step(self, problem, state):
            x = state.x - self.share * state.grad
            fun, grad = problem.value_and_grad(x)
            return state.moved(x, fun, grad).counted().replace(error=jnp.linalg.norm(grad))

    close(
        jax.value_and_grad(lambda p: jo.minimize(lambda x: (x - p) ** 2, 0.0, solver=Halving()).x)(
            3.0
        ),
        [3, 1],
    )


def test_driving_init_and_step():
    solver, problem = S.BFGS(), S.Problem(rosenbrock)
    state = jax.lax.fori_loop(
        0, 60, lambda _, s: solver.step(problem, s), solver.init(problem, jnp.array([-1.2, 1]))
    )
    close(state.x, [1, 1])
