import jax
import numpy as np

from jaxopt_fr.inputs.sparse import as_sparse
from jaxopt_fr.linalg.sparse import ldl
from tests.support.problems import close


def test_inertia_and_solves_of_random_saddles():
    rng, signs = np.random.default_rng(0), np.repeat([1.0, -1], [8, 3])
    pattern = as_sparse(np.ones((11, 11)))

    @jax.jit
    def solve(values, b):
        system = ldl.Factored(pattern.holding(values), ldl.RIDGE * signs)
        return system.has_inertia(), system.solve(b)[0]

    verdicts = set()
    for _ in range(30):
        H, A, x = rng.normal(size=(8, 8)), rng.normal(size=(3, 8)), rng.normal(size=11)
        matrix = np.block([[H + H.T + 5 * np.eye(8), A.T], [A, np.zeros((3, 3))]])
        right, found = solve(matrix.ravel(), matrix @ x)
        assert right == (np.sum(np.linalg.eigvalsh(matrix) > 0) == 8)
        close(found, x)
        verdicts.add(bool(right))
    assert verdicts == {True, False}
    assert np.isnan(solve(np.full(121, np.nan), x)[1]).all()
