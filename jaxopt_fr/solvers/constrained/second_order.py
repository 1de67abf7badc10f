"""The second-order test: does the Lagrangian curve down, or lie flat, along the constraints?

A symmetric start can lead any method to a maximum or a saddle, which passes the KKT test. Conjugate
gradients look there for a direction without positive curvature. That is only a suspicion, which a
feasible point with a lower value must confirm.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.convergence import kkt
from ...core.convergence.lengths import default_tolerance, typical_size
from ...core.problem import Problem
from ...core.solver import State
from ...linalg.basics import diagonal, divide, dot, epsilon, largest, matmul, norm, outer, restrict
from ...linalg.dense import cholesky
from ...linalg.krylov import conjugate_gradient
from .expansion import KRYLOV_STEPS, Expansion, Tangents

# A gap, a slope or a curvature below this share of its scale counts as zero. It is ten times the
# error of a point that has settled.
_NEGLIGIBLE = 1e-4
# Each round holds the limits that blocked the last direction, as an active-set method would. To
# settle the question for every choice of them is NP-hard.
_ROUNDS = 6
# The first trial moves a variable by this share of its size, and each next one by `_CUT` of that.
_FIRST_MOVE, _CUT = 0.25, 0.125
# A flat direction must show its fall in a long move. Negative curvature is followed down to
# 8⁻¹⁴ = 2e-13 of the size, since the variable may be far from zero.
_FLAT_LENGTHS, _CURVED_LENGTHS = 3, 14
# Each correction multiplies the violation by about the move, so these bring 0.25² below 1e-6.
_CORRECTIONS = 8
# A stiffness of ε^(−1/3) rounds curvatures by ε^(2/3), which is negligible in float32 too.
_STIFFENING_POWER = 1 / 3


class Escape(NamedTuple):
    """A feasible point that is lower, if one was `found`, and the evaluations that it took."""

    x: Array
    found: Array
    nfev: Array


class _Face(NamedTuple):
    """The constraints that are kept and the variables that are held, and a move along them."""

    kept: Array
    held: Array
    tangents: Tangents
    direction: Array
    suspect: Array
    rounds_left: Array


class _Trial(NamedTuple):
    """The point to evaluate. Trial 2k goes forward and 2k + 1 back, by the k-th length."""

    escape: Escape
    number: Array
    corrections: Array
    miss: Array


class _Surroundings(NamedTuple):
    """The limits that bind at a KKT point, those that it only touches, and its scales."""

    kept: Array
    held: Array
    touching: Array
    inward: Array
    units: Array
    extent: Array
    row_scale: Array


def _surroundings(problem: Problem, state: State, local: Expansion) -> _Surroundings:
    x, (lower, upper) = state.x, problem.box(state.x)
    lengths, fall = kkt.variable_lengths(state, x), jnp.abs(state.origin.fun - state.fun)
    if problem.sparsity is not None:
        # Among thousands of variables, each has only its share of the fall.
        fall = fall / x.size
    extent = typical_size(x, state.origin.x)
    extent = jnp.where(lower < upper, jnp.minimum(extent, upper - lower), 1)
    # In these units each curvature is at most one. It is negligible if it does little beside the
    # slopes, or beside what f has fallen by.
    weights = local.stiffness**2 + local.slope_scale / extent + fall / lengths / extent
    units = jnp.where(weights > 0, weights**-0.5, extent)

    row_scale = local.row_scale(lengths)
    gradient_scale = local.slope_scale + local.stiffness**2 * lengths
    touching = local.values >= -_NEGLIGIBLE * row_scale
    binding = kkt.multipliers_of(state) * row_scale > _NEGLIGIBLE**2 * dot(gradient_scale, lengths)
    low, high = x - lower <= _NEGLIGIBLE * lengths, upper - x <= _NEGLIGIBLE * lengths
    pressed = (low | high) & (jnp.abs(state.grad) > _NEGLIGIBLE * gradient_scale)
    inward = jnp.where(low, 1, jnp.where(high, -1, 0 * x))
    kept, held = problem.is_equality(x) | (touching & binding), pressed | (lower >= upper)
    return _Surroundings(kept, held, touching, inward, units, extent, row_scale)


def is_strict_minimum(problem: Problem, state: State, local: Expansion) -> Array:
    """Whether the Lagrangian curves up along all the binding limits, so that no escape exists.

    That holds if it curves up everywhere once the moves across them are made stiff.
    """
    if local.jacobian is None or not local.is_dense:
        return jnp.array(False)
    around, identity = (
        _surroundings(problem, state, local),
        jnp.eye(state.x.size, dtype=state.x.dtype),
    )
    units = jnp.where(around.held, 0, around.units)
    normals = local.jacobian * outer(
        jnp.where(around.kept, divide(1.0, local.row_scale(units)), 0), units
    )
    matrix = jax.vmap(local.bend)(identity) * outer(units, units) - _NEGLIGIBLE * identity
    matrix = matrix + epsilon(units) ** -_STIFFENING_POWER * matmul(normals.T, normals)
    return jnp.all(diagonal(cholesky(restrict(matrix, ~around.held, 1.0))) > 0)


def find_escape(problem: Problem, state: State, local: Expansion) -> Escape:
    """Look for a lower point beside a KKT point."""
    x, eps, fall = state.x, epsilon(state.x), jnp.abs(state.origin.fun - state.fun)
    kept, held, touching, inward, units, extent, row_scale = _surroundings(problem, state, local)
    first = _Face(kept, held, Tangents.blank(local), 0 * x, jnp.array(False), jnp.int32(_ROUNDS))
    face = lax.while_loop(
        lambda face: face.rounds_left > 0, partial(_search, local, units, touching, inward), first
    )

    move = face.direction * units
    curved = dot(move, local.bend(move)) < -(eps**0.5) * dot(face.direction, face.direction)
    count = jnp.where(face.suspect, 2 * jnp.where(curved, _CURVED_LENGTHS, _FLAT_LENGTHS), 0)
    # Where nothing curves down, the noise of an integrator must not pass for a fall.
    share = jnp.where(curved, eps**0.75, default_tolerance(x) ** 0.75 + 0 * fall)
    margin = share * (jnp.abs(state.fun) + fall) + 16 * eps * dot(local.slope_scale, jnp.abs(x))
    move = _FIRST_MOVE * divide(move, largest(move / extent))
    return _confirm(problem, state, local, face, move, count.astype(jnp.int32), margin, row_scale)


def _search(local: Expansion, units: Array, touching: Array, inward: Array, face: _Face) -> _Face:
    """Find a suspect direction. If limits block it both ways, hold them and ask for a new round."""
    tangents = Tangents.along(local, face.kept, jnp.where(face.held, 0, units))
    # No symmetry of a problem is shared by this vector. It points into the box.
    generic = jnp.cos(jnp.arange(units.size, dtype=units.dtype) ** 2 + 1)
    generic = jnp.where(inward == 0, generic, inward * (1 + generic / 2))
    start, accuracy = tangents.project(local, generic), epsilon(units) ** 0.25
    start = jnp.where(norm(start) > accuracy * norm(generic), start, 0)
    found = conjugate_gradient(
        lambda v: tangents.project(local, units * local.bend(units * v) - _NEGLIGIBLE * v),
        start,
        accuracy,
        2 * units.size + 2 if local.is_dense else KRYLOV_STEPS,
    )
    # The step that meets such a direction has length zero, and adds the residual to it.
    direction = jnp.where(found.interior, 0, found.direction - found.residual)
    direction = divide(direction, largest(direction))

    rates = divide(local.forward(direction * units), local.row_scale(units))
    outward = jnp.concatenate([jnp.where(touching & ~face.kept, rates, 0), -inward * direction])
    sign = jnp.where(jnp.sum(outward) > 0, -1, jnp.ones((), units.dtype))
    rows, variables = jnp.split(sign * outward > _NEGLIGIBLE, [rates.size])
    blocked = jnp.any(rows) | jnp.any(variables)
    return _Face(
        face.kept | rows,
        face.held | variables,
        tangents,
        sign * direction,
        ~found.interior,
        jnp.where(blocked, face.rounds_left - 1, 0),
    )


def _confirm(
    problem: Problem,
    state: State,
    local: Expansion,
    face: _Face,
    move: Array,
    count: Array,
    margin: Array,
    row_scale: Array,
) -> Escape:
    """Try `count` moves, each corrected back onto the constraints, until one is lower."""
    level = state.fun + dot(kkt.multipliers_of(state), local.values)
    residual = jnp.where(face.held, 0, jnp.abs(state.grad))

    def point(number: Array) -> Array:
        length = _CUT ** (number // 2).astype(move.dtype)
        return problem.clip(state.x + jnp.where(number % 2 == 0, length, -length) * move)

    def evaluate(trial: _Trial) -> _Trial:
        x, _, nfev = trial.escape
        fun, values = problem.value(x), problem.stacked(x)
        misses = jnp.where(face.tangents.rows > 0, values, kkt.violations(problem, x, values))
        feasible, miss = (
            kkt.is_feasible(state, state.x, misses, row_scale),
            largest(face.tangents.rows * values),
        )
        fall = level - fun - dot(kkt.multipliers_of(state), values)
        # A convex function falls by no more than its slope promises, so it is never accused.
        found = feasible & (fall > margin + 2 * dot(residual, jnp.abs(x - state.x)))
        hopeful = (fall > 0) | (trial.corrections == 0)
        correct = ~feasible & hopeful & (miss < trial.miss) & (trial.corrections < _CORRECTIONS)
        back = face.tangents.columns * face.tangents.shortest(local, values)
        following = jnp.where(correct, problem.clip(x - back), point(trial.number + 1))
        return _Trial(
            Escape(jnp.where(found, x, following), found, nfev + 1),
            jnp.where(correct, trial.number, trial.number + 1),
            jnp.where(correct, trial.corrections + 1, 0),
            jnp.where(correct, miss, jnp.inf),
        )

    zero = jnp.int32(0)
    first = Escape(problem.clip(state.x + move), jnp.array(False), zero)
    return lax.while_loop(
        lambda trial: ~trial.escape.found & (trial.number < count),
        evaluate,
        _Trial(first, zero, zero, jnp.full_like(level, jnp.inf)),
    ).escape
