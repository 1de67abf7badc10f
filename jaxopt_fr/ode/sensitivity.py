"""The derivatives of an integration, in both modes, on steps that are short enough for them.

Forward mode carries its directions with the states, and controls the error of each. Reverse mode
does the same with a direction for each input, if those are few. Otherwise it runs the adjoint on
steps that two mixtures of all the inputs have steered.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..tracing.any_mode import Arrays, Moving, any_mode, differentiate_as, linear
from ..tracing.batching import execute
from ..tracing.directions import along_directions
from ..tracing.forward_form import with_forward_form
from .adjoint import pull_back
from .cursor import Run
from .groups import in_groups, is_worth_grouping
from .marching import Outcome, integrate
from .rosenbrock import KERNEL_ORDER
from .system import System, irregular

# The adjoint costs about as much as this many directions: its steering, its replay and its
# backward pass. The Jacobian that they give must also fit in this many entries.
_MOST_COLUMNS, _MOST_JACOBIAN_ENTRIES = 16, 1 << 22
# Beyond this many states, a batch in lockstep would hold too many dense Jacobians at once. On a
# CPU it gains nothing from the first size that calls LAPACK, and waits for its slowest member.
_LOCKSTEP_STATES = 256


def differentiable_outcome(system: System, fast: bool) -> Outcome:
    leaves, structure = jax.tree.flatten(system)
    count, size = len(leaves), system.ts.size * system.y0.size
    most = KERNEL_ORDER if jax.default_backend() == "cpu" else _LOCKSTEP_STATES
    large = system.y0.size > most and not system.methods[-1].is_explicit
    sparse = system.structure.sparsity is not None
    run = partial(execute, fast=fast, in_turn=large, any_size=sparse)

    def as_unit(function: Callable[..., Arrays], *args: Array) -> Arrays:
        return differentiate_as(run(function, *args), function, *args)

    def pose(moving: Moving, values: Sequence[Array], directions: Arrays | None) -> Run:
        def build(inputs: Arrays) -> System:
            return jax.tree.unflatten(structure, moving.merge(values, inputs))

        return Run(build, moving.pick(values), directions)

    def values_alone(*values: Array) -> Arrays:
        return list(integrate(Run(partial(jax.tree.unflatten, structure), list(values)))[0])

    def with_tangents(moving: Moving, held: Arrays, blocks: Arrays) -> tuple[Arrays, Arrays]:
        def both(*args: Array, grouped: bool = False) -> Arrays:
            def carry(directions: Arrays) -> Any:
                return integrate(pose(moving, args[:count], directions))

            directions = list(args[count:])
            return jax.tree.leaves(in_groups(carry, directions) if grouped else carry(directions))

        # A direction that is zero may still have a derivative, so that one takes them all.
        found = run(partial(both, grouped=is_worth_grouping(blocks)), *held, *blocks)
        found = differentiate_as(found, both, *held, *blocks)
        return found[: len(found) // 2], found[len(found) // 2 :]

    forward = jax.custom_jvp(lambda *values: run(values_alone, *values))

    @partial(forward.defjvp, symbolic_zeros=True)
    def in_one_pass(values: Sequence[Array], tangents: Sequence[Any]) -> tuple[Arrays, Arrays]:
        moving = Moving(tangents)
        return along_directions(partial(with_tangents, moving), values, moving.pick(tangents))

    def pushforward(moving: Moving, held: Arrays, tangents: Arrays) -> Arrays:
        found, changes = along_directions(partial(with_tangents, moving), held[:count], tangents)
        complete = Outcome(*found).reached >= held[count]
        return list(_reached_only(Outcome(*changes), held[count], complete))

    def gradient(moving: Moving, *args: Array) -> Arrays:
        values, reached = args[:count], args[count]
        weights, inputs = _reached_only(Outcome(*args[count + 1 :]), reached), moving.pick(values)
        columns = sum(value.size for value in inputs)
        if columns <= _MOST_COLUMNS and columns * size <= _MOST_JACOBIAN_ENTRIES:
            found, blocks = integrate(pose(moving, values, _split(np.eye(columns), inputs)))
            pairs = zip(_reached_only(blocks, reached), weights, strict=True)
            terms = [jnp.where(w == 0, 0, b * w).reshape(columns, -1).sum(axis=1) for b, w in pairs]
            totals, covered = _split(sum(terms), inputs), found.reached
        else:
            steering = _mixtures(inputs) if system.is_adaptive else None
            totals, covered = pull_back(pose(moving, values, steering), weights)
        return [jnp.where(covered >= reached, total, jnp.nan) for total in totals]

    either = with_forward_form(forward)

    @partial(either.defjvp, symbolic_zeros=True)
    def in_either_mode(values: Sequence[Array], tangents: Sequence[Any]) -> tuple[Arrays, Arrays]:
        moving, found = Moving(tangents), either(*values)
        transpose = any_mode(partial(as_unit, partial(gradient, moving)))
        changes = linear(
            partial(pushforward, moving),
            lambda held, cotangents: transpose(*held, *cotangents),
            [*values, lax.stop_gradient(Outcome(*found).reached)],
            moving.pick(tangents),
        )
        return found, changes

    return Outcome(*either(*leaves))


def _reached_only(changes: Any, reached: Array, complete: Any = True) -> Outcome:
    """Zero where the states are NaN. If the derivative's own solve fell short, it is NaN."""
    valid = (jnp.arange(changes.ys.shape[-2], dtype=reached.dtype) < reached)[:, None]
    return changes._replace(ys=jnp.where(valid, jnp.where(complete, changes.ys, jnp.nan), 0))


def _split(flat: Any, like: Arrays) -> Arrays:
    """Arrays shaped like these, from the last axis of one that holds them all."""
    parts = jnp.split(jnp.asarray(flat), np.cumsum([value.size for value in like])[:-1], axis=-1)
    pairs = zip(parts, like, strict=True)
    return [part.reshape((*part.shape[:-1], *v.shape)).astype(v.dtype) for part, v in pairs]


def _mixtures(inputs: Arrays) -> Arrays:
    """Two directions that move every input: in proportion to its size, and regardless of it."""
    weights = _split(irregular(jnp.zeros(sum(value.size for value in inputs))), inputs)
    pairs = zip(weights, lax.stop_gradient(inputs), strict=True)
    return [jnp.stack([weight * jnp.where(jnp.isfinite(v), v, 0), weight]) for weight, v in pairs]
