"""What the data, a penalty and a prior say about the free parameters, near their optimum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...aliases import PyTree
from ...core.problem import Problem
from ...core.result import Result
from ...inputs.trees import ravel
from ...linalg.basics import divide, dot, epsilon, matmul, outer
from ...linalg.eigen import eigh
from ...losses import Minimax
from ...tracing.batching import execute
from ...tracing.modes import jacobian_columns
from ..likelihood.density import DensityTerm
from ..likelihood.squares import SquaresTerm
from ..likelihood.whole import AnyTerm, Levels
from ..linearisation import Linearisation
from ..study import Study


class Optimum(NamedTuple):
    """The free parameters, the predictions, their transposed Jacobian and the noise levels."""

    x: Array
    prediction: Array
    columns: Array
    levels: Levels


def value_and_columns(
    study: Study, function: Callable[[Array], PyTree], x: Array, forward: bool | None
) -> tuple[Array, Array]:
    """A function of all the parameters, and its transposed Jacobian in the free ones.

    `forward` is None if JAX cannot differentiate it. Central differences then stand in.
    """

    def flat(v: Array) -> Array:
        return ravel(function(study.coordinates(v)), x.dtype)

    if forward is not None:
        return jacobian_columns(flat, x, forward)
    size = jnp.maximum(jnp.abs(x), jnp.abs(study.coordinates.pick(study.coordinates.guess)))
    size = jnp.where(study.coordinates.logged, x, jnp.where(size > 0, size, 1))
    # This step balances the error of the formula, which is its square, against that of rounding.
    steps, (lower, upper) = jnp.diag(epsilon(x) ** (1 / 3) * size), study.box()
    ahead, behind = jnp.minimum(x + steps, upper), jnp.maximum(x - steps, lower)
    values = jax.lax.map(flat, jnp.concatenate([x[None, :], ahead, behind]))
    rises = values[1 : x.size + 1] - values[x.size + 1 :]
    return values[0], divide(rises, jnp.diagonal(ahead - behind)[:, None])


def linearise(study: Study, x: Array, kept: Linearisation | None = None) -> Optimum:
    def completed(study: Study, x: Array, prediction: Array, columns: Array) -> Optimum:
        levels = study.likelihood.estimate(study.coordinates(x), prediction)
        return Optimum(x, prediction, columns, levels)

    def evaluate(study: Study, x: Array) -> Optimum:
        count = study.likelihood.elapsed.size
        tall = not isinstance(count, int) or x.size <= count
        forward = study.model.program.modes.forward and (study.direct or tall)
        model = study.model.direct if forward else study.model
        prediction, columns = value_and_columns(
            study, model, x, forward if study.model.program.modes.first else None
        )
        return completed(study, x, prediction, columns)

    if kept is not None:
        return execute(completed, study, x, kept.prediction, kept.columns, fast=study.fast)
    return execute(evaluate, study, x, fast=study.fast)


def data_columns(study: Study, at: Optimum) -> list[Array]:
    """For each term, C with a row for each free parameter, such that CCᵀ is its information."""
    params, moves = jacobian_columns(study.coordinates, at.x)

    def columns(term: AnyTerm, levels: Array) -> Array:
        point = params, term.part(at.prediction)
        weighted = term.weighting(*point, levels)
        return jax.vmap(lambda *change: jax.jvp(weighted, point, change)[1])(
            moves, term.part(at.columns)
        )

    return list(map(columns, study.likelihood.terms, at.levels))


def belief_columns(study: Study, at: Optimum) -> Array:
    """The same for a penalty, or for a prior, whose curvature is taken in absolute value."""
    objective, x = study.objective, at.x
    if (penalty := objective.penalty) is not None:
        columns = jacobian_columns(lambda v: penalty.residuals(study.coordinates(v)), x)[1]
        return columns / objective.penalty_level(at.levels)
    if (prior := objective.prior) is None:
        return jnp.zeros((x.size, 0), x.dtype)
    hessian = Problem(lambda v: prior.in_any_mode(study.coordinates(v))).hessian(x)
    sizes = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    values, vectors = eigh(divide(hessian, outer(sizes, sizes)))
    values = jnp.where(jnp.abs(values) > epsilon(x) ** 0.75, jnp.abs(values), 0)
    return sizes[:, None] * vectors * jnp.sqrt(values)[None, :]


class Robustness(NamedTuple):
    """For each group under a loss with slope ψ: Σψ²/E[ψ′]² over the variance, and E[ψ′].

    Without a loss they are the count and one.
    """

    moment: Array
    slope: Array


def robustness(term: AnyTerm, prediction: Array, levels: Array) -> Robustness:
    """The parts of Huber's (1964) variance of an M-estimate, E[ψ²] / E[ψ′]²."""
    if not has_loss(term):
        return Robustness(term.counts, jnp.ones_like(term.counts))
    assert isinstance(term, SquaresTerm) and term.loss is not None
    if isinstance(term.loss, Minimax):
        # A few extremes decide the fit, so no normal limit describes it.
        return Robustness(jnp.full_like(term.counts, jnp.nan), jnp.ones_like(term.counts))
    loss, white = term.loss, term.whiten(term.errors(prediction))
    influence = jax.grad(lambda r: jnp.sum(loss(r)))
    # ψ′ may be a spike, so it is averaged over the width of a kernel density estimate, n^(−1/5).
    medians = jnp.nanmedian(jnp.where(term.members, jnp.abs(white)[None, :], jnp.nan), axis=1)
    width = term.per_entry(jnp.nan_to_num(medians * term.counts**-0.2)) + epsilon(white)
    slope = term.averages((influence(white + width) - influence(white - width)) / (2 * width))
    squares = term.totals((influence(white) / term.level(levels)) ** 2)
    return Robustness(divide(squares, jnp.maximum(slope * jnp.abs(slope), 0), jnp.inf), slope)


def has_loss(term: AnyTerm) -> bool:
    return isinstance(term, SquaresTerm) and term.loss is not None


def is_observed(term: AnyTerm) -> bool:
    """Whether its information is the curvature of its cost, for want of a formula."""
    return isinstance(term, DensityTerm) and not (term.has_information or term.law.base.kinked)


def curvature(
    study: Study,
    found: Result,
    at: Optimum,
    directions: Array,
    blocks: list[Array],
    weights: list[Array],
    slopes: list[Array],
    exact: bool,
) -> Array:
    """The information along some directions, with each datum weighted.

    It leaves out the model's second derivatives unless `exact`. Differentiating along directions
    that already whiten the problem keeps the digits that a plain Hessian would lose.
    """
    objective, terms = study.objective, study.likelihood.terms
    columns = jnp.where(jnp.isfinite(at.columns), at.columns, 0)
    # The curvature of a corner, or of a robust loss, says little: its mean stands in for it.
    rough = [has_loss(t) or getattr(t, "smoothing", None) is not None for t in terms]
    by_cost = [is_observed(t) or (exact and not r) for t, r in zip(terms, rough, strict=True)]

    def costs(index: int, params: Array, prediction: Array, *, refit: bool) -> Array:
        term, levels = terms[index], at.levels[index]
        if refit and isinstance(term, DensityTerm):
            levels = term.estimate(params, term.part(prediction), smooth=True)
        return dot(
            weights[index], term.costs(params, term.part(prediction), levels) / slopes[index]
        )

    def linearised(z: Array) -> Array:
        move = matmul(directions, z)
        params, prediction = study.coordinates(at.x + move), at.prediction + matmul(move, columns)
        total = jnp.zeros((), z.dtype)
        for index, block in enumerate(blocks):
            if by_cost[index]:
                total += costs(index, params, prediction, refit=True)
            else:
                changes = matmul(move, block).reshape(-1, *weights[index].shape)
                total += jnp.sum(weights[index][None, :] * changes**2) / 2
        if objective.penalty is not None:
            r = objective.penalty.residuals(params) / objective.penalty_level(at.levels)
            r = r if exact else r - jax.lax.stop_gradient(r)
            total += dot(r, r) / 2
        return total if objective.prior is None else total - objective.prior.in_any_mode(params)

    origin = jnp.zeros_like(at.x)
    matrix = Problem(linearised).hessian(origin)
    if not exact:
        return matrix

    def total_cost(prediction: Array) -> Array:
        params = study.coordinates(at.x)
        return sum(costs(i, params, prediction, refit=False) for i in range(len(terms)))  # type: ignore[return-value]

    scores, problem = jax.grad(total_cost)(at.prediction), study.task().problem()
    adjoint = problem.modes.reverse and study.task().integrates
    model, seen = study.model if adjoint else study.model.direct, ~jnp.isnan(study.likelihood.data)
    share = jnp.mean(jnp.concatenate([w / s for w, s in zip(weights, slopes, strict=True)]))
    if objective.is_least_squares and not (squares := terms[0]).known:  # type: ignore[union-attr]
        # The multipliers are those of a sum of squares, which is the cost times a typical variance.
        logs = jnp.sum(squares.totals(jnp.log(squares.level(at.levels[0]))))  # type: ignore[union-attr]
        share = share * jnp.exp(-2 * logs / squares.count)

    def bending(z: Array) -> Array:
        x = at.x + matmul(directions, z)
        prediction = jnp.where(seen, model(study.coordinates(x))[0].astype(x.dtype), 0)
        equal, unequal = problem.constraints(x)
        held = dot(found.multipliers.eq, equal) + dot(found.multipliers.ineq, unequal)
        return dot(scores, prediction) + share * held

    return matrix + problem.hessian(origin, bending)
