"""Simulated annealing and the genetic algorithm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...aliases import Scalar
from ...core.problem import Problem
from ...core.solver import State
from ...inputs.options import (
    read_key,
    require,
    require_count,
    require_fraction,
    require_positive,
)
from ...linalg.basics import divide, epsilon, largest, put, select, take
from ...tracing.record import static
from .global_search import GlobalSearch, search_region
from .nelder_mead import value_or_worst

# The share of an annealing's moves that span the whole region.
_LEAP_SHARE = 0.2


def _sample(problem: Problem, x: Array, key: Array, count: int) -> tuple[Array, Array]:
    """The start, then uniform points; and their values."""
    low, high = search_region(problem, x)
    points = (
        low[None, :] + jax.random.uniform(key, (count, x.size), x.dtype) * (high - low)[None, :]
    )
    points = jax.vmap(problem.clip)(put(points, 0, x))
    return points, _values(problem, points)


def _values(problem: Problem, points: Array) -> Array:
    # A callback may not know how to batch, so a function without derivatives is mapped in turn.
    mapped = (
        jax.vmap if problem.modes.first else lambda function: lambda rows: lax.map(function, rows)
    )
    return mapped(lambda x: value_or_worst(problem, x))(points)


def _value_range(values: Array) -> Array:
    value_range = jnp.nanmedian(jnp.where(values < jnp.inf, values, jnp.nan)) - jnp.min(values)
    return jnp.where(value_range > 0, value_range, 1)


class Chain(NamedTuple):
    """The wandering point, the width of each variable's moves, and the temperature."""

    x: Array
    fun: Array
    widths: Array
    temperature: Array


class SimulatedAnnealing(GlobalSearch):
    """Simulated annealing, to look for the global minimum of a function with many local ones.

    It moves one variable at a time, and accepts a rise Δ with probability exp(−Δ/T). An iteration
    is one stage at a fixed T. It searches within the bounds, or else around the start. Success
    means that the polish converged: to a local minimum, perhaps not the best. Without a polish it
    only means that the moves have frozen.

    Attributes:
        key: The PRNG key or seed.
        polish: True ends with the default local solver, or `NelderMead` for a black box or a
            function with no derivative. False does not. Any solver with bounds can be given.
        temperature: The first T; by default the spread of f over the region.
        cooling: What T is multiplied by after each stage.
        sweeps: How many times a stage moves each variable.

    References:
        Corana, Marchesi, Martini and Ridella, "Minimizing multimodal functions of continuous
        variables with the simulated annealing algorithm", ACM Trans. Math. Softw. 13 (1987).
    """

    temperature: Scalar | None = None
    cooling: Scalar = 0.9
    sweeps: int = static(default=40)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "temperature")
        require_fraction(self, "cooling")
        require_count(self, "sweeps")

    def init(self, problem: Problem, x: Array) -> State:
        low, high = search_region(problem, x)
        values = _sample(problem, x, read_key(self.key), 32 if self.temperature is None else 1)[1]
        heat = (
            _value_range(values)
            if self.temperature is None
            else jnp.asarray(self.temperature, x.dtype)
        )
        return State.at(
            x, Chain(x, values[0], (high - low) / 2, heat), step_size=values.size + 0 * heat
        )

    def step(self, problem: Problem, state: State) -> State:
        chain, n = state.memory, state.x.size
        low, high = search_region(problem, state.origin.x)
        draws = jax.random.uniform(self.keys(state, 1)[0], (self.sweeps * n, 3), low.dtype)
        lower, upper = problem.box(low)

        def move(k: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            (x, fun), best, accepted = carry
            (offset, leap, chance), chosen = take(draws, k), jnp.arange(n) == k % n
            # A few moves span the whole region, so that a frozen variable can still change valley.
            moved = x + (2 * offset - 1) * jnp.where(leap < _LEAP_SHARE, high - low, chain.widths)
            trial = jnp.where(chosen, jnp.clip(moved, lower, upper), x)
            value = value_or_worst(problem, trial)
            taken = (value - fun < -chain.temperature * jnp.log(chance)) & jnp.any(trial != x)
            best = select(value < best[1], (trial, value), best)
            return (
                select(taken, (trial, value), (x, fun)),
                best,
                accepted + (chosen & taken & (leap >= _LEAP_SHARE)),
            )

        count = jnp.where(state.fresh, 0, len(draws)).astype(jnp.int32)
        start = (
            chain[:2],
            (state.x, jnp.where(state.fresh, chain.fun, state.fun)),
            jnp.zeros(n, jnp.int32),
        )
        (x, fun), (best, least), accepted = lax.fori_loop(jnp.int32(0), count, move, start)
        # Corana's rule keeps about half of each variable's moves accepted.
        share = accepted.astype(low.dtype) / ((1 - _LEAP_SHARE) * self.sweeps)
        widths = jnp.minimum(
            chain.widths * 3 ** (2 * share - 0.9), jnp.maximum(high - low, jnp.abs(x))
        )
        chain = select(state.fresh, chain, Chain(x, fun, widths, chain.temperature * self.cooling))
        # A variable without effect never freezes, but the temperature runs out.
        cold = chain.temperature <= epsilon(low) * (
            jnp.abs(least) + epsilon(low) * jnp.abs(state.origin.fun)
        )
        error = jnp.where(
            cold,
            0,
            largest(
                divide(chain.widths, jnp.minimum(high - low, jnp.abs(best) + (high - low) / 10))
            ),
        )
        after = state.moved(best, least, state.grad).counted(
            jnp.where(state.fresh, state.step_size, count), 0
        )
        return after.replace(memory=chain, error=error, step_size=chain.temperature)


class Population(NamedTuple):
    members: Array
    values: Array
    first_range: Array


class GeneticAlgorithm(GlobalSearch):
    """A genetic algorithm, to look for the global minimum of a function with many local ones.

    An iteration is a generation. Each member mates with the winner of a tournament, by swapping or
    blending genes; the child mutates, and replaces that member if it is fitter. Success means that
    the polish converged: to a local minimum, perhaps not the best. Without a polish it only means
    that the values of the population agree.

    Attributes:
        key, polish: As in `SimulatedAnnealing`.
        population: The number of members; by default 20 for each variable, from 40 to 400.
        mutation: The probability that a child has one gene moved at random.
    """

    population: int | None = static(default=None)
    mutation: Scalar = 0.3

    budget = 5000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self, "population")
        require(self, "at least 4", lambda value: value >= 4, "population")
        require(self, "from 0 to 1", lambda value: (value >= 0) & (value <= 1), "mutation")

    def init(self, problem: Problem, x: Array) -> State:
        members, values = _sample(
            problem, x, read_key(self.key), self.population or min(max(20 * x.size, 40), 400)
        )
        return State.at(x, Population(members, values, _value_range(values)))

    def step(self, problem: Problem, state: State) -> State:
        members, values, first_range = state.memory
        (size, n), keys, (low, high) = (
            members.shape,
            self.keys(state, 2),
            search_region(problem, state.origin.x),
        )
        picks = (jax.random.uniform(keys[0], (size, 4), low.dtype) * size).astype(jnp.int32)

        def breed(parent: Array, picks: Array, draws: Array) -> Array:
            (kind, blend, mutates, gene, jump, scale), genes = draws[:6], draws[6:]
            mate = members[jnp.where(values[picks[0]] < values[picks[1]], picks[0], picks[1])]
            blended = (
                parent + blend * (mate - parent) + 0.7 * (members[picks[2]] - members[picks[3]])
            )
            child = jnp.where(kind < 0.5, jnp.where(genes < 0.3, mate, parent), blended)
            mutated = (mutates < self.mutation) & (jnp.arange(n) == (gene * n).astype(jnp.int32))
            return problem.clip(
                jnp.where(mutated, child + (2 * jump - 1) * (high - low) * 100**-scale, child)
            )

        def generation() -> tuple[Array, Array]:
            children = jax.vmap(breed)(
                members, picks, jax.random.uniform(keys[1], (size, 6 + n), low.dtype)
            )
            fitness = _values(problem, children)
            return jnp.where((fitness <= values)[:, None], children, members), jnp.minimum(
                fitness, values
            )

        members, values = lax.cond(state.fresh, lambda: (members, values), generation)
        best = jnp.where(state.fresh, 0, jnp.argmin(values))
        gap = jnp.maximum(
            jnp.max(values) - jnp.min(values) - 8 * epsilon(low) * jnp.abs(jnp.min(values)), 0
        )
        error = jnp.sqrt(
            divide(gap, jnp.minimum(first_range, jnp.abs(jnp.min(values)) + first_range / 1000))
        )
        after = state.moved(members[best], values[best], state.grad).counted(size, 0)
        return after.replace(
            memory=Population(members, values, first_range), error=error, step_size=gap
        )
