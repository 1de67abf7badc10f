"""The open nodes of the search: a stack of fixed size, from which any node can be taken."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...linalg.basics import put, take
from .program import copied

# The bounds of the open nodes take at most 64 MB in float64, and the search for the lowest of this
# many costs about as much as a pivot. A small program gets few, since each solve clears them.
_MOST_ENTRIES, _MOST_NODES, _FEWEST_NODES, _NODES_PER_PAIR = 1 << 22, 1 << 15, 1 << 12, 4


class Node(NamedTuple):
    """A box of the variables, in which the objective is at least `bound`.

    It was made by moving a variable by `distance` from a vertex whose objective was `value`.
    `branch` says which and how, as for `Pseudocosts`. The root's distance is negative.
    """

    lower: Array
    upper: Array
    bound: Array
    value: Array
    branch: Array
    distance: Array


class Pool(NamedTuple):
    """`nodes` are stacked. Those past the first `height` have an infinite bound."""

    nodes: Node
    height: Array

    @classmethod
    def of(cls, root: Node) -> "Pool":
        n = root.lower.size
        size = min(max(_NODES_PER_PAIR * n * n, _FEWEST_NODES), _MOST_ENTRIES // n, _MOST_NODES)
        nodes = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), root)
        return cls(nodes._replace(bound=nodes.bound + jnp.inf), jnp.int32(0)).pushed(root)

    @property
    def size(self) -> int:
        return self.nodes.bound.size

    @property
    def newest_bound(self) -> Array:
        return copied(lambda i: take(self.nodes.bound, i), jnp.maximum(self.height - 1, 0))

    def trimmed(self, target: Array, least: Array) -> tuple["Pool", Array]:
        """Without the nodes on top that cannot beat the target, whose bounds also lower `least`."""

        def drop(carry: tuple[Pool, Array, Array]) -> tuple[Pool, Array, Array]:
            (nodes, count), newest, least = carry
            bounds = put(nodes.bound, count - 1, jnp.full_like(least, jnp.inf))
            pool = Pool(nodes._replace(bound=bounds), count - 1)
            return pool, pool.newest_bound, jnp.minimum(least, newest)

        pool, _, least = lax.while_loop(
            lambda carry: (carry[0].height > 0) & (carry[1] >= target),
            drop,
            (self, self.newest_bound, least),
        )
        return pool, least

    def at(self, slot: Array) -> Node:
        return Node(*(take(stack, slot) for stack in self.nodes))

    def pushed(self, node: Node) -> "Pool":
        nodes = (
            put(stack, self.height, leaf) for stack, leaf in zip(self.nodes, node, strict=True)
        )
        return Pool(Node(*nodes), self.height + 1)

    def popped(self, slot: Array) -> tuple["Pool", Node]:
        """The pool without a node, whose slot the top one takes, and that node."""
        top = self.height - 1
        node, last = copied(lambda i: (self.at(i), self.at(top + i - slot)), slot)
        nodes = Node(
            *(put(stack, slot, leaf) for stack, leaf in zip(self.nodes, last, strict=True))
        )
        vacant = jnp.full_like(node.bound, jnp.inf)
        return Pool(nodes._replace(bound=put(nodes.bound, top, vacant)), top), node
