"""Special functions in logarithms, accurate in the tails and differentiable in every argument.

They are made of elementary functions with no loop, so a solve that uses them fits in one kernel.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2

# B₂ₖ / (2k(2k − 1)), Stirling's series. From 8 on, the first term left out is below 1e-15.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_SHIFT = 8

# The trapezoidal rule on (0, ∞) under t = exp(s − exp(−s)). For a Gaussian integrand its error is
# exp(−π²/2h), or 1e-11 at this spacing h. For the steeper ones of small counts it is 1e-7. Its
# nodes span 1e-14 to 1e4 times the integrand's own length.
_SPACING = 0.2
_GRID = -3.4 + _SPACING * np.arange(64)
_NODES = np.exp(_GRID - np.exp(-_GRID))
_LOG_WEIGHTS = np.log(_SPACING * _NODES * (1 + np.exp(-_GRID)))

# exp of this is finite in float32, and the integrand is zero to rounding long before it.
_LARGEST_EXPONENT = 60.0


def stirling_error(x: Array) -> Array:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π, which is small where log Γ would cancel."""
    small = x < _SHIFT
    near, far = jnp.where(small, x, 1), jnp.where(small, x + _SHIFT, x)
    inverse, series = 1 / far, jnp.zeros_like(x)
    for coefficient in reversed(_STIRLING):
        series = series * (inverse * inverse) + coefficient
    pair = near * (near + 7)
    rising = pair * (pair + 6) * (pair + 10) * (pair + 12)  # x(x + 1)…(x + 7)
    moved = near + _SHIFT
    shift = (near - 0.5) * jnp.log(moved / near) + jnp.log(moved**_SHIFT / rising)
    return series * inverse + jnp.where(small, shift - _SHIFT, 0)


def log_ratio(top: Array, bottom: Array, difference: Array) -> Array:
    """log(top / bottom), given top − bottom, which keeps its digits when the two are close."""
    # One logarithm serves both cases: the rest is what rounding took from the ratio.
    ratio, close = top / bottom, jnp.abs(difference) < bottom / 2
    near = jnp.where(close, ratio, 1)
    return jnp.log(ratio) + jnp.where(close, (difference / bottom - (near - 1)) / near, 0)


def log_gamma_ratio(x: Array, step: Array) -> Array:
    """log Γ(x + step) − log Γ(x)."""
    leading = (x - 0.5) * jnp.log1p(step / x) + step * (jnp.log(x + step) - 1)
    return leading + stirling_error(x + step) - stirling_error(x)


def log_complement(log_probability: Array) -> Array:
    """log(1 − p) from log p."""
    large = log_probability > -math.log(2)
    return jnp.where(
        large,
        jnp.log(-jnp.expm1(jnp.where(large, log_probability, -1))),
        jnp.log1p(-jnp.exp(jnp.where(large, -1, log_probability))),
    )


def gamma_tails(shape: Array, x: Array) -> tuple[Array, Array]:
    """The logarithms of the probabilities that a gamma variable is below x, and above."""
    constant = jnp.log(shape) / 2 - HALF_LOG_TWO_PI - stirling_error(shape)

    def log_density(u: Array) -> Array:
        return constant + shape * (u - jnp.expm1(jnp.minimum(u, _LARGEST_EXPONENT)))

    return _tails(log_density, jnp.log(x / shape), shape > x, shape - x, x)


def beta_tails(a: Array, b: Array, logit: Array) -> tuple[Array, Array]:
    """The same for a beta variable, at the point with this logit."""
    less, more = jnp.where(a < b, a, b), jnp.where(a < b, b, a)
    log_gamma = (less - 0.5) * jnp.log(less) - less + HALF_LOG_TWO_PI + stirling_error(less)
    constant = log_gamma_ratio(more, less) - log_gamma

    def log_density(u: Array) -> Array:
        return constant - a * jax.nn.softplus(-u) - b * jax.nn.softplus(u)

    p, q = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
    slope = a * q - b * p
    # A shape under one makes a plateau that ends in a cliff, which the rule could not resolve from
    # afar. Until the point is on the cliff, the integral is taken along the plateau.
    bias = jnp.where(a < 1, 0.5, 0) - jnp.where(b < 1, 0.5, 0)
    return _tails(log_density, logit, slope + bias > 0, slope, (a + b) * p * q)


def _tails(
    log_density: Callable[[Array], Array],
    point: Array,
    below: Array,
    slope: Array,
    curvature: Array,
) -> tuple[Array, Array]:
    """Both tails of a log-concave density, by integrating the one `below` the point or above."""
    length = lax.stop_gradient(1 / (jnp.abs(slope) + jnp.sqrt(curvature)))
    nodes, log_weights = (
        table.astype(length.dtype).reshape((-1,) + (1,) * length.ndim)
        for table in (_NODES, _LOG_WEIGHTS)
    )
    terms = log_density(point + jnp.where(below, -length, length) * nodes) + log_weights
    peak = lax.stop_gradient(jnp.max(terms, axis=0))
    tail = peak + jnp.log(length * jnp.sum(jnp.exp(terms - peak), axis=0))
    rest = log_complement(tail)
    return jnp.where(below, tail, rest), jnp.where(below, rest, tail)
