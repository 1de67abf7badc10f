"""Intervals cover the truth as often as they claim, by simulation."""

import numpy as np
import pytest

import jaxopt_fr as jo
from tests.support.laws import CASES, TRUTH, T, decay


def assert_covers(found, most=0.97):
    print(found.summary())
    assert found.success.mean() > 0.995
    assert np.all((found.coverage >= 0.93) & (found.coverage <= most))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=pytest.mark.slow if name == "log_normal" else pytest.mark.exhaustive
        )
        for name in CASES
    ],
)
def test_each_law(name):
    case = CASES[name]
    options = {"key": 0, "replicates": 2000, "assumed_noise": case.fitted, "horizon": False}
    assert_covers(jo.twin_experiment(case.model, TRUTH, case.given, **options))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [
        {"sigma": 2.0},
        {"sigma": 2.0, "loss": jo.losses.Huber(0.7), "hessian": "exact"},
        {"loss": jo.losses.SoftL1(2.0)},
        {"noise_covariance": 4 * np.eye(T.size)},
    ],
    ids=["known", "huber", "soft_l1", "covariance"],
)
def test_each_way_to_weigh_squares(options):
    assert_covers(
        jo.twin_experiment(decay, TRUTH, 2.0, key=0, replicates=2000, horizon=False, **options)
    )


@pytest.mark.exhaustive
def test_a_short_series_beside_a_long_one():
    def model(p):
        return {"long": decay(p), "short": p[2] + p[3] * T[:5]}

    found = jo.twin_experiment(
        model,
        np.array([*TRUTH, 1, 2]),
        {"long": 2.0, "short": 0.1},
        key=0,
        replicates=2000,
        sigma="per_column",
        horizon=False,
    )
    assert_covers(found)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "limit", [{"bounds": (0, [np.inf, 0.61])}, {"ineq": lambda p: p[1] - 0.61}]
)
def test_a_limit_near_the_truth_only_makes_intervals_cautious(limit):
    """The limit saves one tail of the misses, and the summary says so: see `test_findings`."""
    found = jo.twin_experiment(decay, TRUTH, 2.0, key=0, replicates=2000, horizon=False, **limit)
    assert_covers(found, most=0.985)
