"""The covariance of fitted parameters, and the directions that the data leave undetermined."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...core.result import Result
from ...linalg.basics import divide, epsilon, matmul, outer
from ...linalg.eigen import eigh, right_singular
from ..likelihood.term import FittedNoise
from ..likelihood.whole import AnyTerm
from ..study import Study
from .information import (
    Optimum,
    belief_columns,
    curvature,
    data_columns,
    has_loss,
    is_observed,
    robustness,
)

# The Jacobian of an integrator or of a host function is not known to more digits than this.
_SIMULATION_ACCURACY = 1e-8
# How many quantities have their degrees of freedom worked out at once, which bounds the memory.
_BATCH = 256


class Shares(NamedTuple):
    """Which estimated noise level each part of a variance comes from.

    Attributes:
        columns: The information's columns in the basis of `Uncertainty.root`.
        group: For each column, the group of data that it belongs to.
        dof, ratio: For each group, what `Uncertainty` holds for a single one.
    """

    columns: Array
    group: Array
    dof: Array
    ratio: Array


class Uncertainty(NamedTuple):
    """Matrices over the free parameters.

    Attributes:
        root, level: The covariance within the determined directions is level·root·rootᵀ.
        undetermined: The projector on the other directions, in variables multiplied by `units`.
        identifiable: Which parameters lie outside those directions.
        rank: The number of determined directions.
        dof: The degrees of freedom of the noise level, which are endless if it is known.
        ratio: The variance over the one that the curvature of the cost implies.
        corner: Under a law with a corner, √(rank / count): the error of the normal approximation.
        shares: With several noise levels, or one beside other information, their parts.
    """

    root: Array
    level: Array
    undetermined: Array
    units: Array
    identifiable: Array
    rank: Array
    dof: Array
    ratio: Array
    corner: Array
    shares: Shares | None


def assess(
    study: Study, found: Result, at: Optimum, exact: bool
) -> tuple[Uncertainty, tuple[FittedNoise, ...]]:
    """Invert the information, or the exact Hessian, along the equality constraints.

    Bounds and inequalities are left out: the truth may lie anywhere on their free side.
    """
    terms, x, eps = study.likelihood.terms, at.x, epsilon(at.x)
    blocks = [*data_columns(study, at), belief_columns(study, at)]
    sound = jnp.all(jnp.isfinite(jnp.concatenate(blocks, axis=1)), axis=1) & jnp.isfinite(found.fun)
    blocks = [jnp.where(sound[:, None], block, 0) for block in blocks]
    units = jnp.sqrt(sum(jnp.sum(block**2, axis=1) for block in blocks))
    units = jnp.where(units > 0, units, 1)
    root, null, rank = _decompose(study, jnp.concatenate(blocks, axis=1) / units[:, None], x, units)

    # One noise level scales the whole covariance. Several change its shape.
    single = len(terms) == 1 and terms[0].groups is None and study.objective.prior is None
    parts = [
        robustness(term, term.part(at.prediction), levels)
        for term, levels in zip(terms, at.levels, strict=True)
    ]

    def inflations(dofs: list[Array]) -> list[Array]:
        return [
            divide(part.moment, dof, jnp.inf) if t.estimated or has_loss(t) else jnp.ones_like(dof)
            for t, part, dof in zip(terms, parts, dofs, strict=True)
        ]

    if single:
        weights = [jnp.ones_like(terms[0].data)]
    else:
        dofs = [_dof_left(t, root / units[:, None], b) for t, b in zip(terms, blocks, strict=False)]
        weights = [
            t.per_entry(divide(1.0, c)) for t, c in zip(terms, inflations(dofs), strict=True)
        ]
    reweighted = not single and any(t.estimated or has_loss(t) for t in terms)
    if exact or reweighted or study.objective.prior is not None or any(map(is_observed, terms)):
        basis = root + null if exact else root
        slopes = [t.per_entry(part.slope) for t, part in zip(terms, parts, strict=True)]
        matrix = curvature(
            study, found, at, basis / units[:, None], blocks[:-1], weights, slopes, exact
        )
        root, null, rank = _refine(basis, matrix, None if exact else null)
    if single:
        dofs = [jnp.maximum(terms[0].counts - rank, 0)]
    root, undetermined = root / units[:, None], matmul(null, null.T)

    ratios = [c * part.slope for c, part in zip(inflations(dofs), parts, strict=True)]
    noise = tuple(
        FittedNoise(
            levels,
            t.computed(study.coordinates(x), t.part(at.prediction)),
            dof if t.estimated else jnp.full_like(dof, jnp.inf),
            divide(t.counts, dof, jnp.inf) if t.estimated else jnp.ones_like(dof),
        )
        for t, levels, dof in zip(terms, at.levels, dofs, strict=True)
    )
    count, one = study.likelihood.count, jnp.ones((), x.dtype)
    cornered = sum(t.count for t in terms if getattr(t, "smoothing", None) is not None)
    uncertainty = Uncertainty(
        root,
        inflations(dofs)[0][0] if single else one,
        undetermined,
        units,
        jnp.diagonal(undetermined) < max(eps ** (2 / 3), _SIMULATION_ACCURACY),
        rank,
        noise[0].dof[0] if single else one * jnp.inf,
        ratios[0][0] if single else one,
        jnp.sqrt(rank / count) * cornered / count,
        _shares(terms, root, blocks, weights, noise, ratios) if reweighted else None,
    )
    return uncertainty, noise


def _decompose(study: Study, columns: Array, x: Array, units: Array) -> tuple[Array, Array, Array]:
    """A root of the inverse of CCᵀ, the directions where it has none, and its rank."""
    held = _held_directions(study, x, units)
    allowed = jnp.eye(x.size, dtype=x.dtype) - held
    jacobian = jnp.concatenate([matmul(columns.T, allowed), held])
    singular, axes = right_singular(jacobian)
    # A formula's Jacobian is right to rounding, which lets it resolve a badly centred predictor.
    program, cutoff = study.model.program, epsilon(x) ** 0.75
    if program.prefers_forward or not program.is_plain:
        cutoff = max(cutoff, _SIMULATION_ACCURACY)
    vectors, kept = matmul(allowed, axes), singular > cutoff * jnp.max(singular)
    root = vectors * jnp.where(kept, divide(1.0, singular), 0)[None, :]
    rank = jnp.sum(kept, dtype=x.dtype) - jnp.round(jnp.trace(held))
    return root, jnp.where(kept[None, :], 0, vectors), rank


def _refine(basis: Array, matrix: Array, null: Array | None) -> tuple[Array, Array, Array]:
    """The same, from the information in a basis where it is near the identity."""
    values, vectors = eigh(matrix)
    kept = values > epsilon(values) ** 0.75 * jnp.maximum(jnp.max(values), 1)
    vectors = matmul(basis, vectors)
    root = vectors * jnp.where(kept, lax.rsqrt(jnp.where(kept, values, 1)), 0)[None, :]
    lost, least = jnp.where(kept[None, :], 0, vectors), epsilon(values) ** 0.375
    sizes = jnp.linalg.norm(lost, axis=0, keepdims=True)
    lost = jnp.where(sizes > least, divide(lost, sizes), 0)
    lost = lost if null is None else jnp.concatenate([lost, null], axis=1)
    singular, span = right_singular(lost.T)
    return root, jnp.where((singular > least)[None, :], span, 0), jnp.sum(kept, dtype=basis.dtype)


def _held_directions(study: Study, x: Array, units: Array) -> Array:
    """The projector on the normals of equalities and of equal bounds."""
    lower, upper = study.box()
    pinned = jnp.diag((lower >= upper).astype(x.dtype))
    problem = study.task().problem()
    if problem.eq is None:
        return pinned
    normals = problem.columns(problem.eq, x)[1].T / units[None, :]
    normals = divide(normals, jnp.linalg.norm(normals, axis=1, keepdims=True))
    normals = jnp.concatenate([normals, pinned])
    return matmul(jnp.linalg.pinv(normals, rtol=epsilon(x) ** 0.5), normals)


def _dof_left(term: AnyTerm, root: Array, block: Array) -> Array:
    """The count of each group, less its leverage: the share of the parameters that it pays for."""
    leverage = jnp.sum(matmul(root.T, block).reshape(-1, *term.data.shape) ** 2, axis=0)
    left = term.counts - term.totals(leverage)
    return jnp.where(left > epsilon(left) ** 0.5 * term.counts, left, 0)


def _shares(
    terms: tuple[AnyTerm, ...],
    root: Array,
    blocks: list[Array],
    weights: list[Array],
    noise: tuple[FittedNoise, ...],
    ratios: list[Array],
) -> Shares:
    columns, groups, first = [], [], 0
    for term, block, weight, ratio in zip(terms, blocks, weights, ratios, strict=False):
        copies = block.shape[1] // weight.size
        columns.append(block * jnp.tile(jnp.sqrt(weight), copies)[None, :])
        labels = term.per_entry(first + jnp.arange(ratio.size, dtype=jnp.int32))
        groups.append(jnp.tile(labels.astype(jnp.int32), copies))
        first += ratio.size
    one = jnp.ones(1, root.dtype)
    return Shares(
        matmul(root.T, jnp.concatenate([*columns, blocks[-1]], axis=1)),
        jnp.concatenate([*groups, jnp.full(blocks[-1].shape[1], first, jnp.int32)]),
        jnp.concatenate([*(fitted.dof for fitted in noise), one * jnp.inf]),
        jnp.concatenate([*ratios, one]),
    )


@jax.jit
def effective_sample(uncertainty: Uncertainty, gradients: Array) -> tuple[Array, Array]:
    """The `dof` and the `ratio` of quantities with these gradients, given as columns.

    A variance made of several estimated ones has the degrees of freedom of Satterthwaite (1946),
    so a short series is not lent those of a long one.
    """
    shares, size = uncertainty.shares, gradients.shape[1:]
    if shares is None:
        return jnp.broadcast_to(uncertainty.dof, size), jnp.broadcast_to(uncertainty.ratio, size)

    def of_one(gradient: Array) -> tuple[Array, Array]:
        effects = matmul(matmul(gradient, uncertainty.root), shares.columns)
        parts = jax.ops.segment_sum(effects**2, shares.group, shares.dof.size)
        parts = divide(parts, jnp.sum(parts))
        dof = divide(1.0, jnp.sum(divide(parts**2, shares.dof)), jnp.inf)
        return dof, divide(1.0, jnp.sum(divide(parts, shares.ratio)), 1.0)

    return lax.map(of_one, gradients.T, batch_size=_BATCH)


def variance_of(uncertainty: Uncertainty, gradients: Array) -> Array:
    """The variance of quantities with these gradients: endless if they are undetermined."""
    variance = jnp.sum(matmul(uncertainty.root.T, gradients) ** 2, axis=0)
    scaled = gradients / uncertainty.units[:, None]
    loose = jnp.sum(scaled * matmul(uncertainty.undetermined, scaled), axis=0)
    endless = loose > epsilon(loose) ** 0.5 * jnp.sum(scaled**2, axis=0)
    return jnp.where(endless, jnp.inf, jnp.where(variance == 0, 0, uncertainty.level * variance))


def covariance_and_correlation(uncertainty: Uncertainty) -> tuple[Array, Array]:
    """Both matrices, in the limit of an endless variance along each undetermined direction."""
    inverse, known = matmul(uncertainty.root, uncertainty.root.T), uncertainty.identifiable
    finite, undetermined = (
        jnp.where(inverse == 0, 0, uncertainty.level * inverse),
        uncertainty.undetermined,
    )
    deviations, shares = jnp.sqrt(jnp.diagonal(inverse)), jnp.sqrt(jnp.diagonal(undetermined))
    locked = divide(undetermined, outer(shares, shares))
    endless = outer(~known, ~known) & (jnp.abs(locked) > epsilon(finite) ** 0.25)
    ordinary = divide(inverse, outer(deviations, deviations))
    correlation = jnp.where(endless, locked, jnp.where(outer(known, known), ordinary, 0))
    return jnp.where(endless, jnp.sign(locked) * jnp.inf, finite), jnp.clip(correlation, -1, 1)
