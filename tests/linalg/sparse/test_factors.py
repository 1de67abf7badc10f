import numpy as np
import scipy.sparse as sp

from jaxopt_fr.linalg.sparse import factors, refinement
from tests.support.problems import close


def test_the_factors_of_random_patterns_multiply_back():
    """The densities give columns that stand alone, and supernodes of every width."""
    rng = np.random.default_rng(0)
    for _ in range(60):
        n = int(rng.integers(1, 60))
        half = rng.normal(size=(n, n)) * (rng.random((n, n)) < 10 ** rng.uniform(-2.5, -0.5))
        signs = rng.choice([-1.0, 1.0], n)
        full = half + half.T
        full += np.diag(signs * (1 + 2 * np.abs(full).sum(0)))
        # Each entry is given in two parts, and in no order.
        rows, columns = rng.permutation(np.tile(np.nonzero(full), 2), axis=1).astype(np.int32)
        found = factors.Factors(rows, columns, n)
        found.factorise(full[rows, columns] / 2, 1e-3 * signs, 0)
        assert found.has_inertia
        lower = np.eye(n) + sp.csc_array(found.lower[::-1], (n, n)).toarray()
        product = (lower * found.pivots @ lower.T)[np.ix_(found.ranks, found.ranks)]
        close(product, full + np.diag(1e-3 * signs), 1e-12)
        x = rng.normal(size=n)
        solution, miss = refinement.solve(found, full @ x, effort=refinement.ACCURATE)
        close(solution, x, 1e-12)
        assert miss < 1e-14


def test_a_zero_pivot_is_reported_and_leaves_no_trace():
    rows, columns = np.indices((2, 2), np.int32).reshape(2, -1)
    found = factors.Factors(rows, columns, 2)
    for values, exists in ([1, 1, 1, 1], False), ([1, np.inf, 0, 1], False), ([2, 1, 1, 2], True):
        found.factorise(np.array(values, float), np.full(2, 1e-300), 0)
        assert found.exists == found.has_inertia == exists
    close(refinement.solve(found, np.array([3.0, 3]), effort=refinement.STEP)[0], [1, 1])
