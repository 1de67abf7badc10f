"""The test of a minimum from values alone: a Newton step on a quadratic made of differences.

Each variable gets a step over which f is seen to be a parabola. Where there is none, as at a kink
or beside a region of NaN, the point is `rough`, and the quadratic cannot vouch for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...core.convergence.lengths import least_step, rounding
from ...core.problem import Problem
from ...linalg.basics import (
    diagonal_matrix,
    divide,
    dot,
    epsilon,
    largest,
    matmul,
    put,
    restrict,
    select,
    take,
)
from ...linalg.eigen import eigh, unit_diagonal
from .axes import Axes, probe
from .ledger import Ledger, evaluate, rounding_noise

# The ratio of two steps that are compared. At a kink it is also the ratio of their curvatures.
_RUNG = 8.0
# Twelve rungs span ten decades, up from a step without effect or down from one that is too long.
_MOST_RUNGS = 12
# Two curvatures agree within this share, far from the sevenfold excess at a kink.
_AGREEMENT = 0.25
# A change of this many roundings keeps two digits, and a gain of that many is no accident.
_RESOLVED, _SIGNIFICANT = 256, 16
# A Newton step within this share of the differences' own step lands where the parabolas hold.
_TRUSTED_SHARE = 0.1
# Below this eigenvalue of the scaled Hessian, its direction is probed: a valley or a saddle.
_WEAK = 1e-2
# The multiples that are tried of a Newton step, and of a step along the weakest direction.
_NEWTON_MULTIPLES = 1.0, 1 / _RUNG, _RUNG, _RUNG**3
_WEAK_MULTIPLES = 1.0, -1.0, _RUNG**2, -(_RUNG**2)


class Finding(NamedTuple):
    """What the test found.

    Attributes:
        passed: Whether the quadratic vouches for the point, and no probe refutes it.
        refuted: Whether a probe beyond the tolerance was lower.
        rough: Whether f is no parabola along some free variable.
        plateau: Whether no variable is seen to be in a valley.
        grad: The estimated gradient.
        steps: Steps with which a search could go on.
    """

    passed: Array
    refuted: Array
    rough: Array
    plateau: Array
    grad: Array
    steps: Array


def is_lower(value: Array, other: Array) -> Array:
    return value < other - _SIGNIFICANT * rounding_noise(other)


def _is_resolved(axes: Axes, fun: Array) -> Array:
    return jnp.all(jnp.abs(axes.values - fun) > _RESOLVED * rounding_noise(fun), axis=0)


def _excess(coarse: Axes, fine: Axes, x: Array, fun: Array) -> Array:
    """How far the finer curvature passes the coarser, in multiples of what agreement allows."""
    expected = coarse.parabolas(x, fun)[1] * divide(fine.steps, coarse.steps) ** 2
    found = fine.parabolas(x, fun)[1]
    allowed = _AGREEMENT * jnp.abs(expected) + _SIGNIFICANT * rounding_noise(fun)
    return (jnp.abs(found) - jnp.abs(expected)) / allowed


def _climb(problem: Problem, ledger: Ledger, top: Array, floor: Array) -> tuple[Ledger, Axes, Axes]:
    """Lengthen each step until f feels it, or shorten it until two curvatures agree."""
    x, fun = ledger.x, ledger.fun

    def turn(carry: tuple) -> tuple:
        ledger, coarse, fine, upward, wanted, rungs = carry
        first = rungs == 0
        steps = jnp.where(upward, coarse.steps * _RUNG, fine.steps / _RUNG)
        ledger, new = probe(problem, ledger, x, jnp.where(first, top, steps), wanted)
        upward = jnp.where(first, ~_is_resolved(new, fun), upward)
        pair = select(first, (new, new), select(upward, (new, coarse), (fine, new)))
        coarse, fine = select(wanted, pair, (coarse, fine))
        has_room = Axes.planned(problem, x, coarse.steps * _RUNG).steps > coarse.steps
        rises = ~_is_resolved(coarse, fun) & has_room & ~jnp.any(is_lower(coarse.values, fun), 0)
        agree = jnp.abs(_excess(coarse, fine, x, fun)) <= 1
        falls = first | (~agree & _is_resolved(fine, fun) & (fine.steps >= _RUNG * floor))
        return ledger, coarse, fine, upward, wanted & jnp.where(upward, rises, falls), rungs + 1

    def unfinished(carry: tuple) -> Array:
        return jnp.any(carry[4]) & (carry[5] < _MOST_RUNGS) & ~carry[0].spent

    blank, everyone = Axes.planned(problem, x, top), jnp.ones(x.shape, bool)
    start = ledger, blank, blank, ~everyone, everyone, jnp.int32(0)
    return lax.while_loop(unfinished, turn, start)[:3]


def _couplings(
    problem: Problem, ledger: Ledger, x: Array, fun: Array, axes: Axes, free: Array
) -> tuple[Ledger, Array]:
    """The Hessian off its diagonal, in units of the steps, from two points for each pair."""
    index, offsets = jnp.arange(x.size), divide(axes.ends - x[None, :], axes.steps[None, :])
    alone = axes.points(x).reshape(2, x.size, x.size)

    def row(i: Array, carry: tuple[Ledger, Array]) -> tuple[Ledger, Array]:
        wanted = free & take(free, i) & (index < i)
        points = jnp.where((index == i)[None, None, :], axes.ends[:, None, :], alone)
        ledger, values = evaluate(
            problem, carry[0], points.reshape(-1, x.size), jnp.tile(wanted, 2)
        )
        mixed = (values.reshape(2, -1) - axes.values) - (take(axes.values, i, 1)[:, None] - fun)
        entries = jnp.mean(mixed / (offsets * take(offsets, i, 1)[:, None]), axis=0)
        return ledger, put(carry[1], i, jnp.where(wanted, entries, 0))

    ledger, below = lax.fori_loop(1, x.size, row, (ledger, diagonal_matrix(0 * x)))
    return ledger, below + below.T


def _slopes(coarse: Axes, fine: Axes, x: Array, fun: Array) -> Array:
    """The finer slopes without their cubic terms, which go with the product of the offsets."""
    ratio = divide(fine.steps, coarse.steps)
    wide, narrow = (divide(a.ends - x[None, :], coarse.steps[None, :]) for a in (coarse, fine))
    share = divide(narrow[0] * narrow[1], wide[0] * wide[1] - narrow[0] * narrow[1])
    slopes = fine.parabolas(x, fun)[0]
    return slopes + share * (slopes - ratio * coarse.parabolas(x, fun)[0])


def _newton(hessian: Array, slopes: Array, free: Array) -> tuple[Array, Array, Array]:
    """The step with the curvatures' absolute values, the weakest direction, and its curvature."""
    scaled, stiffness = unit_diagonal(restrict(hessian, free))
    values, vectors = eigh(restrict(scaled, stiffness > 0, 1.0))
    # Second differences keep half of the digits.
    curvatures = jnp.maximum(jnp.abs(values), epsilon(values) ** 0.5)
    step = -matmul(vectors, matmul(divide(slopes, stiffness), vectors) / curvatures)
    weakest = divide(take(vectors, jnp.argmin(values), axis=1), stiffness)
    step = jnp.where(stiffness > 0, divide(step, stiffness), -jnp.sign(slopes))
    return jnp.where(free, step, 0), divide(weakest, largest(weakest)), jnp.min(values)


def examine(
    problem: Problem, ledger: Ledger, sizes: Array, tolerances: Array
) -> tuple[Ledger, Finding]:
    """Test the best point with about n² + 3n evaluations, and move to any that is lower.

    `sizes` are lengths over which f may be expected to be smooth, and `tolerances` the accuracy
    that is wanted of each variable.
    """
    x, fun, eps = ledger.x, ledger.fun, epsilon(ledger.x)
    (lower, upper), noise = problem.box(x), rounding_noise(fun)
    floor = jnp.maximum(tolerances, least_step(x))
    # The fourth root balances rounding against the quartic term in a second difference.
    top = _RUNG * jnp.maximum(eps**0.25 * sizes, floor)
    ledger, coarse, fine = _climb(problem, ledger, top, floor)
    excess, sharp = _excess(coarse, fine, x, fun), _is_resolved(fine, fun)
    axes = select(sharp, fine, coarse)
    slopes, curvatures = axes.parabolas(x, fun)
    slopes = jnp.where(sharp & (jnp.abs(excess) <= 1), _slopes(coarse, fine, x, fun), slopes)
    # No parabola goes from no effect to a large one in one rung: that is a level stretch's end.
    sudden = coarse.effects(fun) > _RUNG**3 * _RESOLVED * noise
    sudden = sudden & jnp.any(jnp.abs(fine.values - fun) <= noise, axis=0) & (coarse.steps > top)
    idle = ~_is_resolved(coarse, fun) | sudden
    finite = jnp.isfinite(slopes + curvatures)
    slopes, curvatures = (jnp.where(finite & ~idle, part, 0) for part in (slopes, curvatures))
    allowed = jnp.maximum(tolerances, _TRUSTED_SHARE * jnp.where(idle, 0, axes.steps)) + rounding(x)
    bound = jnp.where(slopes > 0, lower, upper)
    held = (jnp.abs(x - bound) <= allowed) & (slopes != 0)
    free = ~held & ~idle

    ledger, couplings = _couplings(problem, ledger, x, fun, axes, free & finite)
    rough = jnp.any(free & ~(excess <= 1)) | ~jnp.all(jnp.isfinite(couplings))
    hessian = jnp.where(jnp.isfinite(couplings), couplings, 0) + diagonal_matrix(curvatures)
    step, weakest, least = _newton(hessian, slopes, free)
    close = jnp.all(jnp.abs(step) * axes.steps <= allowed)
    # Rounding in x hides a gain, and so does cancellation in f, whose terms the curvatures show.
    grain = dot(jnp.abs(curvatures), divide(2 * rounding(x), axes.steps) ** 2)
    terms = jnp.min(jnp.where(free, jnp.abs(curvatures), jnp.inf))
    unseen = -dot(slopes, step) / 2 <= _SIGNIFICANT * noise + grain + eps**0.375 * terms

    moves = [0 * x, *(t * step for t in _NEWTON_MULTIPLES), *(t * weakest for t in _WEAK_MULTIPLES)]
    points = jnp.where(held, bound, x)[None, :] + jnp.stack(moves) * axes.steps[None, :]
    doubtful = jnp.arange(len(moves)) >= 2
    wanted = ~doubtful | ~close | (least < _WEAK)
    # A kink can lead out of a corner in which f rises along every edge.
    inward = jnp.where(held, axes.ends[0], x)
    points = jnp.concatenate([points, inward[None, :]])
    wanted = jnp.append(wanted, jnp.sum(held) > 1)
    ledger, values = evaluate(problem, ledger, points, wanted)
    # Where rounding cannot tell them apart, the model's minimum and the bounds are preferred.
    for k in (0, 1):
        tied = values[k] <= ledger.fun + noise
        ledger = select(tied, ledger._replace(x=problem.clip(points[k]), fun=values[k]), ledger)

    moved = ledger.x - x
    refuted = is_lower(ledger.fun + grain, fun) & jnp.any(jnp.abs(moved) > allowed)
    grad = divide(slopes + matmul(hessian, divide(moved, axes.steps)), axes.steps)
    plateau = ~jnp.any(_is_resolved(coarse, fun)) & jnp.any(lower < upper)
    steps = _RUNG * jnp.where(idle | rough, top, coarse.steps)
    passed = ~refuted & ~rough & ~plateau & (close | unseen)
    return ledger, Finding(
        passed, refuted, rough, plateau, grad, jnp.maximum(steps, jnp.abs(moved))
    )
