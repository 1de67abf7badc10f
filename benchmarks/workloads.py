"""The problems on which speed is measured."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxopt_fr as jo

TWIN_TRUTH = np.array([1, 1, 0.4, 0.2, 0.2, 0.1])
TWIN_SCALE = np.array([0.3, 0.3, 0.12, 0.12, 0.12, 0.03])
TWIN_STARTS = np.array(
    list(
        itertools.product((0.8, 1.2), (0.8, 1.2), (0.3, 0.5), (0.1, 0.3), (0.1, 0.3), (0.08, 0.12))
    )
)


def twin_path(p):
    """A semi-implicit Lotka–Volterra scheme, at its 2,001 times."""

    def step(state, _):
        x, y = state
        after = x / (1 - 0.05 * (p[2] - p[3] * y)), y / (1 - 0.05 * (p[4] * x - p[5]))
        return after, jnp.stack(state)

    return lax.scan(step, (p[0], p[1]), length=2001)[1]


def twin_times(seed=0):
    return np.sort(np.random.default_rng(seed).choice(2001, 40, replace=False))


def twin_model(seed=0):
    """The path at 40 of its times."""
    observed = twin_times(seed)
    return lambda p: twin_path(p)[observed]


def twin_recovered(xs):
    return int(np.sum(np.all(np.abs(np.asarray(xs) / TWIN_TRUTH - 1) < 1e-3, axis=-1)))


PELTS_GUESS = np.array([0.55, 0.028, 0.8, 0.024, 33, 6])
PELTS_SSE = 594.7446


def pelts_rhs(t, y, p):
    hare, lynx = y
    return jnp.array([p[0] * hare - p[1] * hare * lynx, p[3] * hare * lynx - p[2] * lynx])


def pelts_starts(count=64):
    """Log parameters within a factor e of the guess."""
    return np.log(PELTS_GUESS) + np.random.default_rng(0).uniform(-1, 1, (count, 6))


PEAK_START = np.array([1.5, 0, 1, 0.1])


def peak(p, points=64):
    t = np.linspace(-5, 5, points)
    return p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]


def peak_residuals(p, data):
    return peak(p, data.size) - data


def peak_data(count=10_000, points=64):
    """Noisy curves, one a row, and the parameters that made them."""
    rng = np.random.default_rng(0)
    truth = rng.uniform([1, -1, 0.6, 0], [3, 1, 1.5, 0.5], (count, 4))
    return np.asarray(peak(truth.T[:, :, None], points)) + rng.normal(
        0, 0.05, (count, points)
    ), truth


def hs71_objective(x):
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


def hs71_equality(x):
    return jnp.sum(x**2) - 40


def hs71_inequality(x):
    return 25 - x[0] * x[1] * x[2] * x[3]


def hs71(x0, **options):
    """Hock and Schittkowski's problem 71."""
    return jo.minimize(
        hs71_objective, x0, bounds=(1, 5), eq=hs71_equality, ineq=hs71_inequality, **options
    )
