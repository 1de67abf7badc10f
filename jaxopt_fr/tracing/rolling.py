"""Turn a long Python loop back into one `scan`, which does the same operations in the same order.

Tracing unrolls the loop, differentiation multiplies it, and XLA's time grows faster than either.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun

from .fingerprint import is_ours
from .jaxprs import as_function, is_jit, opened
from .repeats import LEAST_SAVING, Loop, Source, last_uses, loops_in, results, used_later

_Read = Callable[[Any], Any]


def rolled(closed: Any) -> Any:
    """The jaxpr with its long loops rolled, or itself if it has none."""
    jaxpr = opened(closed)
    loops = {loop.start: loop for loop in loops_in(jaxpr.eqns, jaxpr.outvars)}
    calls = {
        i: body
        for i, eqn in enumerate(jaxpr.eqns)
        if _is_long_call(eqn) and (body := rolled(eqn.params["jaxpr"])) is not eqn.params["jaxpr"]
    }
    if not (loops or calls):
        return closed

    def evaluate(*args: Array) -> list[Any]:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))
        last_use, i = last_uses(jaxpr.eqns, jaxpr.outvars), 0

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        while i < len(jaxpr.eqns):
            if (loop := loops.get(i)) is not None:
                values.update(_scan(loop, read, *used_later(loop, last_use)))
                i += len(loop.turns) * len(loop.turns[0])
                continue
            eqn = jaxpr.eqns[i]
            function = jaxpr_as_fun(calls[i]) if i in calls else as_function(eqn)
            values.update(zip(eqn.outvars, function(*map(read, eqn.invars)), strict=True))
            i += 1
        return list(map(read, jaxpr.outvars))

    with jax.disable_jit(False):
        return jax.make_jaxpr(evaluate)(*closed.in_avals)


def _is_long_call(eqn: JaxprEqn) -> bool:
    return is_jit(eqn) and len(opened(eqn.params["jaxpr"]).eqns) > LEAST_SAVING and not is_ours(eqn)


def _scan(loop: Loop, read: _Read, every: list[int], last: list[int]) -> dict[Any, Any]:
    """The values of the loop's results: at the places `every` for each turn, and at `last`."""
    first, count = loop.turns[0], len(loop.turns)
    made = results(first)
    # Operands are known by their equation and position. A slice's beginning counts as one more.
    rows: dict[tuple[int, int], Any] = {}
    queues: dict[tuple[int, int], list[Any]] = {}
    stacks: dict[tuple[int, ...], Any] = {}
    for i, copies in enumerate(zip(*loop.turns, strict=True)):
        for j, source in enumerate(loop.sources[i]):
            dtype = first[i].invars[j].aval.dtype  # type: ignore[attr-defined]
            if source.place is not None:
                queues[i, j] = [jnp.asarray(read(atom), dtype) for atom in source.atoms]
            elif len(source.atoms) > 1:
                if (key := tuple(map(id, source.atoms))) not in stacks:
                    stacks[key] = _stacked(list(map(read, source.atoms)), dtype)
                rows[i, j] = stacks[key]
        if copies[0].primitive.name == "slice":
            starts = np.array([eqn.params["start_indices"] for eqn in copies], np.int32)
            if (starts != starts[0]).any():
                pieces = _pieces(copies[0], loop.sources[i][0], starts, read)
                rows[i, -1 if pieces is None else -2] = starts if pieces is None else pieces

    def turn(carry: tuple[Any, Any], row: dict[tuple[int, int], Any]) -> tuple[Any, list[Any]]:
        found: list[Any] = []

        def operand(i: int, j: int) -> Any:
            source = loop.sources[i][j]
            if source.place is not None:
                return carry[0][i, j][0] if source.lag else found[source.place]
            return row[i, j] if (i, j) in row else read(source.atoms[0])

        for i, eqn in enumerate(first):
            operands = [operand(i, j) for j in range(len(eqn.invars))]
            if (i, -2) in row:
                found.append(row[i, -2])
            elif (i, -1) in row:
                shape = eqn.outvars[0].aval.shape  # type: ignore[attr-defined]
                starts = list(row[i, -1])
                found.append(lax.dynamic_slice(operands[0], starts, shape))
            else:
                found += as_function(eqn)(*operands)
        moved = {
            (i, j): queue and [*queue[1:], found[loop.sources[i][j].place]]  # type: ignore[index]
            for (i, j), queue in carry[0].items()
        }
        return (moved, [found[place] for place in last]), [found[place] for place in every]

    start = queues, [jnp.zeros(made[place].aval.shape, made[place].aval.dtype) for place in last]
    example = start, {key: jax.ShapeDtypeStruct(v.shape[1:], v.dtype) for key, v in rows.items()}
    body, shapes = jax.make_jaxpr(turn, return_shape=True)(*example)
    # The body may hold a loop of its own.
    run, structure = jaxpr_as_fun(rolled(body)), jax.tree.structure(shapes)
    (_, final), stacked = lax.scan(
        lambda *given: jax.tree.unflatten(structure, run(*jax.tree.leaves(given))),
        start,
        rows,
        count,
    )
    each = list(map(results, loop.turns))
    values = {each[-1][place]: value for place, value in zip(last, final, strict=True)}
    for place, stack in zip(every, stacked, strict=True):
        values.update(zip((made[place] for made in each), jnp.unstack(stack), strict=True))
    return values


def _stacked(values: Sequence[Any], dtype: Any) -> Any:
    """Known numbers become data of the program, so that others reuse its compiled code."""
    library = jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np
    return library.stack([library.asarray(value, dtype) for value in values])


def _pieces(eqn: JaxprEqn, source: Source, starts: np.ndarray, read: _Read) -> Array | None:
    """All the slices at once, if they step evenly along one axis of one array, as x[i] does.

    That needs no computed index, which would hide which variables each turn depends on.
    """
    steps = np.diff(starts, axis=0)
    axis = int(np.argmax(steps[0]))
    shape = eqn.outvars[0].aval.shape  # type: ignore[attr-defined]
    even = (steps == steps[0]).all() and np.count_nonzero(steps[0]) == 1 and steps[0, axis] > 0
    if not even or source.place is not None or len(source.atoms) > 1 or shape[axis] != 1:
        return None
    ends, strides = (starts[-1] + shape).tolist(), np.maximum(steps[0], 1).tolist()
    whole = lax.slice(read(source.atoms[0]), starts[0].tolist(), ends, strides)
    return jnp.expand_dims(jnp.moveaxis(whole, axis, 0), axis + 1)
