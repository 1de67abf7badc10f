"""Mesh adaptive direct search."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...aliases import Scalar
from ...core.problem import Problem
from ...linalg.basics import divide, epsilon, largest, matmul, norm, outer, select
from .axes import Axes
from .cmaes import CMAES, CROWDING, Strategy, usual_population
from .ledger import Ledger, evaluate, rounding_noise
from .local import LocalSearch, Progress, SearchMemory

# The frame after a poll that succeeds and one that fails. The usual half leaves too few polls at
# each size to learn a ridge.
_GROWTH, _SHRINKAGE = 2.0, 0.7
# A power of one half would even out a quadratic's bends at once, and overreact at a kink.
_LEARNING_RATE = 0.25
# What a failed poll multiplies the frame by, across the edge of a region of NaN.
_SQUEEZE = 0.5


class Frame(NamedTuple):
    """The poll goes from the best point to ± size·basis·units, rounded to the mesh.

    Attributes:
        basis, inverse: The directions as rows, with columns of unit length, and its inverse.
        phases: The last point of the sequence that turns the directions.
        lead: The step that the search tries before the next poll, or zero.
    """

    size: Array
    units: Array
    basis: Array
    inverse: Array
    phases: Array
    lead: Array


class Poller(NamedTuple):
    """While `testing` a rough point, the strategy takes the place of the polls."""

    frame: Frame
    strategy: Strategy
    testing: Array


class MADS(LocalSearch):
    """Mesh adaptive direct search, for an f with kinks, jumps, or regions where it fails.

    A point where f is NaN breaks a hidden constraint, and the minimum may lie on the edge of such
    points. An iteration searches one step, by momentum or from parabolas through the last poll,
    and then polls 2n directions until one is lower. The directions turn at each poll, on a mesh
    that shrinks faster than they do, so in the limit every one is tried. They are orthogonal in a
    metric that failed polls flatten across ridges and edges.

    Success means a local minimum, by a Newton step from differences. At a kink or an edge, any
    finite number of polls can miss a thin wedge of descent. Such a point is therefore tested, and
    if need be improved, by restarts of `CMAES` with a fixed key, until one comes back to it.

    Args:
        initial_size: The first steps, as a share of the variables' size or `scale`.
        max_evaluations: The most values of f to ask for, the final test included.

    References:
        Audet and Dennis (2006), Mesh adaptive direct search algorithms for constrained
        optimization, SIAM Journal on Optimization 17. Abramson, Audet, Dennis and Le Digabel
        (2009), OrthoMADS, SIAM Journal on Optimization 20.

    Examples:
        >>> cost = lambda x: jnp.where(x @ x <= 2, x[0] + x[1], jnp.nan)
        >>> found = jo.minimize(cost, np.zeros(2), solver=jo.solvers.MADS())
        >>> print(found.success, np.round(np.asarray(found.x), 3))
        True [-1. -1.]
    """

    initial_size: Scalar = 0.3

    budget = 100_000

    @property
    def max_variables(self) -> int:
        return 200

    def begin(
        self, problem: Problem, x: Array, fun: Array, axes: Axes, earlier: SearchMemory | None
    ) -> Poller:
        identity, zeros = jnp.eye(x.size, dtype=x.dtype), jnp.zeros_like(x)
        phases = zeros if earlier is None else earlier.method.frame.phases
        frame = Frame(jnp.ones_like(fun), axes.steps, identity, identity, phases, zeros)
        strategy = CMAES().begin(problem, x, fun, axes, None)
        return Poller(frame, strategy, jnp.array(False) if earlier is None else earlier.rough)

    def advance(self, problem: Problem, method: Poller, ledger: Ledger) -> Progress:
        def test() -> Progress:
            crowd = CMAES(population=CROWDING * usual_population(ledger.x.size))
            found = crowd.advance(problem, method.strategy, ledger.open_if(method.testing))
            return found._replace(method=method._replace(strategy=found.method))

        def poll() -> Progress:
            found = _search_and_poll(problem, method.frame, ledger.open_if(~method.testing))
            return found._replace(method=method._replace(frame=found.method))

        return lax.cond(method.testing, test, poll)

    def vouches(self, memory: SearchMemory, x: Array, fun: Array, reach: Array) -> Array:
        return CMAES().vouches(memory._replace(method=memory.method.strategy), x, fun, reach)


def _search_and_poll(problem: Problem, frame: Frame, ledger: Ledger) -> Progress:
    frame, x, fun = _turned(frame), ledger.x, ledger.fun
    directions = frame.size * frame.basis * frame.units[None, :]
    # The side that leans towards the search's step is polled first.
    leaning = matmul(divide(frame.lead, frame.units), frame.inverse)
    sides = jnp.where(leaning < 0, -1, 1).astype(x.dtype)
    ahead = sides[:, None] * directions
    steps = _on_mesh(frame, jnp.concatenate([frame.lead[None, :], ahead, -ahead]))
    enough = fun - rounding_noise(fun)
    ledger, values = evaluate(problem, ledger, x[None, :] + steps, enough=enough)

    rises, moved = (values[1:] - fun).reshape(2, -1), ledger.x - x
    bends = rises[0] + rises[1]
    vertices = jnp.where((bends > 0) & (bends < jnp.inf), (rises[1] - rises[0]) / bends / 2, 0)
    failed = _reshaped(frame, rises, sides)._replace(
        size=frame.size * _SHRINKAGE, lead=matmul(vertices, ahead)
    )
    reach = norm(matmul(divide(moved, frame.units), frame.inverse)) / frame.size
    searched = values[0] < enough
    improved = frame._replace(
        size=frame.size * jnp.where(searched & (reach < 1), 1, _GROWTH).astype(x.dtype),
        lead=2 * moved,
    )
    success = ledger.fun < enough
    frame = select(success, improved, failed)
    variation = jnp.where(success, jnp.inf, largest(rises))
    return Progress(frame, ledger, frame.size * frame.units, variation)


@functools.cache
def _increments(n: int) -> np.ndarray:
    """Roots of primes: their multiples, modulo one, fill the cube evenly (Weyl)."""
    primes: list[int] = []
    candidate = 2
    while len(primes) < n:
        if all(candidate % prime for prime in primes):
            primes.append(candidate)
        candidate += 1
    return np.sqrt(primes) % 1


def _turned(frame: Frame) -> Frame:
    """Reflect the directions, as OrthoMADS does, in the next of a dense sequence of planes."""
    phases = (frame.phases + _increments(frame.phases.size).astype(frame.phases.dtype)) % 1
    return _stretched(frame._replace(phases=phases), 2 * phases - 1, -1.0)


def _stretched(frame: Frame, along: Array, factor: Scalar) -> Frame:
    """Multiply by `factor` the component of the directions along a mix of them."""
    along = divide(along, norm(along))
    return frame._replace(
        basis=frame.basis + (factor - 1) * outer(along, matmul(along, frame.basis)),
        inverse=frame.inverse + (1 / factor - 1) * outer(matmul(frame.inverse, along), along),
    )


def _on_mesh(frame: Frame, steps: Array) -> Array:
    """The mesh is a power of two, fine enough that the rounded directions still span."""
    thinnest = 1 / (frame.units.size * jnp.sqrt(jnp.sum(frame.inverse**2)))
    spacing = jnp.minimum(frame.size, frame.size**2) * thinnest * frame.units
    mesh = jnp.exp2(jnp.floor(jnp.log(spacing) / np.log(2).item()))[None, :]
    rounded = jnp.round(steps / mesh) * mesh
    return jnp.where(jnp.isfinite(rounded), rounded, steps)


def _reshaped(frame: Frame, rises: Array, sides: Array) -> Frame:
    """After a failed poll, shorten the directions in which f bends most, and those into NaN."""
    bends, blocked = rises[0] + rises[1], rises == jnp.inf
    measured = (bends > 0) & (bends < jnp.inf)
    logs = jnp.log(jnp.where(measured, bends, 1))
    mean = divide(jnp.sum(logs), jnp.sum(measured).astype(logs.dtype))
    factors = jnp.exp(jnp.where(measured, jnp.clip(_LEARNING_RATE * (mean - logs), -1, 1), 0))
    factors = jnp.where(blocked[0] & blocked[1], _SHRINKAGE, factors)
    new = frame._replace(
        basis=frame.basis * factors[:, None], inverse=frame.inverse / factors[None, :]
    )
    # The directions that fail on one side add up to an estimate of the edge's normal.
    normal = sides * (blocked[0].astype(logs.dtype) - blocked[1].astype(logs.dtype))
    new = _stretched(new, normal, _SQUEEZE)
    lengths = jnp.sqrt(jnp.sum(new.basis**2, axis=0))
    new = new._replace(
        units=new.units * lengths,
        basis=new.basis / lengths[None, :],
        inverse=new.inverse * lengths[:, None],
    )
    # A bounded condition number keeps the directions dense, and their rounding harmless.
    return select(largest(new.inverse) < epsilon(logs) ** -0.625, new, frame)
