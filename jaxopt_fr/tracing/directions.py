"""A tangent map that sees all of its directions at once.

`jacfwd` is a `vmap` over directions. If a computation adapts to its tangents, as step-size control
does, that would give each direction a computation of its own. Here `vmap` widens one block of
directions, so they share the adaptation, and the values stay unbatched.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import ad

from .any_mode import Arrays, Moving
from .primitives import can_batch, define

# From held arrays and blocks of tangents, with the directions first, to values and their blocks.
BlockMap = Callable[[Arrays, Arrays], tuple[Arrays, Arrays]]


def along_directions(
    function: BlockMap, held: Sequence[Array], tangents: Arrays
) -> tuple[Arrays, Arrays]:
    """The values, and their tangents in one direction. `function` must close over no tracer."""
    blocks = [tangent[None] for tangent in tangents]
    if can_batch():
        values, blocks = _bind(function, list(held), blocks)
    else:
        values = function(list(held), [jnp.zeros(b.shape, b.dtype) for b in blocks])[0]
        blocks = function(list(held), blocks)[1]
    return values, [block[0] for block in blocks]


def _bind(
    function: BlockMap, held: Arrays, blocks: Arrays, quicker: BlockMap | None = None
) -> tuple[Arrays, Arrays]:
    """`quicker` is the same function for blocks of this width, at less cost to trace."""
    jaxpr = jax.make_jaxpr(quicker or function)(held, blocks)
    return _halves(
        _directions_p.bind(*held, *blocks, jaxpr=jaxpr, function=function, count=len(held))
    )


def _halves(outputs: Arrays) -> tuple[Arrays, Arrays]:
    return outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :]


def _evaluate(*args: Array, jaxpr: Any, **_: Any) -> Arrays:
    return jaxpr_as_fun(jaxpr)(*args)


def _jvp(args: Arrays, tangents: Arrays, **params: Any) -> tuple[Arrays, Arrays]:
    moving = Moving(tangents)
    return jax.jvp(
        lambda moved: _evaluate(*moving.merge(args, moved), **params),
        (moving.pick(args),),
        (moving.pick(tangents),),
    )


def _batch(
    args: Arrays, axes: Sequence[int | None], *, function: BlockMap, count: int, jaxpr: Any
) -> tuple[Arrays, list[int | None]]:
    held, held_axes = list(args[:count]), list(axes[:count])
    size = next(arg.shape[axis] for arg, axis in zip(args, axes, strict=True) if axis is not None)
    # The directions stay first, and the new axis comes second.
    blocks = [
        jnp.repeat(block[:, None], size, axis=1) if axis is None else jnp.moveaxis(block, axis, 1)
        for block, axis in zip(args[count:], axes[count:], strict=True)
    ]
    if any(axis is not None for axis in held_axes):

        def traced(held: Arrays, blocks: Arrays) -> tuple[Arrays, Arrays]:
            return _halves(_evaluate(*held, *blocks, jaxpr=jaxpr))

        whole, quicker = (jax.vmap(f, (held_axes, 1), (0, 1)) for f in (function, traced))
        values, blocks = _bind(whole, held, blocks, quicker)
        return [*values, *blocks], [*[0] * len(values), *[1] * len(blocks)]
    width = len(blocks[0])
    values, blocks = _bind(function, held, [b.reshape(width * size, *b.shape[2:]) for b in blocks])
    blocks = [block.reshape(width, size, *block.shape[1:]) for block in blocks]
    return [*values, *blocks], [None] * len(values) + [1] * len(blocks)


_directions_p = define("jaxopt_fr_directions", _evaluate, _batch, multiple_results=True)
_directions_p.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
ad.primitive_jvps[_directions_p] = _jvp
