"""Powell's trust region on quadratic interpolation, with bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...aliases import Scalar
from ...core.convergence.lengths import rounding
from ...core.problem import Problem
from ...inputs.options import require_count
from ...linalg.basics import (
    diagonal,
    diagonal_matrix,
    divide,
    dot,
    largest,
    matmul,
    norm,
    outer,
    put,
    restrict,
    select,
)
from ...linalg.dense import cholesky
from ...linalg.eigen import stiffnesses
from ...tracing.record import static
from ..subproblems.trust_region import more_sorensen, step_in_box
from .axes import Axes, lower_median
from .interpolation import Interpolation
from .ledger import Ledger, evaluate
from .local import LocalSearch, Progress

# Powell's constants. A step is poor or good by these shares of the predicted gain.
_POOR, _GOOD = 0.1, 0.7
# What the resolution is multiplied by, and below which share of it a step is not worth a value.
_REFINEMENT, _SHORT = 0.1, 0.5
# A radius within this many resolutions is rounded down to one.
_SNAP = 1.5
# A point is far beyond this many radii.
_FAR = 2.0
# The model is judged by this many steps in a row.
_RECENT = 3
# A model is suspect if its gradient is this many times that of the one with no memory.
_STALE = 10.0
# A Hessian this many times that of the model with no memory is left from a steeper place.
_OUTGROWN = 1e3
# A whole quadratic learns an ill-conditioned valley at once. Beyond ten variables it costs too much
# to renew, and Powell's 2n + 1 points do better.
_WHOLE_QUADRATIC = 66
# A point joins the others, and replaces none, if its novelty is at least this share of the most.
_POISED = 1e-3
# The units follow the curvatures only where they are this many times off, and by that at most.
_UNEVEN = 2.0


class Model(NamedTuple):
    """Lengths and the Hessian are in `units`. A slot without a point has the value ∞.

    Attributes:
        resolution, radius: Powell's ρ, which only falls, and the trust radius Δ ≥ ρ.
        poor: Whether the last step failed or was too short, so that the points may be to blame.
        exhausted: Whether, if they are not, this resolution has no more to give.
        errors: The model's latest errors.
        suspicions: For how many steps the Hessian has seemed a burden.
        age: The evaluations since the units were last revised.
    """

    points: Array
    values: Array
    hessian: Array
    units: Array
    resolution: Array
    radius: Array
    poor: Array
    exhausted: Array
    errors: Array
    suspicions: Array
    age: Array


class NEWUOA(LocalSearch):
    """Powell's NEWUOA, with bounds as in his BOBYQA: the first choice for a smooth f with no slope.

    It minimises, in a trust region, a quadratic that interpolates f and whose Hessian changes as
    little as it can. Points that fall behind are moved to where they tell most. The variables'
    units follow the model's curvatures. An iteration is one evaluation, and suits up to a few
    dozen variables. Success means that a Newton step from differences is within `tol`, so a kink
    or noise ends as `STALLED`: use `MADS` or `CMAES` there.

    Args:
        initial_size: The first steps, as a share of the variables' size or `scale`.
        points: The most points that are interpolated, from 2n + 1 to (n + 1)(n + 2)/2. It starts
            with 2n + 1, and by default grows to 66, a whole quadratic in ten variables.
        max_evaluations: The most values of f to ask for, the final test included.

    References:
        Powell (2006), The NEWUOA software for unconstrained optimization without derivatives.
        Powell (2009), The BOBYQA algorithm for bound constrained optimization without derivatives.

    Examples:
        >>> cost = jo.black_box(lambda x: (x[0] - 1) ** 2 + np.cosh(x[1] - x[0]), np.zeros(2))
        >>> found = jo.minimize(cost, np.zeros(2), solver=jo.solvers.NEWUOA(max_evaluations=100))
        >>> print(found.success, np.round(np.asarray(found.x), 5))
        True [1. 1.]
    """

    initial_size: Scalar = 0.3
    points: int | None = static(default=None)

    budget = 50_000

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count(self, "points")

    @property
    def max_variables(self) -> int:
        return 200

    def _slots(self, n: int) -> int:
        least, most = 2 * n + 1, (n + 1) * (n + 2) // 2
        if self.points is not None and not least <= self.points <= most:
            raise ValueError(
                f"NEWUOA: with {n} variables, `points` must be from {least} to {most}, not"
                f" {self.points}."
            )
        return self.points or min(max(least, _WHOLE_QUADRATIC), most)

    def begin(self, problem: Problem, x: Array, fun: Array, axes: Axes, earlier: Any) -> Model:
        spare, one = self._slots(x.size) - 2 * x.size - 1, jnp.ones_like(fun)
        points = jnp.concatenate([axes.points(x), jnp.tile(x[None, :], (spare + 1, 1))])
        values = jnp.where(jnp.tile(axes.steps > 0, 2), axes.values.ravel(), jnp.inf)
        values = jnp.concatenate([values, fun[None], jnp.full(spare, jnp.inf, x.dtype)])
        units, no, none = jnp.where(axes.steps > 0, axes.steps, 1), jnp.array(False), jnp.int32(0)
        errors = jnp.full(_RECENT, jnp.inf, x.dtype)
        hessian = diagonal_matrix(jnp.zeros_like(x))
        return Model(points, values, hessian, units, one, one, no, no, errors, none, none)

    def advance(self, problem: Problem, method: Model, ledger: Ledger) -> Progress:
        model, x, fun = method, ledger.x, ledger.fun
        (lower, upper), filled = problem.box(x), model.values < jnp.inf
        system = Interpolation.through((model.points - x[None, :]) / model.units[None, :], filled)
        rises = jnp.where(filled, model.values - fun, 0)
        gradient, model = _refit(system, rises, model)
        box = (lower - x) / model.units, (upper - x) / model.units
        free = problem.free(x, gradient)

        farthest, distance = jnp.argmax(system.distances), jnp.max(system.distances)
        repair = model.poor & (distance > _FAR * model.radius)
        model = select(model.poor & model.exhausted & ~repair, _refined(model), model)
        reach = jnp.maximum(jnp.minimum(distance / 10, model.radius / 2), model.resolution)
        step = jnp.where(
            repair,
            system.best_replacement(farthest, reach, box),
            _trust_step(gradient, model.hessian, box, free, model.radius),
        )
        trial = problem.landing(x, step, model.units)
        step = (trial - x) / model.units
        length, predicted = norm(step), -dot(step, gradient + matmul(model.hessian, step) / 2)
        short = ~repair & ~((length >= _SHORT * model.resolution) & (predicted > 0))
        ledger, (value,) = evaluate(problem, ledger, trial[None, :], ~short)

        ratio = jnp.where(short, -1, divide(fun - value, predicted))
        radius = jnp.where(
            ratio > _POOR,
            jnp.maximum(model.radius / 2, jnp.where(ratio > _GOOD, 2 * length, length)),
            jnp.where(short, _REFINEMENT * model.radius, jnp.minimum(length, model.radius) / 2),
        )
        radius = jnp.where(radius <= _SNAP * model.resolution, model.resolution, radius)
        at_floor = jnp.where(short, radius, model.radius) <= model.resolution
        tried = model._replace(
            radius=radius, poor=~(ratio > _POOR), exhausted=at_floor & ~(ratio > 0)
        )
        model = select(repair, model._replace(poor=jnp.array(False)), tried)

        slot = jnp.where(repair, farthest, _slot(system, model, step, value < fun))
        enters = ~short & (value < jnp.inf) & (length > 0)
        entered = model._replace(
            points=put(model.points, slot, trial),
            values=put(model.values, slot, value),
            errors=jnp.append(model.errors[1:], jnp.abs(fun - value - predicted)),
            age=model.age + 1,
        )
        model = select(enters, entered, model)
        # A repair that fails would only be tried again, so it too calls for shorter steps.
        finer = (short & _is_accurate(model, free)) | (repair & ~enters)
        model = select(finer, _refined(model), model)
        model = select(model.age >= 2 * x.size + 1, _rescaled(model, free), model)

        # Points that rounding merges in one variable can no longer be interpolated.
        widths = jnp.where(lower < upper, model.radius * model.units, 0)
        merged = jnp.any((lower < upper) & (widths < rounding(x)))
        variation = jnp.where(
            enters, jnp.maximum(largest(rises), jnp.abs(value - fun)), largest(rises)
        )
        return Progress(model, ledger, jnp.where(merged, 0, widths), variation)


def _refit(system: Interpolation, rises: Array, model: Model) -> tuple[Array, Model]:
    """Change the Hessian as little as the values allow, or forget it if it has become a burden."""
    gradient, change = system.fit(rises - system.bend(model.hessian))
    hessian, plain = model.hessian + change, system.fit(rises)
    suspect = largest(gradient) > _STALE * largest(plain[0])
    suspicions = jnp.where(suspect, model.suspicions + model.poor, 0)
    forget = (suspicions >= _RECENT) | ~(largest(hessian) <= _OUTGROWN * largest(plain[1]))
    gradient, hessian = select(forget, plain, (gradient, hessian))
    return gradient, model._replace(hessian=hessian, suspicions=jnp.where(forget, 0, suspicions))


def _trust_step(
    gradient: Array, hessian: Array, box: tuple[Array, Array], free: Array, radius: Array
) -> Array:
    # With a radius and coefficients of one, no scale of f overflows in the subproblem.
    size = jnp.maximum(largest(gradient), radius * largest(hessian))
    gradient, hessian = divide(gradient, size), divide(radius * hessian, size)

    def solve(free: Array, held: Array, left: Array) -> Array:
        slope = jnp.where(free, gradient + matmul(hessian, held), 0)
        return more_sorensen(restrict(hessian, free, 1.0), slope, left)

    def decrease(step: Array) -> Array:
        return -dot(step, gradient + matmul(hessian, step) / 2)

    below, above = box[0] / radius, box[1] / radius
    step = step_in_box(solve, decrease, (below, above), free, jnp.ones_like(radius))
    return jnp.where(step <= below, box[0], jnp.where(step >= above, box[1], radius * step))


def _slot(system: Interpolation, model: Model, step: Array, improved: Array) -> Array:
    """An empty slot if the new point adds to the others; or else the one best lost, likely far."""
    factors, novelty = system.exchanges(step)
    offsets = system.directions * system.distances[:, None] - jnp.where(improved, step, 0)[None, :]
    near = jnp.maximum(model.radius / 10, model.resolution)
    weights = jnp.maximum(jnp.sum((offsets / near) ** 2, axis=1), 1)
    scores = jnp.where(system.distances > 0, jnp.log(factors) + 3 * jnp.log(weights), -jnp.inf)
    empty = ~(model.values < jnp.inf)
    joins = jnp.any(empty) & ((novelty > _POISED) | ~jnp.any(scores > -jnp.inf))
    return jnp.where(joins, jnp.argmax(empty), jnp.argmax(scores))


def _is_accurate(model: Model, free: Array) -> Array:
    """Powell's test: the latest errors are below what the least curvature gains in half a step."""
    needed = 2 * jnp.max(model.errors) / (_SHORT * model.resolution) ** 2
    shifted = model.hessian - diagonal_matrix(jnp.full_like(model.units, needed))
    return jnp.all(diagonal(cholesky(restrict(shifted, free, 1.0))) > 0) & (needed < jnp.inf)


def _refined(model: Model) -> Model:
    return model._replace(
        resolution=_REFINEMENT * model.resolution,
        radius=model.resolution / 2,
        poor=jnp.array(False),
    )


def _rescaled(model: Model, free: Array) -> Model:
    """Move the units towards those in which the free variables have like curvatures."""
    stiffness = stiffnesses(model.hessian)
    curved = free & (stiffness > 0)
    wanted = jnp.where(curved, lower_median(stiffness, curved) / stiffness, 1)
    factors = jnp.clip(wanted / jnp.clip(wanted, 1 / _UNEVEN, _UNEVEN), 1 / _UNEVEN, _UNEVEN)
    return model._replace(
        units=model.units * factors,
        hessian=model.hessian * outer(factors, factors),
        age=jnp.int32(0),
    )
