"""The method of moving asymptotes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...aliases import Scalar
from ...core.convergence import kkt
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import ending
from ...curvature import Diagonal, SecantDiagonal, axis_curvatures
from ...inputs.options import require, require_fraction, require_positive
from ...linalg.basics import divide, epsilon, largest, matmul, select
from ...tracing.record import static
from .local import Linear, Scales, natural_scales
from .restoration import ConstrainedSolver
from .separable import Separable, maximise_dual

# Idle steps before a stall. A refusal makes a model up to ten times more convex, so it takes many.
_PATIENCE = 30


class MMAMemory(NamedTuple):
    """`spans` are the distances to the asymptotes, and `convexity` each function's ρ.

    `bends` holds each function's second derivatives along the axes, with a `curvature`.
    """

    here: Linear
    scales: Scales
    spans: Array
    last_move: Array
    convexity: Array
    multipliers: Array
    trial: Array
    expected: Array
    leverage: Array
    least_error: Array
    idle: Array
    bends: Array | None


class MMA(ConstrainedSolver):
    """Svanberg's moving asymptotes, for many bounded variables and few inequalities.

    Each function is replaced by a separable convex one, and that problem is solved by its dual. A
    step stands only if the models overestimated the functions; if not they are made more convex.
    Its memory is linear in the variables. Its rate is linear, so its default `tol` is 1e-7.

    Attributes:
        initial_span: The first distance to the asymptotes, in multiples of the variables' sizes.
        shrink, grow: What a distance is multiplied by when its variable turns back, or keeps going.
        conlin: Fix the asymptotes at zero and infinity. This is Fleury and Braibant's ConLin, which
            needs positive lower bounds.
        curvature: `jo.curvature.Diagonal()` gives each model its function's second derivative along
            every axis, unless that is below what the asymptotes imply. `SecantDiagonal()` estimates
            it from the last step. Use them when the functions are nearly separable.

    References:
        Svanberg (1987), The method of moving asymptotes, Int. J. Numer. Methods Eng. 24.
    """

    initial_span: Scalar = 0.5
    shrink: Scalar = 0.7
    grow: Scalar = 1.2
    conlin: bool = static(default=False)
    curvature: Diagonal | SecantDiagonal | None = None

    handles = frozenset({"bounds", "ineq", "multipliers"})
    budget = 10_000

    def __post_init__(self) -> None:
        require_positive(self, "initial_span")
        require_fraction(self, "shrink")
        require(self, "at least 1", lambda value: value >= 1, "grow")
        if not isinstance(self.curvature, Diagonal | SecantDiagonal | None):
            raise TypeError(
                "MMA's models are separable, so `curvature` must be jo.curvature.Diagonal(),"
                f" SecantDiagonal() or None, not {self.curvature!r}."
            )

    @property
    def order(self) -> int:
        return 2 if isinstance(self.curvature, Diagonal) else 1

    @property
    def exact_error(self) -> bool:
        return True

    def tolerance(self, x: Array) -> float:
        return super().tolerance(x) ** 0.875

    def begin(self, problem: Problem, state: State, attempt: Array) -> State:
        if self.conlin and not problem.bounded:
            raise ValueError(
                "MMA(conlin=True) divides by the variables: give positive lower `bounds`."
            )
        here, x = Linear.blank(problem, state.x), state.x
        each = jnp.zeros(here.values.size + 1, x.dtype)
        memory = MMAMemory(
            here,
            Scales.blank(here),
            0 * x + self.initial_span,
            0 * x,
            each + 0.01,
            state.ineq,
            x,
            each,
            here.fun,
            state.error,
            jnp.int32(0),
            None if self.curvature is None else _stack(here.grad, here.jacobian),
        )
        return state.replace(memory=memory)

    def advance(self, problem: Problem, state: State) -> State:
        old, fresh, eps = state.memory, state.fresh, epsilon(state.x)
        sample = Linear.at(problem, old.trial)
        units = _stack(old.scales.fun, old.scales.rows)
        noise = (
            10
            * eps
            * (
                jnp.abs(_stack(sample.fun, sample.values))
                + matmul(jnp.abs(_stack(sample.grad, sample.jacobian)), jnp.abs(sample.x))
            )
        )
        excess = _stack(sample.fun, sample.values) - old.expected
        move = sample.x - old.here.x
        wrong = (excess > noise) & _stack(jnp.array(True), sample.values > 0)
        accepted = fresh | (sample.is_finite & ~jnp.any(wrong))
        needed = 1.1 * (
            old.convexity + jnp.nan_to_num(divide(excess, units * old.leverage), nan=jnp.inf)
        )
        firmer = jnp.where(
            wrong | ~sample.is_finite,
            jnp.minimum(jnp.abs(needed), 10 * old.convexity),
            old.convexity,
        )
        # The curvature that the step met sets ρ for the next one.
        change = _stack(sample.grad - old.here.grad, sample.jacobian - old.here.jacobian)
        unforeseen = change if old.bends is None else change - old.bends * move[None, :]
        met = jnp.maximum(
            divide(matmul(unforeseen, move) / 2, units * old.leverage),
            jnp.maximum(old.convexity / 10, eps**0.5),
        )
        convexity = jnp.where(fresh, old.convexity, jnp.where(accepted, met, firmer))

        here = select(accepted, sample, old.here)
        turn = move * old.last_move
        spans = jnp.clip(
            old.spans * jnp.where(turn < 0, self.shrink, jnp.where(turn > 0, self.grow, 1)),
            1e-2,
            1e2,
        )
        spans, last_move = select(accepted & ~fresh, (spans, move), (old.spans, old.last_move))
        scales = select(
            accepted, natural_scales(problem, state, here, 0 * here.x, old.scales), old.scales
        )
        bends = old.bends
        if isinstance(self.curvature, Diagonal):
            bends = lax.cond(accepted, lambda: _second_derivatives(problem, here.x), lambda: bends)
        elif bends is not None:
            known = accepted & ~fresh & (jnp.abs(move) > eps**0.5 * scales.x)
            bends = jnp.where(known[None, :], divide(change, move[None, :]), bends)
        model, units = (
            self._model(problem, here, scales, spans, convexity, bends),
            _stack(scales.fun, scales.rows),
        )
        weights = maximise_dual(model, old.multipliers * scales.rows / scales.fun)
        step, multipliers = (
            model.minimiser(weights),
            weights * scales.fun / scales.rows,
        )
        leverage = jnp.sum(
            _stiffness(model.up, model.down)
            * (step / (1 - step * model.up) - step / (1 + step * model.down))
        )

        after = (
            state.moved(here.x, here.fun, here.slope(multipliers))
            .counted()
            .replace(step_size=largest(step))
        )
        after = kkt.rate(
            problem,
            after,
            here.values,
            multipliers,
            kkt.probed_magnitudes(problem, after, here.grad, multipliers),
        )
        improving = (after.error < 0.99 * old.least_error) | (
            accepted & (largest(move / scales.x) > eps**0.375)
        )
        idle = jnp.where(improving, 0, old.idle + 1)
        stuck = idle > _PATIENCE
        status = ending(sample.is_finite, fresh, stuck)
        expected = _stack(here.fun, here.values) + units * model.change(step)
        trial = problem.landing(here.x, step, scales.x)
        memory = MMAMemory(
            here,
            scales,
            spans,
            last_move,
            convexity,
            multipliers,
            trial,
            expected,
            leverage,
            jnp.minimum(after.error, old.least_error),
            idle,
            bends,
        )
        return after.replace(status=status, memory=memory)

    def _model(
        self,
        problem: Problem,
        here: Linear,
        scales: Scales,
        spans: Array,
        convexity: Array,
        bends: Array | None,
    ) -> Separable:
        units = _stack(scales.fun, scales.rows)
        slopes = _stack(here.grad, here.jacobian) * scales.x[None, :] / units[:, None]
        up, down = (0 * spans, scales.x / here.x) if self.conlin else (1 / spans, 1 / spans)
        extra = convexity[:, None] * _stiffness(up, down)[None, :]
        rising, falling = jnp.maximum(slopes, 0), jnp.maximum(-slopes, 0)
        if bends is not None:
            # A model's second derivative is 2(p·up + q·down), and its slope p − q.
            wanted = bends * scales.x[None, :] ** 2 / (2 * units[:, None])
            missing = wanted - rising * up[None, :] - falling * down[None, :]
            extra = extra + jnp.maximum(missing, 0) * _stiffness(up, down)[None, :]
        below, above = ((side - here.x) / scales.x for side in problem.box(here.x))
        box = jnp.maximum(below, -0.9 / down), jnp.minimum(above, 0.9 / jnp.maximum(up, down / 10))
        values = _stack(0 * here.fun, here.values) / units
        return Separable(values, rising + extra, falling + extra, up, down, *box)


def _second_derivatives(problem: Problem, x: Array) -> Array:
    return axis_curvatures(problem, lambda v: _stack(problem.value(v), problem.stacked(v)), x).T


def _stack(first: Array, rest: Array) -> Array:
    return jnp.concatenate([first[None], rest])


def _stiffness(up: Array, down: Array) -> Array:
    """The p and q that add about s² to a model."""
    return 1 / (up + down)
