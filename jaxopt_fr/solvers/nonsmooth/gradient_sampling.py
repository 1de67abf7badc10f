"""Gradient sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...aliases import Key, Scalar
from ...core.convergence.lengths import rounding
from ...core.implicit.kinks import Pieces
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import Status
from ...inputs.options import read_key
from ...linalg.basics import (
    all_finite,
    divide,
    dot,
    epsilon,
    largest,
    matmul,
    norm,
    put,
    select,
    take,
)
from ...tracing.record import static
from ..derivative_free.axes import Axes
from ..derivative_free.ledger import Ledger, evaluate, rounding_noise
from ..derivative_free.local import LocalSearch, Progress, SearchMemory
from ..subproblems.planes import distinct_pieces, minimise_planes

# Burke, Lewis and Overton's factor for the radius.
_SHRINKAGE = 0.1
# A step must gain this share of what the mix promises. The trials span the lengths from a few
# times the last step down to a share of the radius, below which a new sample helps more.
_ARMIJO, _TRIALS, _LONGER, _SHORTEST = 0.1, 6, 3.0, 0.5
# After this many iterations for each variable at one radius, the search is zigzagging in units that
# no longer suit it. It stops, and the restart takes a Newton step and finds new ones.
_PATIENCE = 100


class Samples(NamedTuple):
    """Gradients at past points, with their weights in the last mix. An empty slot's age is −1."""

    points: Array
    slopes: Array
    weights: Array
    ages: Array

    @property
    def mix(self) -> Array:
        return matmul(self.weights, self.slopes)

    def spread(self, x: Array) -> Array:
        """How far from x the points of the mix are, in each variable."""
        gaps = jnp.abs(self.points - x[None, :])
        return jnp.max(jnp.where(self.weights[:, None] > 0, gaps, 0), axis=0)


class Sampling(NamedTuple):
    """Lengths are in `units`.

    Attributes:
        proof, ball: The latest samples whose mix vanished, and the widths they were drawn in.
        stride: The length of the last step.
        blocked: The direction in which the last line search failed, or zero.
        failures: How many failed in a row.
        age: The iterations at this radius.
    """

    samples: Samples
    proof: Samples
    ball: Array
    units: Array
    radius: Array
    stride: Array
    blocked: Array
    failures: Array
    age: Array


class GradientSampling(LocalSearch):
    """Gradient sampling, for a kinked f that need not be convex, in a few dozen variables at most.

    An iteration takes n + 1 gradients in a ball, and searches the line against the shortest mix of
    them and of the earlier ones that are still near. That direction follows a kink, where the
    gradient would cross it. Where the mix vanishes the ball shrinks. Success means that a Newton
    step is within `tol` or, at a kink, that a mix of gradients from very near vanishes and a
    restart finds nothing lower. Derivatives of the solution follow the kinks that meet there. For a
    convex f, `Bundle` is faster.

    Args:
        key: The PRNG key or seed.
        initial_size: The first radius, as a share of the variables' size or `scale`.
        max_evaluations: The most values of f to ask for, with or without a gradient.
        random: With False an iteration takes one gradient: at x after a step, and otherwise just
            past the kink that stopped the last one. This is steepest descent against the
            subgradient of least norm, with the subdifferential built up from inside. It stalls more
            often where many kinks meet.

    References:
        Burke, Lewis and Overton (2005), A robust gradient sampling algorithm for nonsmooth,
        nonconvex optimization, SIAM Journal on Optimization 15. Curtis and Que (2013), An adaptive
        gradient sampling algorithm for non-smooth optimization, Optim. Methods Softw. 28.

    Examples:
        >>> cost = lambda x: 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2
        >>> found = jo.minimize(cost, [-1.0, 2.0], solver=jo.solvers.GradientSampling(key=0))
        >>> print(found.success, np.round(np.asarray(found.x), 4))
        True [1. 1.]
    """

    key: Key = 0
    initial_size: Scalar = 0.1
    random: bool = static(default=True)

    budget = 50_000

    def __post_init__(self) -> None:
        super().__post_init__()
        read_key(self.key)

    @property
    def order(self) -> int:
        return 1

    @property
    def exact_error(self) -> bool:
        return True

    @property
    def max_variables(self) -> int:
        return 200

    def begin(
        self, problem: Problem, x: Array, fun: Array, axes: Axes, earlier: SearchMemory | None
    ) -> Sampling:
        size, one = 3 * x.size + 3, jnp.ones_like(fun)
        points, ages = jnp.tile(x[None, :], (size, 1)), jnp.full(size, -1, jnp.int32)
        empty = Samples(points, jnp.zeros_like(points), jnp.zeros(size, x.dtype), ages)
        proof, ball = empty, jnp.zeros_like(x)
        if earlier is not None:
            proof, ball = earlier.method.proof, earlier.method.ball
        # A start is often on a kink, where the gradient belongs to no one piece.
        aside = jnp.sqrt(jnp.arange(1, x.size + 1, dtype=x.dtype)) / x.size
        return Sampling(empty, proof, ball, axes.steps, one, one, aside, jnp.int32(0), jnp.int32(0))

    def advance(self, problem: Problem, method: Sampling, ledger: Ledger) -> Progress:
        before, n, units = ledger, ledger.x.size, method.units
        widths = method.radius * units + 2 * rounding(ledger.x)
        # The gradient from where the last line search failed is the one that the mix lacks.
        offsets = method.blocked[None, :]
        if self.random:
            key = jax.random.fold_in(read_key(self.key), ledger.nfev)
            # The first n coordinates of a point on a sphere in n + 2 are uniform in the ball.
            normal = jax.random.normal(key, (n + 1, n + 2), units.dtype)
            inside = normal[:, :n] / jnp.sqrt(jnp.sum(normal**2, axis=1))[:, None]
            offsets = put(inside, 0, method.blocked)
        points = ledger.x[None, :] + offsets * widths[None, :]
        ledger, samples = _sample(problem, ledger, method.samples, points, widths)
        x, fun, gradients = ledger.x, ledger.fun, ledger.nfev - before.nfev

        samples, direction, base, vanishes = _shortest_mix(problem, x, samples, units, widths)
        slope = dot(samples.mix, direction * units)
        longest = _LONGER * jnp.maximum(method.stride, method.radius)
        spacing = jnp.linspace(0, 1, _TRIALS, dtype=x.dtype)
        lengths = longest * (_SHORTEST * method.radius / longest) ** spacing
        trials = base[None, :] + lengths[:, None] * (direction * units)[None, :]
        enough = fun + _ARMIJO * lengths * jnp.minimum(slope, 0) - rounding_noise(fun)
        ledger, values = evaluate(problem, ledger, trials, True, enough)

        moved = jnp.any(values < enough)
        failures = jnp.where(moved, 0, method.failures + 1)
        shrinks = ~moved & (vanishes | (failures > n + 3))
        method = Sampling(
            samples,
            select(vanishes, samples, method.proof),
            jnp.where(vanishes, widths, method.ball),
            units,
            jnp.where(shrinks, _SHRINKAGE * method.radius, method.radius),
            jnp.where(moved, take(lengths, jnp.argmax(values < enough)), method.radius / _LONGER),
            jnp.where(moved, 0, direction),
            jnp.where(shrinks, 0, failures),
            jnp.where(shrinks, 0, method.age + 1),
        )
        widths = jnp.where(method.age > _PATIENCE * (n + 1), 0, method.radius * units)
        return Progress(method, ledger, widths, jnp.full_like(fun, jnp.inf), gradients)

    def vouches(self, memory: SearchMemory, x: Array, fun: Array, reach: Array) -> Array:
        proof = memory.method.proof
        return jnp.any(proof.weights > 0) & jnp.all(proof.spread(x) <= reach)

    def finish(self, problem: Problem, state: State) -> State:
        """At a kink the mix is the gradient, and says which bounds hold."""
        state = super().finish(problem, state)
        kinked, proof = _ended_at_kink(state), state.memory.method.proof
        state = state.replace(grad=jnp.where(kinked, proof.mix, state.grad))
        if not problem.bounded:
            return state
        bound = jnp.where(proof.mix > 0, *problem.box(state.x))
        # Any bound within the ball absorbed the mix, however close together its points were.
        reach = 4 * jnp.maximum(proof.spread(state.x), state.memory.method.ball)
        held = ~_is_lost(proof, proof.mix) & (jnp.abs(state.x - bound) <= reach)
        x = jnp.where(held, bound, state.x)
        ledger, (fun,) = evaluate(problem, self.ledger(state).open_if(kinked), x[None, :])
        state = select(kinked & (fun < jnp.inf), state.replace(x=x, fun=fun), state)
        return state.replace(nfev=ledger.nfev)

    def sensitivity_data(self, state: State) -> Pieces:
        method = state.memory.method
        points, slopes, weights, ages = method.proof
        scaled = slopes * method.units[None, :]
        pieces = distinct_pieces(points - state.x[None, :], scaled, weights, ages, 0.0)
        alone = Pieces(jnp.zeros_like(points), (jnp.arange(ages.size) == 0).astype(points.dtype))
        return select(_ended_at_kink(state), pieces, alone)


def _ended_at_kink(state: State) -> Array:
    return state.memory.rough & (state.status == Status.CONVERGED)


def _is_near(samples: Samples, x: Array, widths: Array) -> Array:
    """Twice the radius, since the centre moves to any sample that is lower."""
    offsets = divide(samples.points - x[None, :], widths[None, :])
    return (samples.ages >= 0) & (jnp.sum(offsets**2, axis=1) <= 4.5)


def _sample(
    problem: Problem, ledger: Ledger, samples: Samples, points: Array, widths: Array
) -> tuple[Ledger, Samples]:
    """Put the gradients at these points in place of the far ones, and then of the old unused."""
    near, first = _is_near(samples, ledger.x, widths), ledger.nfev
    samples = samples._replace(ages=jnp.where(near, samples.ages, -1))
    samples = samples._replace(weights=jnp.where(near, samples.weights, 0))

    def wanted(carry: tuple[Ledger, Samples]) -> Array:
        return (carry[0].nfev - first < len(points)) & ~carry[0].spent

    def one(carry: tuple[Ledger, Samples]) -> tuple[Ledger, Samples]:
        ledger, old = carry
        x = jnp.where(wanted(carry), problem.clip(take(points, ledger.nfev - first)), ledger.x)
        fun, grad = problem.value_and_grad(x)
        slot = jnp.argmin(jnp.where(old.weights > 0, ledger.nfev, old.ages))
        new = Samples(*map(put, old, 4 * [slot], (x, grad, jnp.zeros_like(fun), ledger.nfev)))
        ledger = ledger.entered(x, jnp.where(jnp.isfinite(fun), fun, jnp.inf))
        return ledger, select(all_finite(fun, grad), new, old)

    return lax.while_loop(wanted, one, (ledger, samples))


def _is_lost(samples: Samples, mix: Array) -> Array:
    """For each variable, whether the mix is nothing beside its terms, whatever the units.

    The direction is only as exact as the square root of the precision allows.
    """
    return jnp.abs(mix) <= epsilon(mix) ** 0.4 * matmul(samples.weights, jnp.abs(samples.slopes))


def _shortest_mix(
    problem: Problem, x: Array, samples: Samples, units: Array, widths: Array
) -> tuple[Samples, Array, Array, Array]:
    """The samples with new weights, a unit direction, the point to go from, and if the mix is zero.

    A bound within the ball counts as reached, and absorbs what pushes against it.
    """
    near, (lower, upper) = _is_near(samples, x, widths), problem.box(x)
    low, high = x - lower <= widths, upper - x <= widths
    down, up = (jnp.all(~near[:, None] | (side * samples.slopes > 0), axis=0) for side in (1, -1))
    # These are left out, so that their large slopes do not drown the others.
    pinned = (low & down) | (high & up) | (lower >= upper)
    slopes = jnp.where(near[:, None] & ~pinned[None, :], samples.slopes * units[None, :], 0)
    zeros, box = jnp.zeros_like(samples.weights), None
    if problem.bounded:
        box = jnp.where(low, 0 * x, -jnp.inf), jnp.where(high, 0 * x, jnp.inf)
    step, weights = minimise_planes(divide(slopes, largest(slopes)), near, zeros, 1.0, box)
    samples = samples._replace(weights=weights)
    mix = samples.mix
    absorbed = pinned | (low & (mix > 0)) | (high & (mix < 0))
    vanishes = jnp.all(absorbed | _is_lost(samples, mix)) & jnp.any(weights > 0)
    base = jnp.where(low & down, lower, jnp.where(high & up, upper, x))
    direction = divide(step, norm(step))
    return samples, direction, jnp.where(jnp.any(near), base, x), vanishes
