"""Starting points that fill the space of the parameters."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .study import Study

# How far from the guess an unbounded log parameter is sampled, as a logarithm.
_LOG_REACH = 1.0


@partial(jax.jit, static_argnames="count")
def sample_starts(study: Study, count: int, key: Array) -> Array:
    """The guess, then a Latin hypercube: between two bounds if there are, else around the guess."""
    guess = jnp.clip(study.coordinates.pick(study.coordinates.guess), *study.box())
    coordinates = study.coordinates.replace(anchor=guess)
    centre = coordinates.encode(guess)
    lower, upper = map(coordinates.encode, study.box())
    reach = jnp.where(coordinates.logged, _LOG_REACH, jnp.where(guess == 0, 1, jnp.abs(guess)))
    boxed = jnp.isfinite(lower) & jnp.isfinite(upper)
    lower = jnp.where(boxed, lower, jnp.maximum(lower, centre - reach))
    upper = jnp.where(boxed, upper, jnp.minimum(upper, centre + reach))
    shuffle, jitter = jax.random.uniform(key, (2, count - 1, guess.size), guess.dtype)
    unit = (jnp.argsort(shuffle, axis=0).astype(guess.dtype) + jitter) / (count - 1)
    others = jax.vmap(lambda u: coordinates.decode(lower + u * (upper - lower)))(unit)
    return jnp.concatenate([guess[None, :], others])
