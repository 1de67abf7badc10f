"""Methods that replace the constraints by a sequence of unconstrained problems."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...aliases import Scalar
from ...core.convergence import kkt
from ...core.convergence.accuracy import default_tolerance
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import Status, first_that_holds, is_one_of
from ...inputs.options import require, require_positive
from ...linalg.basics import all_finite, divide, dot, epsilon, largest, select
from ...linalg.krylov import conjugate_gradient
from .restoration import NestedConstrainedSolver

# Idle iterations before a stall. By default the penalty grows 1e8-fold in them, which is 1 / tol.
_PATIENCE = 8


class Weights(NamedTuple):
    """The scale of f and of each constraint at the start, and the state of the outer iteration.

    `multipliers` are those of the scaled problem. `progress` is the least error so far, which
    has stood for `idle` iterations.
    """

    fun: Array
    rows: Array
    multipliers: Array
    strength: Array
    miss: Array
    progress: Array
    idle: Array


class SequentialSolver(NestedConstrainedSolver):
    """Minimises f plus a `term` of the constraints, whose slopes then estimate the multipliers."""

    def first_strength(self) -> Scalar:
        return 10.0

    def term(self, weights: Weights, values: Array, equality: Array) -> tuple[Array, Array]:
        """What each scaled constraint adds to the scaled objective, and the slope of that."""
        raise TypeError(f"{type(self).__name__} must define term(weights, values, equality).")

    def tighten(self, weights: Weights, slopes: Array, miss: Array) -> Weights:
        """The weights of the next subproblem. `miss` measures how far the last one was off."""
        raise TypeError(f"{type(self).__name__} must define tighten(weights, slopes, miss).")

    def begin(self, problem: Problem, state: State, attempt: Array) -> State:
        multipliers, endless = jnp.concatenate([state.eq, state.ineq]), state.fun
        strength = self.first_strength() * 100 ** attempt.astype(endless.dtype)
        weights = Weights(
            jnp.ones_like(endless),
            jnp.ones_like(multipliers),
            multipliers,
            strength.astype(endless.dtype),
            endless,
            endless,
            jnp.int32(0),
        )
        return state.replace(memory=weights)

    def scales(self, problem: Problem, state: State) -> tuple[Array, Array]:
        size = jnp.where(
            state.x == 0, jnp.where(largest(state.x) > 0, largest(state.x), 1), jnp.abs(state.x)
        )
        size = jnp.maximum(size, 0.1) if problem.scale is None else jnp.ones_like(size)
        fun = dot(jnp.abs(state.grad), size)
        fun = jnp.where(fun > 0, fun, jnp.abs(state.fun))
        rows = kkt.constraint_scales(problem, state.x, size)
        rows = jnp.maximum(rows, jnp.abs(problem.stacked(state.x)))
        return jnp.where(fun > 0, fun, 1), jnp.where((rows > 0) & (rows < jnp.inf), rows, 1)

    def advance(self, problem: Problem, state: State) -> State:
        weights, equality = state.memory, jnp.asarray(problem.is_equality(state.x))

        def merit(x: Array) -> Array:
            terms, _ = self.term(weights, problem.stacked(x) / weights.rows, equality)
            return problem.value(x) + weights.fun * jnp.sum(terms)

        found = self.minimise(problem, state, merit, default_tolerance(state.x) ** 1.5)
        values = problem.stacked(found.x)
        slopes = jnp.where(state.fresh, 0, self.term(weights, values / weights.rows, equality)[1])
        after = _measured(
            problem, state.replace(x=found.x), values, slopes * weights.fun / weights.rows
        )
        misses = kkt.violations(problem, found.x, values)
        feasible = largest(misses) <= epsilon(misses) ** 0.5 * jnp.maximum(largest(found.x), 1)
        ran_off = is_one_of(found.status, Status.UNBOUNDED, Status.DIVERGED)

        slack = jnp.minimum(-values / weights.rows, slopes)
        miss = largest(jnp.where(misses != 0, misses / weights.rows, slack))
        # A barrier's slopes fall with its weight, even when x no longer follows.
        closer = (miss < weights.miss / 2) & ~after.settled & jnp.any(found.x != state.x)
        idle = jnp.where((after.error < 0.9 * weights.progress) | closer, 0, weights.idle + 1)
        tightened = self.tighten(weights, slopes, miss)._replace(
            miss=miss, progress=jnp.minimum(after.error, weights.progress), idle=idle
        )
        unit, rows = self.scales(problem, after)
        first = Weights(unit, rows, weights.multipliers * rows / unit, *weights[3:])
        # A subproblem with no minimum was too loose, so it is posed again from the same point.
        retry = ran_off & ~feasible
        firmer = weights._replace(strength=100 * weights.strength, idle=weights.idle + 1)
        weights = select(state.fresh, first, select(retry, firmer, tightened))
        status = first_that_holds(
            (state.fresh & ~all_finite(after.grad, values), Status.NON_FINITE),
            (ran_off & feasible, Status.UNBOUNDED),
            (
                (weights.idle > jnp.where(after.settled, 1, _PATIENCE))
                | (~state.fresh & ~self.restores),
                Status.STALLED,
            ),
        )
        after = select(retry | (state.settled & (after.error > state.error)), state, after).counted(
            found.nfev, found.njev
        )
        return after.replace(status=status, memory=weights, step_size=1 / weights.strength)


def _measured(problem: Problem, state: State, values: Array, multipliers: Array) -> State:
    """Rate a point, after correcting its multipliers, which a large penalty leaves noisy."""
    x, equality = state.x, problem.is_equality(state.x)
    grad = problem.value_and_grad(x)[1]
    magnitudes = kkt.probed_magnitudes(problem, state.replace(grad=grad), grad, 0 * multipliers)
    binding = (
        equality
        | (values > 0)
        | kkt.is_binding(-values, multipliers, magnitudes.constraint_scale, magnitudes)
    )
    rows = jnp.where(binding & (multipliers != 0), divide(1.0, magnitudes.constraint_scale), 0)
    multipliers = jnp.where(binding, multipliers, 0)
    slope = grad + problem.constraint_gradient(x, multipliers)
    columns = jnp.where(problem.free(x, slope), magnitudes.sizes**2, 0)
    push = problem.jacobian_product(problem.stacked, x)

    def normal(v: Array) -> Array:
        return rows * push(columns * v)

    found = conjugate_gradient(
        lambda v: normal(problem.constraint_gradient(x, rows * v)),
        -normal(slope),
        epsilon(x) ** 0.5,
        30,
    )
    multipliers = multipliers + jnp.where(all_finite(found.x), rows * found.x, 0)
    return kkt.measure(problem, state, jnp.where(equality | (multipliers > 0), multipliers, 0))


def quadratic_penalty(strength: Array, shifted: Array, equality: Array) -> tuple[Array, Array]:
    excess = jnp.where(equality | ~(shifted <= 0), shifted, 0)
    return strength * excess**2 / 2, strength * excess


class AugmentedLagrangian(SequentialSolver):
    """The method of multipliers, with Rockafellar's form for inequalities.

    It converges without an endless penalty. With `inner=LBFGS()` it stores no matrix, so it is the
    solver for large constrained problems.

    Attributes:
        inner: The solver of the subproblems; by default that of `minimize`.
        penalty: The first penalty, for f and constraints scaled to the start.
        growth: What the penalty is multiplied by when the violation falls too slowly.
    """

    penalty: Scalar = 100.0
    growth: Scalar = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "penalty")
        require(self, "at least 1", lambda value: value >= 1, "growth")

    def first_strength(self) -> Scalar:
        return self.penalty

    def term(self, weights: Weights, values: Array, equality: Array) -> tuple[Array, Array]:
        return quadratic_penalty(
            weights.strength, values + weights.multipliers / weights.strength, equality
        )

    def tighten(self, weights: Weights, slopes: Array, miss: Array) -> Weights:
        strength = weights.strength * jnp.where(miss > weights.miss / 10, self.growth, 1)
        return weights._replace(multipliers=slopes, strength=strength.astype(miss.dtype))


class Penalty(SequentialSolver):
    """The exterior quadratic penalty: minimises f + ‖violation‖²/ε as ε falls.

    It approaches the constraints from outside, and grows ill-conditioned: use it to teach, and
    `AugmentedLagrangian` to solve. Its default `tol` is 1e-7.

    Attributes:
        inner: The solver of the subproblems; by default that of `minimize`.
        epsilon: The first ε, in the user's units; by default one that suits the start.
        decrease: What ε is multiplied by. With 1 it stays fixed: the result is the penalised
            minimum, and is `STALLED` unless that happens to be feasible.
    """

    epsilon: Scalar | None = None
    decrease: Scalar = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "epsilon")
        require(self, "above 0 and at most 1", lambda value: (value > 0) & (value <= 1), "decrease")

    @property
    def handles(self) -> frozenset[str]:  # type: ignore[override]
        return super().handles - {"multipliers"}

    @property
    def restores(self) -> Array:
        return jnp.asarray(self.decrease < 1)

    def tolerance(self, x: Array) -> float:
        return default_tolerance(x) ** 0.875

    def first_strength(self) -> Scalar:
        return 100.0 if self.epsilon is None else 2 / self.epsilon

    def scales(self, problem: Problem, state: State) -> tuple[Array, Array]:
        return super().scales(problem, state) if self.epsilon is None else state.memory[:2]

    def term(self, weights: Weights, values: Array, equality: Array) -> tuple[Array, Array]:
        return quadratic_penalty(weights.strength, values, equality)

    def tighten(self, weights: Weights, slopes: Array, miss: Array) -> Weights:
        return weights._replace(strength=(weights.strength / self.decrease).astype(miss.dtype))
