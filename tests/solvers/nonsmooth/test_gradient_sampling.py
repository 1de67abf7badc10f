import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support import kinked
from tests.support.problems import close

pytestmark = pytest.mark.exhaustive


def test_a_curved_kink_on_a_bound_and_the_derivative_along_it():
    """At the solution x₁ = p₀x₀², and x₀ is p₁ or, if that is less, its upper bound p₂."""

    def solution(p, key):
        found = jo.minimize(
            lambda x: 8 * jnp.abs(p[0] * x[0] ** 2 - x[1]) + (p[1] - x[0]) ** 2,
            np.array([-1.0, 2]),
            bounds=(-9, jnp.array([p[2], 9])),
            solver=S.GradientSampling(key),
        )
        return found.x, found

    def truth(p):
        first = jnp.minimum(p[1], p[2])
        return jnp.array([first, p[0] * first**2])

    ps = np.tile([[1, 1, 5], [1.5, 2, 0.7]], (50, 1))
    slopes, found = jax.vmap(jax.jacrev(solution, has_aux=True))(ps, np.arange(100))
    assert found.success.all() and np.all((found.njev > 0) & (found.njev < found.nfev))
    close(found.x, jax.vmap(truth)(ps), 1e-5)
    close(slopes, jax.vmap(jax.jacfwd(truth))(ps), 1e-4)


def test_a_peak_where_a_mix_of_gradients_vanishes_is_left():
    def cost(x, weights):
        return weights @ jnp.array([jnp.abs(x[0]), jnp.abs(x[1]), x[1] ** 2]) + jnp.sum(x**4) / 4

    for weights, least in [([-1, -1, 0], -1.5), ([1, -1, 0], -0.75), ([1, 0, -0.5], -0.25)]:
        found = jo.minimize(
            cost, np.zeros(2), (np.array(weights, float),), solver=S.GradientSampling()
        )
        assert found.success
        close(found.fun, least, 1e-7)


def test_the_subgradient_of_least_norm_follows_a_kink():
    """On the kink x₀ = x₁ each piece's gradient leads uphill, and their shortest mix is (1, 1)."""

    def cost(x, floor):
        return 10 * jnp.abs(x[0] - x[1]) + jnp.abs(x[0] + x[1] - floor)

    def solution(floor, key):
        solver = S.GradientSampling(key, random=False)
        found = jo.minimize(cost, np.array([5.0, 5]), (floor,), solver=solver)
        return found.x, found

    slopes, found = jax.vmap(jax.jacrev(solution, has_aux=True))(np.ones(2), np.arange(2))
    assert found.success.all() and found.nfev[0] == found.nfev[1]
    assert np.all(found.njev <= found.nit)
    close(found.x, np.full((2, 2), 0.5), 1e-6)
    close(slopes, np.full((2, 2), 0.5), 1e-5)


@pytest.mark.parametrize("shape", ["smooth", "sum", "maximum"])
def test_the_subgradient_of_least_norm_on_generated_kinks(shape):
    ends = [kinked.solve(S.GradientSampling(random=False), shape, 4, seed) for seed in range(20)]
    assert all(error <= 1 for success, error in ends if success), ends
    # Without random gradients it can stall where many kinks meet, and must then say so.
    assert sum(success for success, _ in ends) > len(ends) * 3 / 4, ends


def test_curvatures_far_apart_do_not_leave_it_zigzagging():
    def cost(x, weights, kinked):
        return weights @ jnp.where(kinked, jnp.abs(x - 1), (x - 1) ** 2)

    for rng in map(np.random.default_rng, range(6)):
        args = rng.permutation([1e-6, 1, 1e6]), np.arange(3) < rng.integers(2)
        found = jo.minimize(cost, rng.uniform(-3, 3, 3), args, solver=S.GradientSampling())
        assert found.success, (found, args)
        close(found.x, 1, 1e-4)
