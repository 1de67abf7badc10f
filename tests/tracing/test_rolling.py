"""A rolled program against the Python loop itself, run by JAX one operation at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr.tracing.jaxprs import equations
from jaxopt_fr.tracing.program import trace
from tests.support.problems import close

DATA = np.random.default_rng(0).normal(size=80)
X = np.linspace(0.3, 0.9, 82)


def summed(x, data=DATA):
    a, b, total = x[0], x[1], 0.0
    for y in data:
        total += jnp.log(b) + jnp.where(y > a, 1, 2.0) * (y - a) ** 2 / (2 * b**2)
    return total


def chained(x):
    return sum(100 * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(80))


def shuffled(x):
    order = np.random.default_rng(1).permutation(80).tolist()
    return sum(jnp.sin(x[i] * x[i : i + 2].sum()) ** 2 + x[0] for i in order)


def two_step(x):
    path, rate = [x[0], x[1]], x[2]
    for k in range(80):
        path.append(path[-1] + 0.1 * rate * (3 * jnp.cos(path[-1]) - jnp.cos(path[-2]) + k) / 2)
    return jnp.stack(path[::3])


def nested(x):
    total = 0.0
    for dose in (1.0, 2.0, 4.0, 8.0, 9.0):
        level, rate = dose * x[0], x[1]
        for _ in range(90):
            level = level - 0.01 * rate * level / (1 + level**2)
        total += jnp.tanh(level / 5)
    return total


def filled(x):
    out, state = jnp.zeros(80), x[:2]
    for k in range(80):
        state = jnp.tanh(state[::-1] * x[2:4] + 0.1)
        out = out.at[k].set(state.sum())
    return out


def growing(x):
    """Each turn reads a value from halfway back, which no scan can carry."""
    path = [x[0]]
    for k in range(120):
        path.append(jnp.sin(path[-1]) * 0.5 + jnp.cos(path[k // 2]))
    return path[-1]


def size(traced):
    return sum(1 for _ in equations(traced.program.jaxpr))


@pytest.mark.parametrize(
    "function", [summed, chained, shuffled, two_step, nested, filled, jax.jit(chained), growing]
)
def test_a_rolled_loop_has_the_same_values_and_derivatives(function):
    rolled, plain = trace(function, X, roll=True), trace(function, X)
    assert size(rolled) < size(plain) / 4 or function is growing
    function = getattr(function, "__wrapped__", function)
    found, expected = (jax.jvp(f, (X,), (np.cos(X),)) for f in (jax.jit(rolled.__call__), function))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_turns_that_call_different_functions_of_one_name_are_kept_apart():
    def function(x):
        for k in range(100):
            x = jax.jit(lambda v, k=k: jnp.sin(v) * 0.9 + jnp.cos(v) * (k % 7))(x)
        return x

    expected = 0.5
    for k in range(100):
        expected = np.sin(expected) * 0.9 + np.cos(expected) * (k % 7)
    close(jax.jit(trace(function, 0.5, roll=True).__call__)(0.5), expected)


def test_new_numbers_in_a_loop_are_data_of_the_same_program():
    one, other = (trace(lambda x, d=d: summed(x, d), X, roll=True) for d in (DATA, DATA + 1))
    assert one.program == other.program


def test_a_likelihood_written_as_a_loop_is_maximised():
    def cost(p):
        return sum(jnp.log(p[1]) + (y - p[0]) ** 2 / (2 * p[1] ** 2) for y in DATA)

    close(jo.minimize(cost, [0.5, 2.0]).x, [DATA.mean(), DATA.std()])
