import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo

TS = np.linspace(0, 5, 30)
DATA = 4 * np.exp(-0.8 * TS) + 0.02 * np.cos(17 * TS)
WIDE = {"bounds": (1e-6, 1e6), "log": True, "sigma": 0.02, "horizon": False, "progress": False}


def decay(p):
    return p[0] * jnp.exp(-p[1] * (TS + 0.1))


def test_hops_bring_home_the_starts_that_descents_leave_on_plateaus():
    def pulse(p):
        """Growth that gives way to decay, over five orders of magnitude."""
        return 1 / (jnp.exp(-p[0] * TS) / p[1] + jnp.exp(jnp.minimum(p[2] * TS, 200)) / p[3])

    truth = np.array([6, 0.1, 2, 1e5])
    data, starts = pulse(truth), 10 ** np.random.default_rng(0).uniform(-6, 6, (16, 4))
    options = WIDE | {"sigma": 0.1 * data, "starts": starts}
    plain, hopped = (jo.calibrate(pulse, data, np.ones(4), hops=n, **options) for n in (0, 12))
    hits = [np.sum(fit.starts.results.fun < 0.1) for fit in (plain, hopped)]
    assert hopped.success and hits[1] >= max(15, hits[0] + 1)
    np.testing.assert_allclose(hopped.params, truth, rtol=1e-6)


@pytest.mark.exhaustive
def test_hops_work_under_jit_and_keep_the_derivative():
    def amplitude(factor):
        starts = np.array([[1.0, 1e5], [1e-5, 1e4]])
        return jo.calibrate(decay, factor * DATA, starts[0], starts=starts, hops=12, **WIDE).params[
            0
        ]

    value, slope = jax.jit(jax.value_and_grad(amplitude))(2.0)
    assert value == pytest.approx(8 * np.exp(0.08), rel=0.01) and slope == pytest.approx(value / 2)


@pytest.mark.exhaustive
def test_a_plateau_that_no_hop_leaves_is_no_success():
    fit = jo.calibrate(lambda p: decay(p + 1e4), DATA, [1.0, 1.0], hops=4, **WIDE)
    assert not fit.success


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"hops": -1}, "whole number"),
        ({"hops": True}, "whole number"),
        ({"hops": 3, "bounds": (0, None)}, "finite `bounds`"),
        ({"hops": 3, "solver": jo.solvers.LBFGS()}, "default solver"),
    ],
)
def test_hops_that_cannot_be_made_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jo.calibrate(decay, DATA, [1.0, 1.0], **WIDE | options)
