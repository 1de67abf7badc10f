import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_fr as jo
from jaxopt_fr.tracing.scalars import in_scalars

TURNS = 120
FORCING = np.random.default_rng(0).normal(size=(TURNS, 2))


@pytest.fixture
def any_version(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", max(jax.__version_info__, (0, 12, 0)))


def spelled(function, *args):
    """The one scan of the function in scalars, as a function of the function's arguments."""
    closed = jax.make_jaxpr(function)(*args)
    (eqn,) = (eqn for eqn in closed.jaxpr.eqns if eqn.primitive.name == "scan")
    return in_scalars(eqn)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_recurrence_keeps_its_values(any_version, reverse):
    def run(rates, state, count, forcing):
        def turn(carry, push):
            state, count = carry
            first, second = state.T
            mixed = jnp.concatenate([second[::2], first[1:2] * push[0]]) + rates
            after = jnp.where(state > 0, jnp.tanh(state), 0.5 * state) + push[None, :]
            after = (0.3 * after + jnp.sin(mixed)[:, None]).reshape(2, 3).T
            return (after, count + 1), (jnp.stack([first, mixed], 1), count > 7)

        final, stacks = lax.scan(turn, (state, count), forcing, reverse=reverse)
        return [*final, *stacks]

    args = np.array([0.1, -0.2, 0.3]), np.arange(6.0).reshape(3, 2) - 2, np.int32(0), FORCING
    for found, wanted in zip(jax.jit(spelled(run, *args))(*args), run(*args), strict=True):
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype)
        np.testing.assert_allclose(found, wanted, atol=1e-13)


@pytest.mark.parametrize(
    ("step", "size", "turns"),
    [(jnp.sin, 2, 50), (jnp.sin, 64, TURNS), (jnp.sin, 1, TURNS), (jnp.cumsum, 2, TURNS)],
    ids=["short", "wide", "scalar", "unknown operation"],
)
def test_other_loops_are_left_alone(any_version, step, size, turns):
    def run(x):
        return lax.scan(lambda state, _: (step(state), None), x, length=turns)[0]

    assert spelled(run, np.ones(size)) is None


def test_a_fit_of_a_difference_equation():
    def model(p):
        def turn(state, push):
            return p * state[0] / (1 + state[1] ** 2) + push, state

        return lax.scan(turn, jnp.ones(2), FORCING)[1]

    data = model(np.array([0.5, -0.3]))
    found = jo.least_squares(lambda p: model(p) - data, np.array([0.1, 0.1]))
    np.testing.assert_allclose(found.x, [0.5, -0.3], atol=1e-8)
