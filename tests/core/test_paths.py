"""The CPU fast path against the plain one, and what is lowered for accelerators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from benchmarks import workloads
from jaxopt_fr.core import kernel
from tests.problems import close

MARK = "xla_cpu_small_call"
DATA = workloads.peak_data(6)[0]
TIMES = np.linspace(0, 2, 8)
verified = pytest.mark.skipif(not kernel.is_enabled(), reason="the fast path is off on this JAX")


def fit_peak(data):
    return jo.least_squares(
        workloads.peak_residuals, workloads.PEAK_START, (data,), bounds=(-9, 2.5)
    )


def test_both_paths_and_a_loop_agree():
    fast = jax.vmap(jax.vmap(fit_peak))(DATA.reshape(2, 3, -1))
    with jo.fast_path(False):
        plain = jax.vmap(fit_peak)(DATA)
    assert plain.success.all() and fast.nit.ravel().tolist() == plain.nit.tolist()
    close(fast.x.reshape(6, 4), plain.x, 1e-10)
    close([fit_peak(row).x for row in DATA], plain.x, 1e-10)


@verified
def test_the_switch_removes_the_mark():
    def lowered():
        return jax.jit(lambda data: jax.vmap(fit_peak)(data)).lower(DATA).as_text()

    assert MARK in lowered()
    with jo.fast_path(False):
        assert MARK not in lowered()


def test_an_unverified_jax_takes_the_plain_path(monkeypatch):
    monkeypatch.setattr(kernel, "VERIFIED_VERSIONS", ())
    assert MARK not in jax.jit(lambda data: fit_peak(data)).lower(DATA[0]).as_text()


def decay(rate):
    return jo.solve_ode(lambda t, y: -rate * y, 1.0, TIMES)


@verified
def test_a_stiff_calibration_stays_in_a_kernel():
    def states(rates):
        return jo.solve_ode(lambda t, y: -rates * y, np.ones(8), TIMES, method=jo.ode.Rosenbrock())

    rates = np.linspace(1, 3, 8)
    fit = jax.jit(lambda data: jo.least_squares(lambda k: states(k) - data, np.ones(8)).x)
    data = np.exp(-np.outer(TIMES, rates))
    assert MARK in fit.lower(data).as_text()
    close(fit(data), rates)


CALLS = {
    "least_squares": lambda v: fit_peak(jnp.resize(v, 64)).x,
    "constrained": lambda v: workloads.hs71(v[:4]).x,
    "root": lambda v: jax.grad(lambda p: jo.root(lambda x: x**2 - p, 1.0).x)(v[0]),
    "calibrate": lambda v: jo.calibrate(decay, v, 1.0, log=True, starts=3).stderr,
    "solve_qp": lambda v: jo.solve_qp(np.eye(8), v, bounds=(0, 1)).x,
}


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("call", CALLS)
def test_calls_lower_for_accelerators_without_the_mark(call, platform):
    batch = jax.ShapeDtypeStruct((3, 8), np.float64)
    exported = jax.export.export(jax.jit(jax.vmap(CALLS[call])), platforms=[platform])(batch)
    assert MARK not in exported.mlir_module()


def test_long_sums_and_matrix_products_inside_a_kernel():
    rng = np.random.default_rng(0)
    tall, mixing, truth = (
        rng.normal(size=(3001, 2)),
        rng.normal(size=(2, 3)),
        np.array([[1.0, 2], [3, 4]]),
    )
    found = jo.minimize(lambda X: jnp.sum((tall @ (X - truth) @ mixing) ** 2), np.ones((2, 2)))
    close(found.x, truth)
