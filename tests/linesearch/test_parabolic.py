import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxopt_fr.curvature import Sample
from jaxopt_fr.linesearch import Parabolic
from jaxopt_fr.linesearch.search import search_line

LINES = {
    "parabola": lambda t: (t - 1) ** 2,
    "exponential": lambda t: jnp.exp(3 * (t - 1)) - 3 * t,
    "barrier": lambda t: -jnp.log(1.01 - t) - 100 * t,
    "quartic": lambda t: t**4 - 4 * t,
}


@pytest.mark.parametrize("name", LINES)
def test_it_finds_the_minimum_from_any_first_step(name):
    def sample(t):
        fun, slope = jax.value_and_grad(LINES[name])(t)
        return Sample(t[None], fun, slope[None])

    def search(guess):
        return search_line(Parabolic(1e-4), sample, sample(jnp.zeros(())), jnp.ones(1), guess)

    found = jax.jit(jax.vmap(search))(np.geomspace(1e-3, 1e3, 41))
    assert found.accepted.all()
    np.testing.assert_allclose(found.t, 1, atol=1e-12 if name == "parabola" else 5e-3)
    assert np.median(found.evaluations) <= (10 if name == "parabola" else 30)
