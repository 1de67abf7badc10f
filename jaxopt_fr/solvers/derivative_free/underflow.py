"""Tell a minimum where f is zero from a plateau where a positive f has only been rounded to zero.

Both are level, so the difference shows at the edge of the level set. A hinge or a penalty falls to
zero continuously, and a count falls by a step of its own size. A tail such as exp(−x²) is almost
constant there, and vanishes from a value that is next to nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...core.convergence.lengths import least_step, rounding, typical_size
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import Status, first_that_holds
from ...linalg.basics import epsilon, select, take, tiny
from .ledger import Ledger, evaluate

# Cancellation leaves a narrow zero around a true minimum. A plateau goes on for this share of the
# way that led to it.
_BEYOND = 0.01
# From a start on the level set, an edge is sought at these multiples of its size.
_REACHES = np.outer(2.0 ** np.arange(-4, 8), [-1, 1]).ravel()
# Enough for full precision, even if the search ran 1e40 times as far as the edge.
_MOST_HALVINGS = 200


class _Edge(NamedTuple):
    """A bracket of the edge, with f at its outer end and then a little further `back`."""

    ledger: Ledger
    inner: Array
    outer: Array
    value: Array
    back: Array
    halvings: Array


def _floor(fun: Array) -> float:
    """Below this, differences of values and their slopes underflow before f does."""
    return tiny(fun) / epsilon(fun) ** 0.5


def refuse_underflow(problem: Problem, state: State, ledger: Ledger) -> State:
    """The state, `STALLED` if it converged where f only fades away.

    It costs nothing unless f is zero, one value at an isolated zero, and about 50 on a level set.
    """
    x, start, floor = state.x, state.origin, _floor(state.fun)
    doubted = (state.status == Status.CONVERGED) & (state.fun >= 0) & (state.fun <= floor)
    descended = start.fun > floor
    outward = jnp.where(x < 0, -1, 1) * typical_size(x, x)
    way = jnp.where(descended, x - start.x, outward)
    points = x[None, :] + np.r_[_BEYOND, _REACHES].astype(x.dtype)[:, None] * way[None, :]
    wanted = (jnp.arange(len(points)) == 0) | ~descended
    ledger, values = evaluate(problem, ledger.open_if(doubted), points, wanted)
    risen = (values > floor) & (values < jnp.inf)
    nearest = problem.clip(take(points, jnp.argmax(risen))), take(values, jnp.argmax(risen))
    top, height = select(descended, (start.x, start.fun), nearest)
    # Where the bounds stop the way on, a tail has its minimum too.
    level = (values[0] <= floor) & jnp.any(problem.clip(points[0]) != x) & (height > floor)
    edge = _edge(problem, ledger.open_if(level), x, top, height)

    slight = edge.value <= epsilon(x) ** 0.75 * jnp.maximum(height, 1)
    faded = (slight & (edge.back < 2 * edge.value)) | (edge.ledger.fun < 0)
    status = first_that_holds(
        (doubted & (jnp.isnan(values[0]) | (level & jnp.isnan(edge.back))), Status.MAX_ITER),
        (doubted & faded, Status.STALLED),
        otherwise=state.status,
    )
    return state.replace(status=status, nfev=edge.ledger.nfev)


def _edge(problem: Problem, ledger: Ledger, x: Array, top: Array, height: Array) -> _Edge:
    """Bisect between x, where f has vanished, and `top`, where it is `height`."""
    eps = epsilon(x)

    def turn(edge: _Edge) -> _Edge:
        gap, rest = edge.outer - edge.inner, top - edge.outer
        found = jnp.all(jnp.abs(gap) <= eps**0.85 * jnp.abs(rest) + rounding(edge.outer))
        found = found | (edge.halvings >= _MOST_HALVINGS)
        # This is many brackets away, so a hinge has grown manyfold, and a tail hardly at all.
        step = jnp.maximum(eps**0.55 * jnp.abs(rest), least_step(edge.outer))
        point = edge.outer + jnp.where(found, jnp.clip(rest, -step, step), -gap / 2)
        ledger, (value,) = evaluate(problem, edge.ledger, point[None, :])
        vanished = value <= _floor(value)
        halved = select(
            vanished, edge._replace(inner=point), edge._replace(outer=point, value=value)
        )
        edge = select(found, edge._replace(back=value), halved)
        return edge._replace(ledger=ledger, halvings=edge.halvings + 1)

    first = _Edge(ledger, x, top, height, jnp.full_like(height, jnp.nan), jnp.int32(0))
    return lax.while_loop(lambda edge: jnp.isnan(edge.back) & ~edge.ledger.spent, turn, first)
