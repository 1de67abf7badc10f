import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from jaxopt_fr.core.implicit.kinks import Pieces, completed
from tests.support.problems import close


def test_two_opposite_gradients_are_completed_to_every_kink_and_no_more():
    @jax.jit
    def count(rotation, sharp):
        def cost(x):
            d = rotation @ (x - 1)
            return jnp.sum(sharp * jnp.abs(d) + d**2)

        aside = 1e-7 * jnp.ones(4) @ rotation
        offsets = jnp.zeros((8, 4)).at[:2].set(jnp.stack([aside, -aside]))
        pair = Pieces(offsets, jnp.zeros(8).at[:2].set(0.5))
        return jnp.sum(completed(S.Problem(cost), jnp.ones(4), jnp.ones(4, bool), pair).weights > 0)

    rng = np.random.default_rng(0)
    for kinks in (1, 2, 3, 4) * 10:
        rotation = np.linalg.qr(rng.normal(size=(4, 4)))[0]
        assert count(rotation, rng.uniform(0.5, 5, 4) * (np.arange(4) < kinks)) == kinks + 1


@pytest.mark.exhaustive
@pytest.mark.parametrize("solver", [S.Bundle(), S.GradientSampling()], ids=["bundle", "sampling"])
def test_the_tip_of_a_sum_of_absolute_values_moves_with_it(solver):
    def solution(tip, start):
        found = jo.minimize(lambda x: jnp.sum(jnp.abs(x - tip)), start, solver=solver)
        return found.x, found.success

    starts = np.r_[np.full((1, 3), 5.0), np.random.default_rng(0).normal(size=(15, 3))]
    slopes, success = jax.vmap(jax.jacrev(solution, has_aux=True), (None, 0))(np.ones(3), starts)
    assert success.all()
    close(slopes, np.tile(np.eye(3), (16, 1, 1)), 1e-5)
