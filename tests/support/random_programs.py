"""Seeded convex programs whose outcome is known by construction, and Clarabel's answer to them."""

import clarabel
import numpy as np
import scipy.sparse

import jaxopt_fr as jo

FLAVOURS = ("plain", "degenerate", "badly scaled", "rank deficient")
_CLARABEL = {
    jo.cones.Zero: clarabel.ZeroConeT,
    jo.cones.Nonnegative: clarabel.NonnegativeConeT,
    jo.cones.SecondOrder: clarabel.SecondOrderConeT,
    jo.cones.PSD: clarabel.PSDTriangleConeT,
}


def project(cones, v):
    """The projection on a product of cones, written apart from the library's."""
    parts = []
    for cone, part in zip(cones, np.split(v, np.cumsum([k.size for k in cones])[:-1]), strict=True):
        if isinstance(cone, jo.cones.PSD):
            columns, rows = np.tril_indices(cone.n)
            weights, matrix = np.where(rows == columns, 1, 2**0.5), np.zeros((cone.n, cone.n))
            matrix[rows, columns] = part / weights
            values, vectors = np.linalg.eigh(matrix, "U")
            part = ((vectors * np.maximum(values, 0)) @ vectors.T)[rows, columns] * weights
        elif isinstance(cone, jo.cones.SecondOrder):
            length = np.linalg.norm(part[1:])
            if length > part[0]:
                part = max(part[0] + length, 0) / 2 * np.r_[1, part[1:] / max(length, 1e-300)]
        else:
            part = np.maximum(part, 0) * isinstance(cone, jo.cones.Nonnegative)
        parts.append(part)
    return np.concatenate(parts)


def program(rng, n, cones, flavour="plain", quadratic=False, outcome="solved"):
    """P, c, A, b, and the optimal value if there is one."""
    m = sum(cone.size for cone in cones)
    A, x, v = rng.normal(size=(m, n)), rng.normal(size=n), rng.normal(size=m)
    root = rng.normal(size=(n if flavour in ("plain", "badly scaled") else n // 3, n)) * quadratic
    if flavour == "rank deficient":
        A[1], A[:, -1], root[:, -1] = 2 * A[0], A[:, 0] - A[:, 1], root[:, 0] - root[:, 1]
        A[1] = 2 * A[0]
    if flavour == "degenerate":
        linear = np.repeat([cone.polyhedral for cone in cones], [cone.size for cone in cones])
        v = np.where(linear & (rng.random(m) < 0.4), 0, v)
    s = project(cones, v)
    z = s - v
    if outcome == "unbounded":
        ray = rng.normal(size=n)
        A -= np.outer(A @ ray + project(cones, rng.normal(size=m)), ray) / (ray @ ray)
        root -= np.outer(root @ ray, ray) / (ray @ ray)
    if outcome == "infeasible":
        A -= np.outer(z, z @ A) / (z @ z)
    P = root.T @ root
    b, c = A @ x + s, -P @ x - A.T @ z
    if outcome == "infeasible":
        b -= z * (1 + b @ z) / (z @ z)
    if outcome == "unbounded":
        c -= ray * (1 + c @ ray) / (ray @ ray)
    value = x @ P @ x / 2 + c @ x
    if flavour == "badly scaled":
        sizes = [rng.uniform(-4, 4, k.size if k.polyhedral else 1) * np.ones(k.size) for k in cones]
        rows, columns, cost = (
            10 ** np.concatenate(sizes),
            10 ** rng.uniform(-4, 4, n),
            10 ** rng.uniform(-4, 4),
        )
        P, c, value = cost * P * np.outer(columns, columns), cost * c * columns, cost * value
        A, b = A * np.outer(rows, columns), b * rows
    return P, c, A, b, value


def loosened(rng, b, cones):
    """Limits that keep a program feasible, with no more rows active than chance would have."""
    return b + project(cones, rng.random(b.size))


def by_clarabel(P, c, A, b, cones):
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    sparse, kinds = scipy.sparse.csc_matrix, [_CLARABEL[type(cone)](cone.n) for cone in cones]
    return clarabel.DefaultSolver(sparse(np.triu(P)), c, sparse(A), b, kinds, settings).solve()
