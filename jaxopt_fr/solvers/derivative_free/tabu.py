"""Tabu search in continuous variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...aliases import Scalar
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import Status
from ...inputs.options import require_count, require_fraction
from ...linalg.basics import divide, put, select, take
from ...tracing.record import static
from .global_search import GlobalSearch, search_region
from .ledger import Ledger, evaluate

# The long-term memory counts the visits to each of this many slices of each variable's range.
_SLICES = 10
# A new best value is progress if it adds this share to the fall so far.
_PROGRESS = 1e-4


class Walk(NamedTuple):
    """Distances are the largest share of any variable's range.

    Attributes:
        x: Where the walk is, which need not be the best point.
        recent, radius: The centres of the tabu regions, and their size.
        visits: For each variable, how often the walk was in each slice.
        waiting: The moves since the last progress.
    """

    x: Array
    recent: Array
    radius: Array
    visits: Array
    waiting: Array


class TabuSearch(GlobalSearch):
    """Tabu search, to look for the global minimum of a cheap function with many local ones.

    An iteration tries neighbours at all distances, and moves to the best even if that is uphill.
    The surroundings of the latest points are tabu, but for a neighbour that beats the best value,
    so the walk climbs out of a valley. Without progress it first starts again where it has been
    least, and then returns to the best point with tabu regions of half the size. It searches within
    the bounds, or else around the start. Success means that the polish converged: to a local
    minimum, perhaps not the best. Without a polish it only means that the regions have shrunk.

    Args:
        key, polish: As in `SimulatedAnnealing`.
        neighbours: The points tried in an iteration; by default 8 for each variable, at least 16.
        tenure: For how many moves a point stays tabu.
        patience: The moves without progress after which the walk is sent elsewhere.
        radius: The first size of the tabu regions, as a share of each variable's range.

    References:
        Glover (1989), Tabu search, part I, ORSA Journal on Computing 1. Siarry and Berthiau (1997),
        Fitting of tabu search to optimize functions of continuous variables, International Journal
        for Numerical Methods in Engineering 40.

    Examples:
        >>> cost = lambda x: jnp.sum((x - 1) ** 2 - 10 * jnp.cos(2 * jnp.pi * x))
        >>> solver = jo.solvers.TabuSearch(key=0)
        >>> found = jo.minimize(cost, np.full(2, -3.0), bounds=(-5, 5), solver=solver)
        >>> print(found.success, np.round(np.asarray(found.x), 3))
        True [1. 1.]
    """

    neighbours: int | None = static(default=None)
    tenure: int = static(default=10)
    patience: int = static(default=15)
    radius: Scalar = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self, "neighbours", "tenure", "patience")
        require_fraction(self, "radius")

    def init(self, problem: Problem, x: Array) -> State:
        recent, visits = (
            jnp.tile(x[None, :], (self.tenure, 1)),
            jnp.zeros((x.size, _SLICES), x.dtype),
        )
        return State.at(x, Walk(x, recent, jnp.asarray(self.radius, x.dtype), visits, jnp.int32(0)))

    def step(self, problem: Problem, state: State) -> State:
        walk, keys = state.memory, self.keys(state, 2)
        low, high = search_region(problem, state.origin.x)
        count = self.neighbours or max(8 * low.size, 16)
        moves = _moves(jax.random.fold_in(keys[0], state.nit), count, low, walk.radius)
        points = jnp.clip(walk.x[None, :] + moves * (high - low)[None, :], low[None], high[None])
        points = jnp.where(state.fresh, state.x[None, :], points)
        ledger = Ledger.of(state).open_if(state.status == Status.RUNNING)
        ledger, values = evaluate(problem, ledger, points)

        gaps = divide(points[:, None, :] - walk.recent[None, :, :], (high - low)[None, None, :])
        tabu = jnp.any(jnp.max(jnp.abs(gaps), axis=2) < walk.radius, axis=1)
        admitted = jnp.where(~tabu | (values < state.fun), values, jnp.inf)
        x = jnp.where(jnp.min(admitted) < jnp.inf, take(points, jnp.argmin(admitted)), walk.x)
        slices = jnp.minimum(jnp.floor(_SLICES * divide(x - low, high - low)), _SLICES - 1)
        visits = walk.visits + (slices[:, None] == jnp.arange(_SLICES)[None, :])

        after = state.moved(ledger.x, ledger.fun, state.grad).counted(ledger.nfev - state.nfev, 0)
        progress = state.fun - after.fun > _PROGRESS * (after.origin.fun - after.fun)
        waiting = jnp.where(progress, 0, walk.waiting + 1)
        x = jnp.where(waiting == self.patience, low + _rarest(keys[1], visits) * (high - low), x)
        walk = Walk(x, put(walk.recent, state.nit % self.tenure, x), walk.radius, visits, waiting)
        back = walk._replace(x=after.x, radius=walk.radius / 2, waiting=jnp.int32(0))
        walk = select(waiting >= 2 * self.patience, back, walk)
        return after.replace(memory=walk, error=walk.radius, step_size=walk.radius)


def _moves(key: Array, count: int, x: Array, radius: Array) -> Array:
    """One move in each crown, from inside the tabu region to the whole range.

    Most change one variable, since among many a change of all is seldom good in each.
    """
    draws = jax.random.uniform(key, (count, x.size + 3), x.dtype)
    (depth, kind, variable), directions = draws.T[:3], 2 * draws[:, 3:] - 1
    lengths = (radius / 2) ** ((jnp.arange(count, dtype=x.dtype) + depth) / count)
    alone = jnp.arange(x.size)[None, :] == jnp.floor(variable * x.size)[:, None]
    directions = jnp.where(alone | (kind < 1 / 3)[:, None], directions, 0)
    return divide(lengths[:, None] * directions, jnp.max(jnp.abs(directions), axis=1)[:, None])


def _rarest(key: Array, visits: Array) -> Array:
    """A point of the unit cube in each variable's least visited slice."""
    draws = jax.random.uniform(key, (len(visits), _SLICES + 1), visits.dtype)
    slices = jnp.argmin(visits + draws[:, 1:], axis=1).astype(visits.dtype)
    return (slices + draws[:, 0]) / _SLICES
