"""Quantiles, confidence intervals and prediction bands from a covariance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.record import is_concrete


def critical_value(level: Any, dof: Array, known: bool) -> Array:
    """How many standard errors cover `level`: Student's t, or the normal if the noise is known."""
    if is_concrete(level) and not 0 < level < 1:
        raise ValueError(f"`level` is a probability such as 0.95, not {level!r}.")
    return jax.scipy.special.ndtri((1 + jnp.asarray(level)) / 2) if known else _student(level, dof)


@jax.jit
def _student(level: Array, dof: Array) -> Array:
    dof = dof.astype(float)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        square = jnp.exp(2 * middle)
        short = jax.scipy.special.betainc(0.5, dof / 2, square / (dof + square)) < level
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    start = jnp.full_like(dof, -15.0), jnp.full_like(dof, 15.0)
    return jnp.where(dof > 0, jnp.exp(lax.fori_loop(0, 50, halve, start)[0]), jnp.inf)


def wald_interval(x: Array, margin: Array, log: tuple[bool, ...]) -> tuple[Array, Array]:
    """x ± margin. A log parameter's interval is symmetric in its logarithm, so it stays positive."""
    logged = np.broadcast_to(np.array(log), x.shape)
    factor = jnp.exp(margin / jnp.where(logged, x, 1))
    return jnp.where(logged, x / factor, x - margin), jnp.where(logged, x * factor, x + margin)
