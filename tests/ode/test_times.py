import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxopt_fr as jo
from jaxopt_fr import ode
from tests.support.problems import close

DAYS = np.array([0, 1, 2.5])
START = pd.Timestamp("2021-03-27")


def decay(t, y):
    return -0.5 * y


@pytest.mark.parametrize(
    ("ts", "unit"),
    [
        (pd.Series(pd.to_timedelta(DAYS, unit="D")), "D"),
        (START + pd.to_timedelta(DAYS, unit="h"), "h"),
        ((START + pd.to_timedelta(DAYS, unit="D")).to_numpy(), "D"),
        (pd.Series(START.tz_localize("Europe/Paris") + pd.to_timedelta(DAYS, unit="D")), "D"),
        ([datetime.timedelta(weeks=2 * d) for d in DAYS], datetime.timedelta(days=14)),
        (
            [datetime.date(2020, 2, 28) + datetime.timedelta(2 * d) for d in DAYS],
            np.timedelta64(2, "D"),
        ),
    ],
)
def test_dates_need_their_unit(ts, unit):
    with pytest.raises(TypeError, match="time_unit"):
        jo.solve_ode(decay, 1.0, ts)
    close(jo.solve_ode(decay, 1.0, ts, time_unit=unit, method=ode.Tsit5()), np.exp(-0.5 * DAYS))


def test_a_missing_date_and_a_month_are_refused():
    with pytest.raises(ValueError, match="finite"):
        jo.solve_ode(decay, 1.0, pd.to_datetime(["2020-01-01", None]), time_unit="D")
    with pytest.raises(ValueError, match="time_unit"):
        jo.solve_ode(decay, 1.0, pd.to_timedelta(DAYS, unit="D"), time_unit="M")


@pytest.mark.slow
def test_unix_times_with_float32_states():
    ts = 1.7e9 + np.array([0, 10, 20, 50])
    found = jo.solve_ode(lambda t, y: jnp.where(t < ts[0] + 15, -0.05 * y, 0), np.float32(1), ts)
    assert found.dtype == np.float32
    close(found, np.exp(-0.05 * np.array([0, 10, 15, 15])), 1e-4)
    with jax.enable_x64(False):
        close(jo.solve_ode(lambda t, y: -0.05 * y, 1.0, ts), np.exp(0.05 * (ts[0] - ts)), 1e-4)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jo.solve_ode(lambda t, y: jnp.sin(t), 1.0, ts)


@pytest.mark.slow
def test_times_that_are_said_to_increase_and_do_not_give_nan():
    decay = jax.jit(lambda ts: jo.solve_ode(lambda t, y: -y, 1.0, ts, t0=0.0, increasing=True))
    np.testing.assert_allclose(decay(np.array([1.0, 1, 2])), np.exp([-1, -1, -2]), 1e-7)
    assert np.isnan([decay(np.array([1.0, 3, 2])), decay(np.array([-1.0, 1, 2]))]).all()
