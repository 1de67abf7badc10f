"""Trust regions on a dense quadratic model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...aliases import ArrayLike, Scalar
from ...core.convergence.lengths import offset_free_size
from ...core.problem import Problem
from ...core.solver import State
from ...curvature import QuasiNewton, Sample, initial_matrix
from ...inputs.options import require_instance, require_positive
from ...linalg.basics import divide, dot, largest, matmul, norm, outer, restrict, size_of
from ...linalg.eigen import stiffnesses
from ...radius import Lambda1, RadiusRule, Trial
from ...tracing.record import is_concrete, static
from ..subproblems.shaped_regions import ellipsoid_step, length_in, polytope_step
from ..subproblems.trust_region import more_sorensen, step_in_box
from .quadratic import QuadraticSolver
from .region import Proposal, propose_within_bounds

# Growth while steps stay inside the region would overflow. This much takes 20 halvings to undo.
_MOST_SLACK = 1e6


class Quadratic(NamedTuple):
    """A Hessian model, and the weights of the norm that shapes the region."""

    matrix: Array
    metric: Array


class Trust(QuadraticSolver):
    """A trust-region method on a dense quadratic model, with bounds.

    Each step minimises a quadratic model exactly within a ball, by the method of Moré and
    Sorensen. `Trust()` is the variant for when only gradients are cheap;
    give `minimize` a `scale` with it. With the exact Hessian it leaves saddle points.

    Attributes:
        curvature: The Hessian model, from `jo.curvature`.
        radius: The rule that resizes the region, from `jo.radius`.
        initial_radius: The first radius, in scaled variables.
        max_radius: The largest radius.
        initial_hessian: A number, diagonal or matrix that starts a quasi-Newton model, in the
            user's units. `Result.hessian` returns the last one.
        byrd_skip: Skip a quasi-Newton update when the trial raised f by more than half of what
            has been gained since the start.
        autoscale: Shape the region from the curvature, so that the steps do not depend on the
            units. The radii are then relative to a natural first step. A `scale` overrides it.
        norm: The shape of the region: 2 for a ball, `np.inf` for a box, which puts a move limit on
            each variable, or 1 for a diamond, whose steps move few variables at a time.
        norm_matrix: A positive definite M in the user's units, for the region sᵀMs ≤ radius².

    References:
        Moré and Sorensen, "Computing a trust region step", SIAM J. Sci. Stat. Comput. 4 (1983).
    """

    radius: RadiusRule = Lambda1()
    initial_radius: Scalar = 1.0
    max_radius: Scalar = float("inf")
    initial_hessian: Scalar | None = None
    byrd_skip: bool = static(default=False)
    autoscale: bool = static(default=False)
    norm: float = static(default=2)
    norm_matrix: ArrayLike = None

    handles = frozenset({"bounds"})

    def __post_init__(self) -> None:
        super().__post_init__()
        require_instance("radius", self.radius, RadiusRule, "jo.radius.Lambda1()")
        require_positive(self, "initial_radius", "max_radius")
        if np.ndim(self.norm) or self.norm not in (1, 2, np.inf):
            raise ValueError(
                f"Trust: `norm` must be 1, 2 or np.inf, not {self.norm!r}. Give a matrix as"
                " `norm_matrix`."
            )
        if self.norm_matrix is not None:
            _check_norm_matrix(self.norm_matrix, self.norm)

    @property
    def rule(self) -> RadiusRule:
        return self.radius

    def hessian(self, state: State) -> Array:
        return state.memory.model.matrix

    def blank_model(self, problem: Problem, x: Array) -> Quadratic:
        return Quadratic(initial_matrix(problem, x, self.initial_hessian), jnp.ones_like(x))

    def revise(self, problem: Problem, state: State, sample: Sample, accepted: Array) -> Quadratic:
        old, metric = state.memory.model
        matrix = super().revise(problem, state, sample, accepted)
        if self.byrd_skip and isinstance(self.curvature, QuasiNewton):
            wild = sample.fun - state.fun > (state.origin.fun - state.fun) / 2
            matrix = jnp.where(wild, old, matrix)
        if self.autoscale and problem.scale is None:
            natural = _natural_metric(problem, matrix, sample, state, metric)
            metric = jnp.where(accepted, natural, metric)
        return Quadratic(matrix, metric)

    def first_radius(self, problem: Problem, state: State, model: Quadratic) -> Array:
        return jnp.minimum(self.initial_radius, self.max_radius) * jnp.ones_like(state.fun)

    def resize(self, state: State, trial: Trial) -> Array:
        radius = state.step_size
        ceiling = jnp.minimum(self.max_radius, jnp.maximum(radius, _MOST_SLACK * trial.length))
        return jnp.minimum(self.radius.resize(radius, trial), ceiling)

    def propose(self, problem: Problem, state: State, model: Quadratic) -> Proposal:
        free = problem.free(state.x, state.grad)
        newton = self.newton(problem, state, model.matrix)
        grad = state.grad / model.metric
        matrix = model.matrix * outer(1 / model.metric, 1 / model.metric)
        whole = newton.step * model.metric

        def solve(moving: Array, held: Array, radius: Array) -> Array:
            free_gradient = jnp.where(moving, grad + matmul(matrix, held), 0)
            fits = newton.convex & (norm(whole) <= radius) & jnp.all(moving == free)
            return lax.cond(
                fits,
                lambda: whole,
                lambda: more_sorensen(restrict(matrix, moving), free_gradient, radius),
            )

        def decrease(step: Array) -> Array:
            return -dot(step, grad + matmul(matrix, step) / 2)

        if self.norm == 2 and self.norm_matrix is None:
            return propose_within_bounds(
                problem, state, model.metric, solve, decrease, newton.accuracy
            )
        radius, unit = state.step_size, 1 / model.metric
        below, above = ((side - state.x) / unit for side in problem.box(state.x))
        if self.norm_matrix is None:
            inscribed = radius / state.x.size**0.5 if self.norm == 1 else radius
            rival = step_in_box(solve, decrease, (below, above), free, inscribed)
            step = polytope_step(self.norm, matrix, grad, (below, above), radius, rival)
            length = length_in(self.norm, step)
        else:
            shape = _shape(problem, self.norm_matrix, unit)
            step = ellipsoid_step(shape, matrix, grad, (below, above), free, radius, decrease)
            length = jnp.sqrt(dot(step, matmul(shape, step)))
        x = problem.landing(state.x, step, unit)
        return Proposal(x, length, decrease(step), newton.accuracy)


def _check_norm_matrix(given: ArrayLike, order: float) -> None:
    if order != 2:
        raise ValueError("Trust: `norm_matrix` makes the region an ellipsoid, so leave `norm` out.")
    if not is_concrete(given):
        return
    matrix = np.asarray(given, float)
    square = matrix.ndim == 2 and len(matrix) == matrix.shape[1] and np.all(np.diag(matrix) > 0)
    scaled = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))) if square else matrix
    if not (square and np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > 0):
        raise ValueError("Trust: `norm_matrix` must be a symmetric positive definite matrix.")


def _shape(problem: Problem, given: ArrayLike, unit: Array) -> Array:
    matrix = jnp.asarray(given, unit.dtype)
    if matrix.shape != (unit.size, unit.size):
        raise ValueError(
            f"`norm_matrix` has shape {matrix.shape}, but there are {unit.size} variables: give a"
            " row and a column for each."
        )
    unit = unit if problem.scale is None else unit * problem.scale
    return matrix * outer(unit, unit)


def _natural_metric(
    problem: Problem, matrix: Array, sample: Sample, state: State, old: Array
) -> Array:
    """Weights that follow each variable's units: between one over its size, and its stiffness.

    Sizes alone ignore which variables matter, and stiffness alone lets a flat one fly off.
    """
    grad = problem.projected(sample.x, sample.grad)
    start = size_of(state.origin.x)
    size = jnp.maximum(size_of(sample.x), start)
    stiffness = stiffnesses(matrix)
    stiffness = jnp.where(
        stiffness > 0, stiffness, jnp.sqrt(divide(jnp.abs(grad), size, jnp.abs(grad)))
    )
    # A variable at zero has no size, so it borrows one from the longest Newton step.
    scaled_length = largest(divide(grad, stiffness))
    scaled_length = jnp.where(
        scaled_length > 0, scaled_length, jnp.maximum(largest(stiffness * size), largest(stiffness))
    )
    misfit = jnp.maximum(scaled_length, jnp.sqrt(2 * jnp.abs(state.origin.fun)))
    size = offset_free_size(size, sample.x, state.origin.x, stiffness, misfit)
    inverse = divide(1.0, jnp.where(size > 0, size, divide(scaled_length, stiffness, 1.0)), 1.0)
    old = jnp.where(state.fresh, inverse, old)
    relative = jnp.where(start == 0, jnp.minimum(old, inverse), inverse)
    relative = jnp.where(size > 0, relative, old)
    contrast = jnp.log(jnp.where(stiffness > 0, stiffness, old) / relative)
    return relative * jnp.exp((contrast - jnp.mean(contrast)) / 2)
