import jax
import numpy as np
import pytest

from jaxopt_fr.linalg.sparse.elimination import Elimination


def planned(matrix, most=np.inf):
    return Elimination.of(*np.nonzero(matrix), len(matrix), most)


@pytest.mark.parametrize(("n", "density"), [(1, 1.0), (6, 0.0), (7, 1.0), (30, 0.1)])
def test_solves_match_numpy_for_batches_of_matrices_and_of_sides(n, density):
    random = np.random.default_rng(n)
    pattern = random.random((n, n)) < density
    matrices = pattern * random.normal(size=(2, n, n)) + n * np.eye(n)
    sides, plan = random.normal(size=(3, n)), planned(pattern)

    def both(entries):
        solve = plan.solver(entries, n)
        return jax.vmap(lambda b: (solve(b, False), solve(b, True)))(sides)

    plain, transposed = jax.jit(jax.vmap(both))(matrices[:, plan.rows, plan.columns])
    inverses = np.linalg.inv(matrices)
    np.testing.assert_allclose(plain, sides @ inverses.mT, atol=1e-13)
    np.testing.assert_allclose(transposed, sides @ inverses, atol=1e-13)


def test_a_hub_is_eliminated_last_and_so_fills_nothing():
    arrow = np.eye(50, dtype=bool)
    arrow[0] = arrow[:, 0] = True
    plan = planned(arrow)
    assert plan.rows.size == arrow.sum() and plan.updates.shape == (4, 49)


def test_too_much_work_gives_no_plan():
    assert planned(np.ones((30, 30)), most=1000) is None
