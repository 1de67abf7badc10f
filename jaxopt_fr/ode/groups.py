"""Carry many directions a group at a time, leaving out those that are zero.

Each experiment of a large model depends on few of its parameters, but which ones is only known at
run time. Every group integrates the states again, which costs about as much as three directions.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..linalg.basics import select
from ..tracing.any_mode import Arrays
from .marching import Outcome

# Up to this many directions stay together, and a group has at most the second figure.
_TOGETHER, _WIDEST = 32, 16


def is_worth_grouping(blocks: Arrays) -> bool:
    # An accelerator carries all the directions at the cost of one.
    return len(blocks[0]) > _TOGETHER and jax.default_backend() == "cpu"


def in_groups(
    carry: Callable[[Arrays], tuple[Outcome, Outcome]], blocks: Arrays
) -> tuple[Outcome, Outcome]:
    """`carry(blocks)`, with the states of the group that got least far. It has no derivative."""
    count = len(blocks[0])
    width = math.ceil(count / math.ceil(count / _WIDEST))
    moves = jnp.any(jnp.concatenate([block.reshape(count, -1) != 0 for block in blocks], 1), axis=1)
    ranks = jnp.where(moves, jnp.cumsum(moves, dtype=jnp.int32) - 1, -1)

    def rows(stack: Array, index: Array, wanted: Array, others: Array | float) -> Array:
        taken = jnp.take(stack, index, axis=0, mode="clip")
        return jnp.where(wanted.reshape(-1, *[1] * (stack.ndim - 1)), taken, others)

    def add_group(sofar: tuple[Array, Outcome, Outcome]) -> tuple[Array, Outcome, Outcome]:
        first, values, changes = sofar
        places = ranks - first
        members = places[None, :] == jnp.arange(width, dtype=jnp.int32)[:, None]
        index, used = jnp.argmax(members, axis=1), jnp.any(members, axis=1)
        found, own = carry([rows(block, index, used, 0) for block in blocks])
        values = select((first == 0) | (found.reached < values.reached), found, values)
        inside = jnp.any(members, axis=0)
        changes = jax.tree.map(lambda new, old: rows(new, places, inside, old), own, changes)
        return first + width, values, changes

    # The first group's trace gives the shapes, and `jit` shares it with the loop.
    carry = jax.jit(carry)
    shapes = jax.eval_shape(carry, [block[:width] for block in blocks])[0]
    values, changes = (
        jax.tree.map(lambda leaf, lead=lead: jnp.zeros((*lead, *leaf.shape), leaf.dtype), shapes)
        for lead in ((), (count,))
    )
    start, last = (jnp.int32(0), values, changes), jnp.maximum(jnp.max(ranks), 0)
    return lax.while_loop(lambda sofar: sofar[0] <= last, add_group, start)[1:]
