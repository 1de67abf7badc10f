"""What a summary must warn of, worked out while the model is at hand."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.result import Result
from ..linalg.basics import matmul
from ..noise import Censored
from .likelihood.squares import SquaresTerm
from .likelihood.term import FittedNoise
from .study import Study
from .uncertainty.information import Optimum
from .uncertainty.intervals import has_vanished

# Away from plain least squares, intervals rest on large-sample theory. A level that is a function
# of the parameters, the worst case, covers 93% at these counts of informative data.
_ENOUGH_DOF, _ENOUGH_PER_PARAMETER = 30, 10
# A series with fewer degrees of freedom has a level, and so a weight, that is uncertain by a third.
_ENOUGH_PER_LEVEL = 20
# A limit within this many standard errors cuts the 95% interval, and saves one tail of its misses.
_NEAR = 2.0


class Findings(NamedTuple):
    """Facts about the optimum.

    Attributes:
        log_prior, penalty, constraints: Their values, by which a reloaded function is recognised.
        vanished: Which free log parameters have gone to zero.
        constrained: Which free parameters an active inequality involves.
        impossible: The first datum that its law rules out at a finite prediction, or −1.
        few_data: Whether the data are too few for the intervals to be trusted.
        near_limit: Whether a bound or an inequality that is not active cuts into the error bars.
    """

    log_prior: Array | None
    penalty: Array | None
    constraints: Array
    vanished: Array
    constrained: Array
    impossible: Array
    few_data: Array
    near_limit: Array | None = None


def side_values(study: Study, x: Array) -> tuple[Array | None, Array | None, Array]:
    """The log prior, the squared penalty and the constraints."""
    params, (prior, penalty) = (
        study.coordinates(x),
        (study.objective.prior, study.objective.penalty),
    )
    return (
        None if prior is None else prior(params),
        None if penalty is None else jnp.sum(penalty.residuals(params) ** 2),
        study.task().problem().stacked(x),
    )


def examine(
    study: Study,
    found: Result,
    at: Optimum,
    noise: tuple[FittedNoise, ...],
    covariance: Array,
    error: Array,
    rank: Array,
) -> Findings:
    x, likelihood, problem = at.x, study.likelihood, study.task().problem()
    constrained, near = jnp.zeros(x.shape, bool), jnp.array(False)
    if study.lower is not None:
        sides, logged = jnp.stack(study.box()), study.coordinates.logged
        gaps = jnp.where(logged, x * jnp.log(jnp.maximum(sides, 0) / x), sides - x)
        near = jnp.any((gaps != 0) & (jnp.abs(gaps) < _NEAR * error) & (error < jnp.inf))
    if problem.ineq is not None:
        values, normals = problem.columns(problem.ineq, x)
        known = jnp.where(jnp.isfinite(covariance), covariance, 0)
        variances = jnp.sum(normals * matmul(known, normals), axis=0)
        near |= jnp.any((found.multipliers.ineq == 0) & (values**2 < _NEAR**2 * variances))
        constrained = jnp.any((normals != 0) & (found.multipliers.ineq > 0)[None, :], axis=1)

    informative, few, impossible = jnp.zeros_like(rank), jnp.array(False), []
    for term, fitted in zip(likelihood.terms, noise, strict=True):
        prediction, worth = term.part(at.prediction), jnp.ones_like(term.data)
        law = term.fitted_law(fitted)
        if law.base.discrete:
            worth = jnp.minimum(law.spread(prediction) ** 2, 1)  # type: ignore[operator]
        if isinstance(law, Censored):
            worth = jnp.where(jnp.logical_or(*law.sides(term.data)), 0, worth)
        informative += jnp.sum(term.totals(worth))
        if term.estimated and (len(noise) > 1 or term.groups is not None):
            few |= jnp.any((fitted.dof < _ENOUGH_PER_LEVEL) & (term.counts > 0))
        if isinstance(term, SquaresTerm):
            impossible.append(term.seen & (prediction <= 0) & term.logarithmic)
        else:
            costs = term.costs(study.coordinates(x), prediction, jnp.ones_like(fitted.levels))
            impossible.append(jnp.isfinite(prediction) & ~jnp.isfinite(costs))
    if not all(isinstance(term, SquaresTerm) and term.loss is None for term in likelihood.terms):
        few |= (informative - rank < _ENOUGH_DOF) | (informative < _ENOUGH_PER_PARAMETER * rank)
    ruled_out = likelihood.join(impossible)
    return Findings(
        *side_values(study, x),
        has_vanished(study.coordinates, x, error),
        constrained,
        jnp.where(jnp.any(ruled_out), jnp.argmax(ruled_out), -1).astype(jnp.int32),
        few,
        near,
    )
