"""UVQCQP (thesis chapter 9): minimise φ₀ + Σ max(0, φᵢ) in a box, for convex quadratics φ.

An edge is a surface φᵢ = 0. At each point the space splits in three: W, the variables held on a
bound; V, across the active edges; and U, along them. Descent is sought in V, then U, then W. In the
fast mode the U step follows the edges on a parabola, with their multipliers in its Hessian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...linalg.active_set import Rows, nearest_point, solve_quadratic, with_box
from ...linalg.basics import (
    diagonal,
    diagonal_matrix,
    divide,
    dot,
    epsilon,
    largest,
    matmul,
    restrict,
    select,
)
from ...linalg.dense import cholesky
from ...linalg.polynomial import first_minimum, quadratic_roots

# A pass that cannot move hands over to the next of these stages.
_FAST, _ACROSS, _ALONG, _RELEASE = range(4)


class Quadratics(NamedTuple):
    """φᵢ(x) = ½xᵀ matrices[i] x + vectors[i]ᵀx + constants[i], the objective first."""

    matrices: Array
    vectors: Array
    constants: Array

    def weighted(self, weights: Array) -> "Quadratics":
        """The constraints multiplied by their weights."""
        w = jnp.concatenate([jnp.ones(1, weights.dtype), weights])
        return Quadratics(
            self.matrices * w[:, None, None], self.vectors * w[:, None], self.constants * w
        )

    def images(self, x: Array) -> Array:
        return matmul(self.matrices.reshape(-1, x.size), x).reshape(self.vectors.shape)

    def at(self, x: Array) -> tuple[Array, Array]:
        """The values, and the gradients as rows."""
        images = self.images(x)
        return self.constants + matmul(self.vectors + images / 2, x), self.vectors + images

    def penalised(self, x: Array) -> Array:
        values = self.at(x)[0]
        return values[0] + jnp.sum(jnp.maximum(values[1:], 0))

    def magnitudes(self, x: Array) -> tuple[Array, Array]:
        """The sizes of the terms that `at` sums."""
        return Quadratics(*map(jnp.abs, self)).at(jnp.abs(x))


class Walk(NamedTuple):
    """`kept` are the edges that the fast mode follows, and `shares` the multipliers, in [0, 1]."""

    x: Array
    held: Array
    kept: Array
    shares: Array
    stage: Array
    nit: Array
    passes: Array
    optimal: Array


class Directions(NamedTuple):
    """The descent directions in V, U and W, the fast mode's correction, and what they came from."""

    across: Array
    along: Array
    release: Array
    correction: Array
    edges: Array
    shares: Array
    leaving: Array
    fast: Array
    stationary: Array
    dominant: Array


def start(quadratics: Quadratics, x: Array, box: tuple[Array, Array]) -> Walk:
    x, count = jnp.clip(x, *box), jnp.int32(0)
    shares = 0 * quadratics.constants[1:]
    return Walk(
        x, (x <= box[0]) | (x >= box[1]), shares > 0, shares, count, count, count, jnp.array(False)
    )


def minimise(quadratics: Quadratics, x: Array, box: tuple[Array, Array], fast: bool = True) -> Walk:
    """Algorithm 9.2 or, without the fast mode, 9.1. `nit` counts the searches that moved."""
    budget, far = 30 * (x.size + len(quadratics.constants)), _far(x)

    def unfinished(walk: Walk) -> Array:
        return ~walk.optimal & (walk.passes < budget) & (largest(walk.x) < far)

    return lax.while_loop(
        unfinished, lambda walk: advance(quadratics, box, walk, fast), start(quadratics, x, box)
    )


def _far(x: Array) -> Array:
    return jnp.maximum(largest(x), 1) / epsilon(x)


def is_unbounded(start: Array, walk: Walk) -> Array:
    return largest(walk.x) >= _far(start)


def directions(
    quadratics: Quadratics, box: tuple[Array, Array], walk: Walk, fast: bool = True
) -> Directions:
    x, free, eps = walk.x, ~walk.held, epsilon(walk.x)
    (values, gradients), (bulk, forces) = quadratics.at(x), quadratics.magnitudes(x)
    values, normals, noise = (
        values[1:],
        jnp.where(free[None, :], gradients[1:], 0),
        16 * eps * bulk[1:],
    )
    on_edge = jnp.abs(values) <= 8 * noise
    edges = on_edge | walk.kept
    outside = ((values > 0) & ~edges).astype(x.dtype)
    grad = gradients[0] + matmul(outside, gradients[1:])
    endless, identity = jnp.where(edges, jnp.inf, 0 * values), jnp.eye(x.size, dtype=x.dtype)

    def with_walls(rows: Rows, above: Array, below: Array) -> Rows:
        return with_box(rows, jnp.where(free, below, -jnp.inf), jnp.where(free, above, jnp.inf))

    def equal_to(rhs: Array) -> Rows:
        return Rows(normals, rhs, -endless, endless, noise)

    # V: minus the shortest subgradient, less its part along the edges (9.70).
    kinks = Rows(normals, 0 * values, 0 * values, edges.astype(x.dtype), 0 * values)
    cone = jnp.where(x >= box[1], 0 * x, jnp.inf), jnp.where(x <= box[0], 0 * x, -jnp.inf)
    steepest = nearest_point(jnp.where(free, -grad, 0), with_walls(kinks, *cone))
    pseudo, walled = (
        steepest.multipliers[: values.size],
        jnp.any(steepest.multipliers[values.size :] > 0),
    )
    tangent = nearest_point(steepest.x, equal_to(0 * values)._replace(noise=0 * values))
    shares = outside + pseudo
    floor = eps**0.75 * (forces[0] + matmul(shares, forces[1:]))
    floor = floor + eps * largest(floor) / eps**0.75
    across = steepest.x - tangent.x
    across = jnp.where(jnp.all(jnp.abs(across) <= 1e3 * floor), 0, across)
    blocked = walled | jnp.any((across > cone[0]) | (across < cone[1]))
    across = jnp.where(blocked & jnp.any(across != 0), steepest.x, across)

    # U: Newton's step along the edges, within the box (9.51, or 9.122 in the fast mode).
    curved = jnp.max(jnp.abs(quadratics.matrices[1:]), axis=(1, 2), initial=0.0) > 0
    rank = _independent(normals, edges & curved)
    swift = fast & (walk.stage == _FAST) & jnp.any(edges) & rank
    weights = jnp.concatenate([jnp.ones(1, x.dtype), outside + jnp.where(swift, pseudo, edges)])
    hessian = restrict(
        matmul(weights, quadratics.matrices.reshape(len(weights), -1)).reshape(identity.shape), free
    )
    width = jnp.minimum(largest(jnp.where(free, box[1] - box[0], 0)), 1e3 * (1 + largest(x)))
    ridge = eps**0.625 * (diagonal(hessian) + largest(hessian) * eps**0.25) + eps**0.5 * divide(
        largest(grad), width
    )
    upper = cholesky(hessian + diagonal_matrix(jnp.where(free & (ridge > 0), ridge, 1)))
    gaps = jnp.where(on_edge, 0, -values)
    newton = solve_quadratic(
        upper, jnp.where(free, grad, 0), with_walls(equal_to(gaps), box[1] - x, box[0] - x)
    )
    along = jnp.where(free & newton.solved, jnp.clip(newton.x, box[0] - x, box[1] - x), 0)
    top, bottom = newton.multipliers[values.size :].reshape(2, -1) > 0
    along = jnp.where(
        top & newton.solved, box[1] - x, jnp.where(bottom & newton.solved, box[0] - x, along)
    )

    # The second-order correction brings the end of that step back on the edges (9.129).
    bends = matmul(quadratics.images(along)[1:], along) / 2
    rows = equal_to(-bends)._replace(matrix=jnp.where((top | bottom)[None, :], 0, normals))
    back = nearest_point(0 * x, rows)
    estimate = pseudo + tangent.multipliers
    excess = jnp.where(edges, jnp.maximum(-estimate, estimate - 1), 0)
    gain_across = divide(dot(across, across) ** 2, dot(across, matmul(hessian, across)), jnp.inf)
    slope = grad + matmul(pseudo, gradients[1:])
    inward = (
        jnp.where(x <= box[0], slope < -1e3 * floor, slope > 1e3 * floor)
        & walk.held
        & (box[0] < box[1])
    )
    return Directions(
        across,
        along,
        jnp.where(inward, -slope, 0),
        jnp.where(swift & back.solved, back.x, 0),
        edges,
        shares,
        (excess > eps**0.5) & (excess >= largest(excess)),
        swift,
        jnp.all(jnp.abs(steepest.x) <= floor) & jnp.all(on_edge == edges),
        jnp.any(across != 0) & (gain_across > jnp.abs(dot(grad, along))),
    )


def _independent(normals: Array, chosen: Array) -> Array:
    """Whether the chosen rows are linearly independent."""
    lengths = jnp.sqrt(jnp.sum(normals**2, axis=1))
    unit = divide(normals, lengths[:, None])
    gram = restrict(matmul(unit, unit.T), chosen, 1.0)
    return (
        jnp.all(diagonal(cholesky(gram)) > epsilon(gram) ** 0.4) if len(gram) else jnp.array(True)
    )


def advance(
    quadratics: Quadratics, box: tuple[Array, Array], walk: Walk, fast: bool = True
) -> Walk:
    """One pass: search along the first direction that is left, or else free variables."""
    found, x = directions(quadratics, box, walk, fast), walk.x
    following = jnp.any(walk.kept)
    swift = found.fast & ~(found.dominant & ~following)
    crossing = ~swift & (walk.stage <= _ACROSS) & jnp.any(found.across != 0)
    step = jnp.where(crossing, found.across, found.along)
    searching = ~found.stationary & (walk.stage < _RELEASE) & (swift | ~following)
    target = _search(
        quadratics,
        box,
        x,
        jnp.where(searching, step, 0),
        jnp.where(swift & searching, found.correction, 0),
    )
    moved = jnp.any(jnp.abs(target - x) > 64 * epsilon(x) * jnp.abs(x))
    at_wall = (target <= box[0]) | (target >= box[1])

    # The fast mode ends at a new bound, when it cannot descend, or when V holds more descent.
    carries_on = swift & moved & ~jnp.any(at_wall & ~walk.held & (target != x)) & ~found.dominant
    kept = found.edges & ~found.leaving & carries_on
    failed = jnp.where(
        following, _FAST, jnp.where(swift, _ACROSS, jnp.where(crossing, _ALONG, _RELEASE))
    )
    stepped = walk._replace(
        x=target,
        held=jnp.where(moved, at_wall, walk.held),
        kept=kept,
        stage=jnp.where(moved, _FAST, failed).astype(jnp.int32),
        nit=walk.nit + moved,
    )

    # The thesis frees one variable at a time against zigzags. The U step minimises within the
    # whole box, so freeing them all is as safe and takes fewer iterations.
    held = walk.held & (found.release == 0)
    released = walk._replace(held=held, stage=jnp.int32(_FAST), optimal=jnp.all(held == walk.held))
    walk = select(found.stationary | (walk.stage == _RELEASE), released, stepped)
    return walk._replace(shares=found.shares, passes=walk.passes + 1)


def _search(
    quadratics: Quadratics, box: tuple[Array, Array], x: Array, s: Array, d: Array
) -> Array:
    """The first minimum along x + ξs + ξ²d within the box (9.146)."""
    (values, gradients), bent, eps = quadratics.at(x), quadratics.images(d), epsilon(x)
    bulk, forces = quadratics.magnitudes(x)
    slopes, edge = matmul(gradients, s), jnp.abs(values) <= 128 * eps * bulk
    slopes = jnp.where(edge & (jnp.abs(slopes) <= 64 * eps * matmul(forces, jnp.abs(s))), 0, slopes)
    second = matmul(gradients, d) + matmul(quadratics.images(s), s) / 2
    quartics = jnp.stack(
        [jnp.where(edge, 0, values), slopes, second, matmul(bent, s), matmul(bent, d) / 2], axis=1
    )

    def reach(wall: Array, outward: float) -> Array:
        hits = quadratic_roots(jnp.stack([x - wall, s, d], axis=1))[:, 0]
        leaves = (x == wall) & (outward * jnp.where(s == 0, d, s) > 0)
        return jnp.where(leaves, 0, jnp.where(jnp.isfinite(wall), hits, jnp.inf))

    low, high = reach(box[0], -1.0), reach(box[1], 1.0)
    far = divide(_far(x) * eps**0.5, jnp.maximum(largest(s), jnp.sqrt(largest(d))))
    length = first_minimum(quartics, jnp.minimum(jnp.min(jnp.minimum(low, high)), far))
    near = length * (1 + 8 * eps)
    inside = jnp.clip(x + length * s + length**2 * d, *box)
    return jnp.where(near >= low, box[0], jnp.where(near >= high, box[1], inside))
