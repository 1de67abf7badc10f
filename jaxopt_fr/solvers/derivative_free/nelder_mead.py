"""The simplex search of Nelder and Mead."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...aliases import Scalar
from ...core.convergence.lengths import least_step, probing_length, resolved_length
from ...core.problem import Problem
from ...core.solver import Solver, State
from ...core.status import Status, first_that_holds
from ...inputs.options import require_positive
from ...linalg.basics import epsilon, largest, only_if, put, select, take
from ..snapping import onto_close_bounds
from .ledger import Ledger
from .underflow import refuse_underflow

# A variable near zero is resolved against this share of its first size, or of one.
_NEAR_ZERO = 0.01
# Two collapses agree if they are within this many tolerances in x, or roundings in f.
_AGREEMENT = 100


def value_or_worst(problem: Problem, x: Array) -> Array:
    value = problem.value(x)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def typical_sizes(problem: Problem, x: Array) -> Array:
    return jnp.ones_like(x) if problem.scale is not None else jnp.where(x == 0, 1, jnp.abs(x))


class SimplexMemory(NamedTuple):
    """`stale` vertices await their values. `anchor` is where the last simplex collapsed.

    `varied` says whether f has ever had two different values.
    """

    vertices: Array
    values: Array
    stale: Array
    anchor: Array
    anchor_value: Array
    varied: Array


class NelderMead(Solver):
    """The Nelder–Mead simplex search, with bounds, for a few variables and no derivative.

    Its coefficients adapt to the dimension (Gao and Han). Success means that the simplex collapsed,
    and that a new one built there collapsed at the same point: strong evidence of a local minimum,
    but no proof. The default `tol` is the square root of the precision, the limit of values alone.

    Attributes:
        initial_size: The first simplex's edges, in multiples of each variable's size or `scale`.
    """

    initial_size: Scalar = 0.1

    handles = frozenset({"bounds"})
    budget = 100_000

    def __post_init__(self) -> None:
        require_positive(self, "initial_size")

    @property
    def order(self) -> int:
        return 0

    @property
    def max_variables(self) -> int:
        return 1000

    def tolerance(self, x: Array) -> float:
        return epsilon(x) ** 0.5

    def finish(self, problem: Problem, state: State) -> State:
        state = refuse_underflow(problem, state, Ledger.of(state))
        return onto_close_bounds(problem, state).counted(int(problem.bounded), 0, iterated=False)

    def init(self, problem: Problem, x: Array) -> State:
        vertices = _simplex(problem, x, self.initial_size * typical_sizes(problem, x))
        endless = jnp.full(len(vertices), jnp.inf, x.dtype)
        yes = jnp.array(True)
        return State.at(x, SimplexMemory(vertices, endless, yes, x, endless[0], ~yes))

    def step(self, problem: Problem, state: State) -> State:
        def evaluate(memory: SimplexMemory) -> SimplexMemory:
            values = lax.map(lambda x: value_or_worst(problem, x), memory.vertices)
            return memory._replace(values=values, stale=jnp.array(False))

        stale = state.memory.stale
        memory, count = lax.cond(
            stale,
            lambda: (state.memory, jnp.int32(state.memory.values.size)),
            lambda: _move(problem, state.memory),
        )
        memory = only_if(stale, evaluate, memory)
        best = jnp.where(state.fresh, 0, jnp.argmin(memory.values))
        x, fun = take(memory.vertices, best), take(memory.values, best)
        memory = memory._replace(varied=memory.varied | jnp.any(memory.values != fun))

        tol, start = self.tolerance(x), state.origin.x
        sizes = jnp.abs(x) + _NEAR_ZERO * jnp.minimum(typical_sizes(problem, start), 1)
        edges = self.initial_size * jnp.minimum(sizes, probing_length(x, start)) + least_step(x)
        # Values resolve x only against the width of the valley, which the first edges stand for.
        lengths = resolved_length(sizes, x, start) + _NEAR_ZERO * edges
        width = largest((memory.vertices - x[None, :]) / lengths[None, :])
        collapsed = (width <= tol) & ~state.fresh & ~stale
        same = (largest((x - memory.anchor) / lengths) <= _AGREEMENT * tol) | (
            memory.anchor_value - fun <= _AGREEMENT * epsilon(x) * jnp.abs(fun)
        )
        confirmed = same & (memory.anchor_value < jnp.inf) & ~stale
        rebuilt = memory._replace(
            vertices=_simplex(problem, x, edges), stale=jnp.array(True), anchor=x, anchor_value=fun
        )
        plateau = ~memory.varied & ((fun > 0) | (problem.fun is not None))
        after = state.moved(x, fun, state.grad).counted(count, 0)
        return after.replace(
            memory=select(collapsed, rebuilt, memory),
            error=jnp.where(confirmed & ~plateau, width, jnp.inf),
            status=first_that_holds((collapsed & confirmed & plateau, Status.STALLED)),
            step_size=width,
        )


def _simplex(problem: Problem, x: Array, edges: Array) -> Array:
    lower, upper = problem.box(x)
    moved = problem.clip(
        x + jnp.where((upper - x < edges) & (upper - x < x - lower), -edges, edges)
    )
    return jnp.where(jnp.eye(x.size + 1, x.size, -1, dtype=bool), moved[None, :], x[None, :])


def _move(problem: Problem, memory: SimplexMemory) -> tuple[SimplexMemory, Array]:
    """Reflect the worst vertex, then expand or contract; if all fails, shrink towards the best."""
    vertices, values = memory.vertices, memory.values
    n, worst = max(vertices.shape[1], 2), values.size - 1 - jnp.argmax(values[::-1])
    others = jnp.arange(values.size) != worst
    centre = jnp.sum(jnp.where(others[:, None], vertices, 0), axis=0) / vertices.shape[1]

    def probe(coefficient: Array | float) -> tuple[Array, Array]:
        x = problem.clip(centre + coefficient * (centre - take(vertices, worst)))
        return x, value_or_worst(problem, x)

    reflected = probe(1.0)
    expands, plain = (
        reflected[1] < jnp.min(values),
        reflected[1] < jnp.max(jnp.where(others, values, -jnp.inf)),
    )
    contraction = jnp.where(reflected[1] < jnp.max(values), 1, -1).astype(centre.dtype) * (
        0.75 - 0.5 / n
    )
    again = expands | ~plain
    second = lax.cond(
        again, lambda: probe(jnp.where(expands, 1 + 2 / n, contraction)), lambda: reflected
    )
    x, value = select(second[1] < reflected[1], second, reflected)
    best = take(vertices, jnp.argmin(values))[None, :]
    shrunk = memory._replace(vertices=best + (1 - 1 / n) * (vertices - best), stale=jnp.array(True))
    replaced = memory._replace(vertices=put(vertices, worst, x), values=put(values, worst, value))
    improved = plain | ((second[1] <= reflected[1]) & (second[1] < jnp.max(values)))
    return select(improved, replaced, shrunk), 1 + again.astype(jnp.int32)
