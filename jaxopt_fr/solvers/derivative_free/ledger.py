"""Evaluate a function point by point, with a count, a limit and a record of the best."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...aliases import Scalar
from ...core.problem import Problem
from ...core.solver import Solver, State
from ...core.status import Status, first_that_holds
from ...inputs.options import require
from ...linalg.basics import epsilon, select, take, tiny

# The count is an int32, and this is the largest power of two that one holds.
_NO_LIMIT = 2**30


def rounding_noise(fun: Array) -> Array:
    """What rounding hides in a difference of two values: two units in the last place of each."""
    return 4 * epsilon(fun) * jnp.abs(fun) + tiny(fun)


class Ledger(NamedTuple):
    """The best point so far, the number of evaluations made, and the most that are allowed."""

    x: Array
    fun: Array
    nfev: Array
    limit: Array

    @classmethod
    def of(cls, state: State, limit: int | Array | None = None) -> "Ledger":
        most = jnp.minimum(jnp.asarray(_NO_LIMIT if limit is None else limit, float), _NO_LIMIT)
        return cls(state.x, state.fun, state.nfev, most.astype(jnp.int32))

    @property
    def spent(self) -> Array:
        """Whether no more may be made. None follows a start that failed."""
        return (self.nfev >= self.limit) | ((self.nfev > 0) & (self.fun == jnp.inf))

    def open_if(self, condition: Array) -> "Ledger":
        """Under `vmap` every branch runs, and those that are not taken must evaluate nothing."""
        return self._replace(limit=jnp.where(condition, self.limit, 0))

    def entered(self, x: Array, value: Array) -> "Ledger":
        x, fun = select(value < self.fun, (x, value), (self.x, self.fun))
        return Ledger(x, fun, self.nfev + 1, self.limit)


def evaluate(
    problem: Problem,
    ledger: Ledger,
    points: Array,
    wanted: Array | bool = True,
    enough: Scalar = -jnp.inf,
) -> tuple[Ledger, Array]:
    """Evaluate the `wanted` rows in turn, within the bounds, until one is below `enough`.

    A point where f is not finite gets ∞, and one that was not evaluated gets NaN. A repeated row
    costs one evaluation, and the best point so far none.
    """
    usable = jnp.all(jnp.isfinite(points), axis=1)
    points = jnp.where(usable[:, None], jax.vmap(problem.clip)(points), ledger.x[None, :])
    known = jnp.all(points == ledger.x[None, :], axis=1) & (ledger.nfev > 0)
    values = jnp.where(usable, jnp.where(known, ledger.fun, jnp.nan), jnp.inf)

    def pending(carry: tuple[Ledger, Array]) -> Array:
        ledger, values = carry
        return jnp.any(wanted & jnp.isnan(values)) & ~ledger.spent & ~jnp.any(values < enough)

    def one(carry: tuple[Ledger, Array]) -> tuple[Ledger, Array]:
        ledger, values = carry
        x = take(points, jnp.argmax(wanted & jnp.isnan(values)))
        # XLA would lift a lone point's call out of the loop, and make it even when it is not
        # wanted. A member of a batch that only waits repeats its best, which a black box recalls.
        value = problem.value(jnp.where(pending(carry), x, ledger.x))
        value = jnp.where(jnp.isfinite(value), value, jnp.inf)
        same = jnp.all(points == x[None, :], axis=1)
        return ledger.entered(x, value), jnp.where(same, value, values)

    return lax.while_loop(pending, one, (ledger, values))


class CountingSolver(Solver):
    """A solver that needs only values, and makes every evaluation through a `Ledger`."""

    max_evaluations: int | Array | None = dataclasses.field(default=None, kw_only=True)

    handles = frozenset({"bounds"})
    estimates_gradient = True

    def __post_init__(self) -> None:
        require(self, "a whole number, at least 1", _is_count, "max_evaluations")

    @property
    def order(self) -> int:
        return 0

    def ledger(self, state: State) -> Ledger:
        return Ledger.of(state, self.max_evaluations)

    def booked(self, state: State, ledger: Ledger, iterated: Array | bool) -> State:
        """The state at the ledger's best point, with its count, and ended if that is the limit."""
        after = state.moved(ledger.x, ledger.fun, state.grad)
        after = after.counted(ledger.nfev - state.nfev, 0, iterated=iterated)
        spent = after.nfev >= self.ledger(state).limit
        return after.replace(status=first_that_holds((spent, Status.MAX_ITER)))


def _is_count(value: Array) -> Array:
    return (value >= 1) & (value // 1 == value)
