"""Probes along each variable, which find the steps that suit it from values alone."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...aliases import Scalar
from ...core.convergence.lengths import journey, least_step, probing_length
from ...core.problem import Problem
from ...core.solver import State
from ...linalg.basics import divide, epsilon, largest, select, size_of
from .ledger import Ledger, evaluate, rounding_noise

# Steps are left alone if their effects on f are within this factor of the median one. Slopes of
# like size differ by more at one variable in thirty.
_BAND = 30.0
# Six changes by `_BAND` span nine decades. The methods learn whatever is left.
_MOST_ROUNDS = 7
# A variable that ends at zero keeps the first share of its first step as its length, and one that
# ends where it started keeps the second.
_AT_ZERO, _AT_START = 0.1, 1e-3


class Axes(NamedTuple):
    """Two probes of each variable, as rows: where it was put, and the values of f there."""

    steps: Array
    ends: Array
    values: Array

    @classmethod
    def planned(cls, problem: Problem, x: Array, steps: Array) -> "Axes":
        """One step to each side or, beside a bound, a whole and a half step away from it."""
        lower, upper = problem.box(x)
        above, below = upper - x, x - lower
        steps = jnp.minimum(jnp.maximum(steps, least_step(x)), jnp.maximum(above, below))
        first = jnp.where(above >= below, steps, -steps)
        second = jnp.where(jnp.minimum(above, below) >= steps / 2, -first, first / 2)
        ends = jnp.stack([problem.clip(x + first), problem.clip(x + second)])
        return cls(steps, ends, jnp.zeros_like(ends))

    def points(self, x: Array) -> Array:
        """The probes as points, in the order of `values.ravel()`."""
        moved = jnp.eye(x.size, dtype=bool)[None]
        return jnp.where(moved, self.ends[:, None, :], x[None, None, :]).reshape(-1, x.size)

    def parabolas(self, x: Array, fun: Array) -> tuple[Array, Array]:
        """The slope and the curvature along each variable, with its step as the unit."""
        offsets = divide(self.ends - x[None, :], self.steps[None, :])
        chords = divide(self.values - fun, offsets)
        curvature = 2 * divide(chords[0] - chords[1], offsets[0] - offsets[1])
        return chords[0] - curvature * offsets[0] / 2, curvature

    def effects(self, fun: Array) -> Array:
        """The larger change of f along each variable, leaving out a side that failed."""
        finite = self.values < jnp.inf
        changes = jnp.max(jnp.where(finite, jnp.abs(self.values - fun), 0), axis=0)
        return jnp.where(jnp.any(finite, axis=0), changes, jnp.inf)


def probe(
    problem: Problem, ledger: Ledger, x: Array, steps: Array, wanted: Array
) -> tuple[Ledger, Axes]:
    axes = Axes.planned(problem, x, steps)
    ledger, values = evaluate(problem, ledger, axes.points(x), jnp.tile(wanted, 2))
    return ledger, axes._replace(values=values.reshape(2, -1))


def with_gradient(problem: Problem, state: State) -> State:
    """The state with the gradient that its method never took. What that costs is counted."""
    x = state.x
    if not problem.differenced:
        grad = problem.value_and_grad(x)[1] if problem.modes.first else jnp.full_like(x, jnp.nan)
        return state.replace(grad=grad)
    # A black box's own differences adapt their steps, and do not say how many calls they made.
    steps = epsilon(x) ** 0.25 * probing_length(x, state.origin.x)
    ledger, axes = probe(problem, Ledger.of(state), x, steps, jnp.ones(x.shape, bool))
    state = state.replace(grad=divide(axes.parabolas(x, state.fun)[0], axes.steps))
    return state.replace(nfev=ledger.nfev)


def lower_median(values: Array, counted: Array) -> Array:
    """The lower median of the entries that are counted, or ∞ if none is."""
    at_most = jnp.sum(counted[None, :] & (values[None, :] <= values[:, None]), axis=1)
    return jnp.min(jnp.where(counted & (2 * at_most >= jnp.sum(counted)), values, jnp.inf))


def guessed_steps(problem: Problem, x: Array, share: Scalar) -> Array:
    """A share of one size for all. That is at most one, since a large x may be an offset."""
    size = largest(size_of(x)) if problem.scale is None else 1.0
    lower, upper = problem.box(x)
    size = jnp.minimum(jnp.where((size > 0) & (size < 1), size, 1), upper - lower)
    return (share * size).astype(x.dtype)


def balance(problem: Problem, ledger: Ledger, steps: Array, share: Scalar) -> tuple[Ledger, Axes]:
    """Probe the best point, and change the steps until they have like effects, whatever the units.

    None grows beyond a share of its variable: one that has no effect yet may gain it later. At a
    start that has no value yet, only that is evaluated.
    """
    x, fun, fresh = ledger.x, ledger.fun, ledger.nfev == 0
    own_size = (share * size_of(x)).astype(x.dtype)

    def turn(carry: tuple) -> tuple:
        ledger, old, steps, longest, wanted, target, rounds = carry
        axes = Axes.planned(problem, x, steps)
        rows = jnp.concatenate([x[None, :], axes.points(x)])
        asked = jnp.concatenate([fresh[None], jnp.tile(wanted & ~fresh, 2)])
        ledger, values = evaluate(problem, ledger, rows, asked)
        axes = select(wanted, axes._replace(values=values[1:].reshape(2, -1)), old)
        effects = axes.effects(fun)
        seen = (effects > rounding_noise(fun)) & (effects < jnp.inf)
        target = jnp.where(target < jnp.inf, target, lower_median(effects, seen))
        ratio = jnp.where(seen, target / effects, jnp.where(effects == jnp.inf, 0, jnp.inf))
        factor = jnp.clip(jnp.sqrt(ratio), 1 / _BAND, _BAND)
        steps = jnp.where((ratio < 1 / _BAND) | (ratio > _BAND), axes.steps * factor, axes.steps)
        # A function often fails where a variable changes its sign.
        crossed = jnp.any(axes.values == jnp.inf, axis=0) & (axes.steps >= jnp.abs(x)) & (x != 0)
        steps = jnp.minimum(jnp.where(crossed, jnp.minimum(steps, own_size), steps), longest)
        steps = Axes.planned(problem, x, steps).steps
        longest = jnp.where(steps < axes.steps, steps, longest)
        wanted = (steps > 2 * axes.steps) | (steps < axes.steps / 2)
        return ledger, axes, steps, longest, wanted & ~fresh, target, rounds + 1

    def unfinished(carry: tuple) -> Array:
        return jnp.any(carry[4]) & (carry[6] < _MOST_ROUNDS) & ~carry[0].spent

    blank, everyone = Axes.planned(problem, x, steps), jnp.ones(x.shape, bool)
    longest, endless = jnp.maximum(steps, own_size), jnp.full_like(fun, jnp.inf)
    start = ledger, blank, steps, longest, everyone, endless, jnp.int32(0)
    return lax.while_loop(unfinished, turn, start)[:2]


def variable_lengths(x: Array, start: Array, first_steps: Array) -> Array:
    """What a change in each variable is compared with: its size or, if less, its journey."""
    floor = jnp.minimum(first_steps, 1)
    return jnp.minimum(jnp.abs(x) + _AT_ZERO * floor, journey(x, start) + _AT_START * floor)
