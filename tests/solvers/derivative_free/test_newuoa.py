import jax
import numpy as np
import pytest
import scipy.optimize

from jaxopt_fr import solvers as S
from jaxopt_fr.solvers.derivative_free.interpolation import Interpolation
from tests.support.problems import close
from tests.support.simulators import solve_on_host


def test_enough_points_fix_a_quadratic_and_fewer_give_the_least_hessian():
    rng = np.random.default_rng(0)
    points, gradient, root = rng.normal(size=(9, 3)), rng.normal(size=3), rng.normal(size=(3, 3))
    hessian = root + root.T
    values = points @ gradient + np.sum(points @ hessian * points, axis=1) / 2
    fit = jax.jit(lambda count: Interpolation.through(points, np.arange(9) < count).fit(values))
    for found, expected in zip(fit(9), (gradient, hessian), strict=True):
        close(found, expected, 1e-8)

    # With the gradient eliminated, the least Hessian is a solution of least norm.
    blind = scipy.linalg.null_space(points[:6].T).T
    squares = np.einsum("ki,kj->kij", points[:6], points[:6]).reshape(6, 9) / 2
    least = np.linalg.lstsq(blind @ squares, blind @ values[:6], rcond=None)[0]
    close(fit(6)[1].ravel(), least, 1e-8)


@pytest.mark.exhaustive
def test_it_needs_no_more_calls_than_cobyqa():
    """On seeded valleys with a condition number of up to a million."""
    counts = []
    for rng in map(np.random.default_rng, range(5)):
        rows = np.linalg.qr(rng.normal(size=(2, 2)))[0] * [[1], [10 ** rng.uniform(0, 3)]]
        solution, peer = rng.uniform(-2, 2, 2), []

        def fun(x, rows=rows, solution=solution):
            return np.sum((rows @ (x - solution)) ** 2) + np.sum((x - solution) ** 4)

        found, calls = solve_on_host(fun, [0, 0], S.NEWUOA(max_evaluations=300))
        assert found.success
        close(found.x, solution, 1e-6)
        scipy.optimize.minimize(
            lambda x, fun=fun, peer=peer: peer.append(x.copy()) or fun(x), [0, 0], method="COBYQA"
        )
        counts.append([np.argmax([*(fun(x) < 1e-8 for x in run), True]) for run in (calls, peer)])
    ours, theirs = np.sum(counts, axis=0)
    assert ours <= theirs
