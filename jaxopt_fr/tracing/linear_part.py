"""The linear part of a derivative, in a form that a detector of sparsity can follow.

Linearising first makes custom rules count, and leaves few kinds of operation. All that computes
the coefficients is then left out: each is either known now, as an index is, or may be anything.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun

from .jaxprs import as_function, is_jit, opened

# The detector follows some ten million terms of a dense product in a second or two.
_MOST_TERMS = 30_000_000


class TooDenseError(Exception):
    """A product has more terms than a detector could follow."""


class _Moving(NamedTuple):
    """A value that depends on the direction. Beside it, None is unknown and an array is known."""

    value: Array


def linear_part(jaxpr: Any, known: Sequence[np.ndarray | None]) -> Callable[[Array, Array], Array]:
    """`product(direction, anything)`, for a jaxpr that is linear in its last input.

    `known` has the other inputs, or None for each that may change. The product has the structure
    of the jaxpr but not its values: the scalar `anything` stands for every unknown coefficient.
    """

    def product(direction: Array, anything: Array) -> Array:
        (image,) = _follow(jaxpr, [*known, _Moving(direction)], anything)
        return _filled(image, jaxpr.out_avals[0], anything)

    return product


def _filled(value: Any, aval: Any, anything: Array) -> Any:
    if value is None:
        return lax.broadcast(anything.astype(aval.dtype), aval.shape)
    return value.value if isinstance(value, _Moving) else value


def _follow(closed: Any, inputs: Sequence[Any], anything: Array) -> list[Any]:
    jaxpr = opened(closed)
    given = [None if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*given, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return np.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        operands = list(map(read, eqn.invars))
        if not (eqn.effects or any(v is None or isinstance(v, _Moving) for v in operands)):
            with jax.ensure_compile_time_eval():
                results = as_function(eqn)(*operands)
        elif is_jit(eqn):
            results = _follow(eqn.params["jaxpr"], operands, anything)
        elif any(isinstance(v, _Moving) for v in operands):
            results = list(map(_Moving, _simplified(eqn, operands, anything)))
        else:
            results = [None] * len(eqn.outvars)
        values.update(zip(eqn.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _simplified(eqn: JaxprEqn, operands: list[Any], anything: Array) -> Sequence[Array]:
    """The results of an equation, or of simpler ones that depend on the same entries."""
    name, params = eqn.primitive.name, eqn.params
    args = [_filled(v, atom.aval, anything) for v, atom in zip(operands, eqn.invars, strict=True)]
    output: Any = eqn.outvars[0].aval
    if name == "dot_general":
        (contracted, batched), sides = params["dimension_numbers"], list(enumerate(operands))
        for side, matrix in sides:
            fixed = not (matrix is None or isinstance(matrix, _Moving))
            if fixed and matrix.ndim == 2 and args[1 - side].ndim == 1 and not batched[0]:
                places = np.argwhere(np.asarray(matrix))
                return [_sparse_product(places, contracted[side], args[1 - side], output)]
        if output.size * math.prod(args[0].shape[i] for i in contracted[0]) > _MOST_TERMS:
            raise TooDenseError
    if name == "bcoo_dot_general" and args[1].shape[1:] == (2,) and args[2].ndim <= 2:
        (across, down), batched = params["dimension_numbers"]
        if len(across) == 1 and not batched[0] and not isinstance(operands[0], _Moving):
            return [_sparse_product(args[1], across, jnp.moveaxis(args[2], down[0], 0), output)]
    if name == "while":
        first, count = params["cond_nconsts"], params["body_nconsts"]
        body, fixed_part = jaxpr_as_fun(params["body_jaxpr"]), args[first : first + count]
        return _closure(lambda carry: body(*fixed_part, *carry), args[first + count :])
    if name == "custom_linear_solve":
        # An inverse is a polynomial in its matrix.
        count, matvec = params["const_lengths"], jaxpr_as_fun(params["jaxprs"].matvec)
        return _closure(lambda v: matvec(*args[: count.matvec], *v), args[sum(count) :])
    if name == "triangular_solve":
        axis = -2 if params["left_side"] else -1
        return [jnp.broadcast_to(jnp.sum(args[1], axis, keepdims=True), output.shape)]
    if name == "optimization_barrier":
        return args
    return as_function(eqn)(*args)


def _sparse_product(places: Any, contracted: Sequence[int], x: Array, output: Any) -> Array:
    if isinstance(places, jax.core.Tracer) or len(places) > _MOST_TERMS // 30:
        raise TooDenseError
    sources, targets = (np.asarray(places)[:, i] for i in (contracted[0], 1 - contracted[0]))
    inside = (sources < len(x)) & (targets < output.shape[0])
    total = jnp.zeros(output.shape, output.dtype)
    trusted: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    terms = x.at[sources[inside]].get(**trusted).astype(output.dtype)
    return total.at[targets[inside]].add(terms, **trusted)


def _closure(step: Callable[[list[Array]], list[Array]], start: list[Any]) -> list[Array]:
    """A loop depends on all that any number of its steps could, whatever its condition."""
    return lax.while_loop(lambda _: False, step, start)
