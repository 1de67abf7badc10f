"""The interior-point method for convex programs, on their homogeneous self-dual embedding.

It takes Mehrotra's predictor and corrector steps with Nesterov–Todd scaling. The embedding makes an
infeasible or unbounded program end in a certificate, as τ vanishes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...aliases import Scalar
from ...core.convergence.accuracy import default_tolerance
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import Status, first_that_holds
from ...linalg.basics import all_finite, dot, epsilon, matmul, select
from .cone_program import (
    ConeProgram,
    ConvexSolver,
    primal_error,
    program_of,
    proves_infeasible,
    proves_unbounded,
)
from .newton_system import Scaling, factor

# A healthy step gains a digit or two, so this many without a tenth of progress is a stall.
_PATIENCE = 12
# A step stops at this share of the way to the boundary, the usual value with Mehrotra's corrector.
_TO_BOUNDARY = 0.99
# A floor under Mehrotra's centring (1 − step)³, which keeps the last iterates off the boundary.
_LEAST_CENTRING = 1e-4
# A cone whose duals are below this share of its slacks is not active.
_LOOSE = 1e-3


class Embedded(NamedTuple):
    """A point or a step. The program's own solution is (x, s, z) / τ."""

    x: Array
    s: Array
    z: Array
    tau: Array
    kappa: Array


class EmbeddingMemory(NamedTuple):
    """Once a `ray` of endless descent is known, what is left is to find a feasible point."""

    point: Embedded
    ray: Array
    idle: Array


class Homogeneous(ConvexSolver):
    """`initial_barrier` is each product of a slack and its dual at the start, in scaled units."""

    initial_barrier: Scalar = 1.0

    budget = 200

    def _centre(self, program: ConeProgram) -> Embedded:
        barrier = jnp.asarray(self.initial_barrier, program.q.dtype)
        inside = jnp.sqrt(barrier) * program.identity
        return Embedded(0 * program.q, inside, inside, jnp.ones_like(barrier), barrier)

    def tolerance(self, x: Array) -> float:
        """1e-10 in float64. The error in x can be as large as the square root of the gap."""
        return default_tolerance(x) ** 1.25

    def init(self, problem: Problem, x: Array) -> State:
        program = program_of(problem)
        return State.at(
            x, EmbeddingMemory(self._centre(program), 0 * x, jnp.int32(0)), ineq=0 * program.b
        )

    def step(self, problem: Problem, state: State) -> State:
        whole, (point, ray, idle) = program_of(problem), state.memory
        probing = jnp.any(ray != 0)
        program = whole.replace(q=jnp.where(probing, 0, whole.q))
        moved = _advance(program, point)
        broken = ~all_finite(*moved)
        x, s, z, tau, _ = point = select(broken, point, moved)
        image = matmul(program.A, x) + s
        solution, misses = x / tau, image / tau - program.b
        rated = self.rated(program, state, solution, z / tau, misses)
        feasible = probing & (primal_error(program, solution, misses) <= default_tolerance(x))
        better = (rated.error < state.error) | state.fresh | feasible
        best = select(better, rated, state).counted()

        idle = jnp.where(
            rated.error < 0.9 * state.error, 0, idle + (tau > point.kappa).astype(idle.dtype)
        )
        stuck = (
            broken
            | (idle > jnp.where(best.settled, 2, _PATIENCE))
            | (tau < epsilon(tau) * point.kappa)
        )
        strict = default_tolerance(x) ** jnp.where(stuck, 0.75, 1.125).astype(x.dtype)
        infeasible = proves_infeasible(program, z, strict) & ~best.settled
        unbounded = proves_unbounded(program, x, image, strict) & ~infeasible & ~best.settled
        status = first_that_holds(
            (infeasible, Status.INFEASIBLE),
            (feasible | (probing & best.settled), Status.UNBOUNDED),
            (stuck & ~unbounded, Status.STALLED),
        )
        memory = select(
            unbounded,
            EmbeddingMemory(self._centre(program), x, 0 * idle),
            EmbeddingMemory(point, ray, idle),
        )
        return best.replace(
            status=status,
            memory=memory,
            grad=memory.ray,
            ineq=jnp.where(infeasible, z, best.ineq),
            error=jnp.where(unbounded | (status == Status.UNBOUNDED), jnp.inf, best.error),
        )


class _Stage(NamedTuple):
    """What one solve of an iteration hands to the next. All duals are scaled.

    `unit` is the part of (x, z) that is proportional to the change in τ. The bends are the
    second-order terms of the complementarity along `step`.
    """

    unit: tuple[Array, Array]
    centring: Array
    bend: Array
    kappa_bend: Array
    step: Embedded
    length: Array


def _advance(program: ConeProgram, point: Embedded) -> Embedded:
    x, s, z, tau, kappa = point
    linear, conic = program.linear_rows, ~program.is_equality
    scaling = Scaling.between(program, s, z)
    centre, b = scaling.centre, scaling.apply(program, program.b)
    curved, solve = matmul(program.P, x) / tau, factor(program, scaling)
    dual_residual = (curved + program.q) * tau + matmul(z, program.A)
    primal_residual = matmul(program.A, x) + s - program.b * tau
    gap_residual = kappa + dot(program.q + curved, x) + dot(program.b, z)
    mean = (dot(s, z) + tau * kappa) / (1 + float(program.identity.sum()))
    loose = program.evened(jnp.abs(z)) < _LOOSE * program.evened(jnp.abs(s))

    def product(u: Array, v: Array) -> Array:
        return program.by_cone((u * v)[:linear], lambda cone, *parts: cone._product(*parts), u, v)

    def fastest_fall(change: Array) -> Array:
        rates = jnp.where(conic, -change / centre, 0)[:linear]
        return jnp.max(
            program.by_cone(rates, lambda cone, *parts: cone._fastest_fall(*parts), centre, change),
            initial=0.0,
        )

    def gap_change(dx: Array, dz: Array) -> Array:
        return dot(program.q + 2 * curved, dx) + dot(b, dz)

    def stage(number: Array, last: _Stage) -> _Stage:
        """The unit; the predictor, which aims at zero; the corrector, which aims where that allows.

        They share one solve, so that it is compiled once.
        """
        first, share = number == 0, 1 - last.centring
        target = last.centring * mean * program.identity - last.bend
        centring_term = program.by_cone(
            (target / centre)[:linear], lambda cone, *parts: cone._quotient(*parts), centre, target
        )
        centring_term = jnp.where(conic, centring_term - centre, 0)
        kappa_term = (last.centring * mean - last.kappa_bend) / tau - kappa
        dx, dz = solve(
            jnp.where(first, -program.q, -share * dual_residual),
            jnp.where(first, b, -share * scaling.apply(program, primal_residual) - centring_term),
        )
        unit = select(first, (dx, dz), last.unit)
        pivot = gap_change(*unit) - dot(curved, x) / tau - kappa / tau
        dtau = -(share * gap_residual + kappa_term + gap_change(dx, dz)) / pivot
        dx, dz, dkappa = dx + dtau * unit[0], dz + dtau * unit[1], kappa_term - kappa / tau * dtau
        ds = jnp.where(conic, program.b * dtau - matmul(program.A, dx) - share * primal_residual, 0)
        if program.is_sparse:
            # What the ridge leaves unsolved would swamp a small slack: it goes to the residual.
            centred = scaling.apply(program, jnp.where(conic, centring_term - dz, 0), inverse=True)
            ds = jnp.where(loose, ds, centred) if program.blocks else centred
        scaled = scaling.apply(program, ds)
        fall = jnp.max(
            jnp.stack([fastest_fall(scaled), fastest_fall(dz), -dtau / tau, -dkappa / kappa])
        )
        centring = jnp.maximum((1 - 1 / jnp.maximum(fall, 1)) ** 3, _LEAST_CENTRING)
        aims = select(first, last[1:4], (centring, product(scaled, dz), dtau * dkappa))
        step = Embedded(dx, ds, dz, dtau, dkappa)
        return _Stage(
            unit, aims[0], aims[1], aims[2], step, 1 / jnp.maximum(fall / _TO_BOUNDARY, 1)
        )

    last = lax.fori_loop(0, 3, stage, _Stage((x, z), 0 * tau, 0 * s, 0 * tau, point, tau))
    step = last.step._replace(z=scaling.apply(program, last.step.z, transpose=True))
    return jax.tree.map(lambda value, change: value + last.length * change, point, step)
