"""The loop that every line search shares."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..curvature import Sample
from ..linalg.basics import all_finite, dot, epsilon
from ..tracing.record import Record
from .bracket import Probe, rise

# Enough halvings to cross the 16 digits of float64 twice.
_MAX_TRIALS = 100


class Bracket(NamedTuple):
    """The step to try, between a `low` that may be settled for and a `high` that is too far.

    `width` is the distance between them two trials ago, and one trial ago. `behind` is a third
    point, before `low`, for a rule that `keeps_three`.
    """

    t: Array
    low: Probe
    high: Probe
    width: tuple[Array, Array]
    trials: Array
    behind: Probe | None = None


class LineSearch(Record):
    """The base of the line searches. A `monotone` one only accepts descent."""

    monotone: ClassVar[bool] = True
    keeps_three: ClassVar[bool] = False

    def first(self, guess: Array) -> Array:
        return guess

    def judge(self, start: Probe, trial: Probe, bracket: Bracket) -> tuple[Array, Bracket]:
        """Whether the trial is acceptable and, if not, the bracket with the next step."""
        raise TypeError(f"{type(self).__name__} must define judge(start, trial, bracket).")


class Found(NamedTuple):
    sample: Sample
    t: Array
    evaluations: Array
    accepted: Array


def search_line(
    rule: LineSearch,
    evaluate: Callable[[Array], Sample],
    here: Sample,
    direction: Array,
    guess: Array,
    limit: Array | float = float("inf"),
) -> Found:
    """Search from `here`. `evaluate(t)` samples the line; a zero direction evaluates it once."""
    zero = jnp.zeros_like(here.fun)
    start = Probe(zero, here.fun, dot(here.grad, direction))
    eps, endless = epsilon(zero), zero + jnp.inf

    def attempt(carry: tuple[Found, Bracket, Array, Array]) -> tuple[Found, Bracket, Array, Array]:
        _, before, settling, _ = carry
        sample = evaluate(before.t)
        trial = Probe(before.t, sample.fun, dot(sample.grad, direction))
        good, after = rule.judge(start, trial, before)
        width = before.width[1], jnp.abs(after.high.t - after.low.t)
        after = after._replace(
            t=jnp.minimum(after.t, limit).astype(zero.dtype), width=width, trials=before.trials + 1
        )
        still = ~(jnp.abs(after.t - before.t) > eps**0.75 * before.t)
        spent = still | (after.trials >= _MAX_TRIALS) | (after.t * start.slope == 0)
        if rule.monotone:
            spent = spent | (after.t * -start.slope < eps**2 * jnp.abs(start.value))
        descends = (rise(start, trial) < 0) | (not rule.monotone)
        best = spent & (after.low.t == trial.t)
        good = (good | ((settling | best) & descends)) & all_finite(trial.value, trial.slope)
        # With no acceptable step left to find, settle for the best one seen.
        settle = spent & (after.low.t > 0) & ~settling
        after = after._replace(t=jnp.where(settle, after.low.t, after.t))
        done = good | settling | (spent & ~settle) | ~(start.slope != 0)
        return Found(sample, trial.t, after.trials, good), after, settle, done

    first = jnp.minimum(rule.first(guess), limit).astype(zero.dtype)
    bracket = Bracket(
        first, start, Probe(endless, endless, endless), (endless, endless), jnp.int32(0)
    )._replace(behind=start if rule.keeps_three else None)
    no = jnp.array(False)
    carry = Found(here, zero, bracket.trials, no), bracket, no, no
    return lax.while_loop(lambda carry: ~carry[3], attempt, carry)[0]
