"""The line search by parabolas through three values."""

import jax.numpy as jnp
from jax import Array

from ..aliases import Scalar
from ..inputs.options import require_fraction
from ..linalg.basics import select
from .bracket import Probe, quadratic_minimum, rise
from .search import Bracket, LineSearch

# A parabola says little of a side that is this many times longer than the other, and a first trial
# that fails is cut by at most as much.
_LOPSIDED = 10.0


class Parabolic(LineSearch):
    """The minimum along the line, from parabolas through three values that bracket it.

    It doubles the step until f rises, and then moves to each parabola's vertex, until that is
    within `accuracy` times the step. Slopes only shorten a first step that fails, and stand in for
    values that rounding has spoilt. Use it to compare with `Exact`, whose cubics need fewer trials.

    Examples:
        >>> solver = jo.solvers.GradientDescent(search=jo.linesearch.Parabolic())
        >>> print(f"{jo.minimize(lambda x: jnp.cosh(x - 3), 0.0, solver=solver).x:.5f}")
        3.00000
    """

    accuracy: Scalar = 1e-3

    keeps_three = True

    def __post_init__(self) -> None:
        require_fraction(self, "accuracy")

    def judge(self, start: Probe, trial: Probe, bracket: Bracket) -> tuple[Array, Bracket]:
        left, best, right = bracket.behind, bracket.low, bracket.high
        better, beyond = rise(best, trial) < 0, trial.t > best.t
        loser, best = select(better, (best, trial), (trial, best))
        left, right = select(better == beyond, (loser, right), (left, loser))

        before, after = best.t - left.t, right.t - best.t
        rise_before, rise_after = rise(best, left) / before, rise(best, right) / after
        move = (rise_before * after - rise_after * before) / (2 * (rise_before + rise_after))
        least, longer = self.accuracy * best.t, jnp.where(after > before, after, -before)
        narrow = jnp.maximum(before, after) <= 2 * least
        found = better & (narrow | (jnp.abs(move) <= least))
        # The longer side is probed where the vertex would tell nothing new, or has just failed.
        lopsided = jnp.maximum(before, after) > _LOPSIDED * jnp.minimum(before, after)
        probe = jnp.sign(longer) * jnp.sqrt(before * after / 2)
        move = jnp.where(jnp.abs(move) <= least, jnp.sign(longer) * least, move)
        move = jnp.where((lopsided & ~better) | jnp.isnan(move), probe, move)

        # Proposing the same step again ends the search at the best one.
        t = jnp.where(jnp.isinf(right.t), 2 * best.t, jnp.where(narrow, trial.t, best.t + move))
        cut = jnp.clip(jnp.nan_to_num(quadratic_minimum(start, trial)), trial.t / _LOPSIDED)
        t = jnp.where(best.t > 0, t, jnp.minimum(cut, trial.t / 2))
        return found, bracket._replace(t=t, behind=left, low=best, high=right)
