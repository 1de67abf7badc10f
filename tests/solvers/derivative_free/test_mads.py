import numpy as np
import pytest

from jaxopt_fr import solvers as S
from tests.support import kinked
from tests.support.problems import close
from tests.support.simulators import solve_on_host

pytestmark = pytest.mark.exhaustive


def test_the_minimum_on_the_edge_of_a_hidden_constraint():
    """Audet and Dennis's example, on which polls along fixed directions stop short."""

    def fun(x):
        if x @ x > 6:
            raise RuntimeError("the simulation failed")
        return x[0] + x[1]

    found, calls = solve_on_host(fun, [0, 0], S.MADS(max_evaluations=50_000))
    assert found.success and len(calls) <= found.nfev
    close(found.x, -np.sqrt(3), 1e-5)
    # The polls alone, before any test of their end, are already there.
    early, _ = solve_on_host(fun, [0, 0], S.MADS(max_evaluations=300))
    close(early.fun, -2 * np.sqrt(3), 1e-4)


def test_a_wedge_between_seven_edges_is_not_missed():
    for seed in (6, 14, 22):
        success, error = kinked.solve(S.MADS(), "edge", 8, seed)
        assert success and error <= 1
