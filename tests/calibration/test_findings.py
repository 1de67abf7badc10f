import numpy as np
import pytest

import jaxopt_fr as jo

DATA = 2 + np.array([-0.2, 0.1, 0.3, -0.1, -0.1])
ERROR = DATA.std(ddof=1) / DATA.size**0.5


@pytest.mark.parametrize(
    "limited",
    [
        lambda limit: {"bounds": (0, limit), "log": True},
        pytest.param(lambda limit: {"bounds": (-np.inf, limit)}, marks=pytest.mark.exhaustive),
        pytest.param(lambda limit: {"ineq": lambda p: p - limit}, marks=pytest.mark.exhaustive),
    ],
)
def test_the_summary_tells_of_a_limit_within_the_error_bars(limited):
    def summary(errors):
        options = limited(2 + errors * ERROR)
        return jo.calibrate(lambda p: p * np.ones(5), DATA, 1.0, horizon=False, **options).summary()

    assert "only indicative" in summary(-1)
    assert "within the error bars" in summary(1)
    assert "bound" not in summary(3)
