import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate

import jaxopt_fr as jo
from jaxopt_fr import ode
from tests.problems import close, name, slope_by_differences


def pendulum(t, y, stiffness=1.0):
    return jnp.array([y[1], jnp.cos(t) - stiffness * jnp.sin(y[0])])


def by_scipy(rhs, y0, ts, method="DOP853"):
    return scipy.integrate.solve_ivp(
        jax.jit(rhs), (ts[0], ts[-1]), y0, method, ts, rtol=1e-12, atol=1e-14
    ).y.T


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (ode.Euler(1), 1),
        (ode.SemiImplicitEuler(1), 1),
        (ode.CentredEuler(1), 2),
        (ode.RK4(1), 4),
        (ode.Rosenbrock(), 4),
        (ode.Tsit5(), 5),
    ],
    ids=name,
)
def test_order_of_convergence(method, order):
    """Each method's own step, repeated on even grids."""

    @jax.jit
    def end(count):
        h = 2 / count
        return jax.lax.fori_loop(
            0,
            count,
            lambda k, y: method.step(pendulum, k * h, y, pendulum(k * h, y), h).y,
            jnp.array([1.0, 0]),
        )

    truth = by_scipy(pendulum, [1, 0], [0, 2])[-1]
    coarse, fine = (np.linalg.norm(end(count) - truth) for count in (32, 64))
    assert order - 0.15 < np.log2(coarse / fine) < order + 1.2


def test_the_semi_implicit_scheme_is_the_twin_problems():
    def rhs(t, y):
        return y * jnp.array([0.4 - 0.2 * y[1], 0.2 * y[0] - 0.1])

    step = jo.solve_ode(rhs, [1, 2], [0, 0.05], method=ode.SemiImplicitEuler(0.05))[1]
    close(step, [1 / (1 - 0.05 * 0), 2 / (1 - 0.05 * 0.1)], 1e-14)


def robertson(t, y):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return jnp.array([-slow, slow - fast, fast])


def van_der_pol(t, y):
    return jnp.array([y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rhs", "y0", "ts"),
    [(robertson, [1, 0, 0], [0, 1e-3, 1, 1e2, 1e5]), (van_der_pol, [2, 0], [0, 500, 1000])],
)
def test_stiff_problems_agree_with_radau(rhs, y0, ts):
    found = jo.solve_ode(rhs, y0, ts, method=ode.Rosenbrock(), atol=1e-13)
    np.testing.assert_allclose(found, by_scipy(rhs, y0, ts, "Radau"), rtol=1e-5)
    assert np.isnan(jo.solve_ode(rhs, y0, ts)[-1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [ode.Tsit5(), ode.RK4(0.01), ode.Rosenbrock()], ids=name)
def test_direct_and_adjoint_derivatives(method):
    def total(v):
        return jnp.sum(
            jo.solve_ode(pendulum, v[:2], v[3] * jnp.arange(4), (v[2],), method=method) ** 2
        )

    v, push = np.array([1.0, 0.2, 1.5, 0.9]), np.array([0.3, -1, 0.5, 0.2])
    expected = slope_by_differences(jax.jit(total), v, push, 1e-4)
    close([jax.jit(mode(total))(v) @ push for mode in (jax.jacfwd, jax.grad)], [expected] * 2, 1e-4)


@pytest.mark.slow
def test_a_second_derivative():
    close(
        jax.jit(jax.grad(jax.grad(lambda k: jo.solve_ode(lambda t, y: -k * y, 1.0, [0, 2])[1])))(
            0.5
        ),
        4 / np.e,
    )


def test_doses_and_switches():
    def states(dose):
        def rhs(t, y):
            return {"drug": -y["drug"], "clock": jnp.where(t < 1, 1.0, -2.0)}

        def jump(i, y):
            return y | {"drug": y["drug"] + dose}

        return jo.solve_ode(
            rhs, {"drug": 0.0, "clock": 0.0}, [0.5, 1, 3], t0=0, breaks=[0, 1], jump=jump
        )

    curve = np.array([np.exp(-0.5), 1 + 1 / np.e, np.exp(-3) + np.exp(-2)])
    found = states(2.0)
    close([found["drug"], found["clock"]], [2 * curve, [0.5, 1, -3]], 1e-7)
    close(jax.grad(lambda dose: states(dose)["drug"].sum())(2.0), curve.sum())


def test_times_on_both_sides_of_the_start():
    ts = np.array([2.0, -1, 0.5])
    close(jo.solve_ode(lambda t, y: y, 1.0, ts, t0=0), np.exp(ts))


def test_states_are_nan_only_past_a_failure():
    found = jo.solve_ode(lambda t, y: y**2, 1.0, [0, 0.5, 1.5, 2])
    close(found, [1, 2, np.nan, np.nan])


def test_the_adjoints_memory_grows_as_the_root_of_the_steps():
    def scratch(steps):
        def total(y0):
            return jo.solve_ode(
                lambda t, y: -jnp.sin(y), y0, [0, 1], method=ode.RK4(1 / steps)
            ).sum()

        return (
            jax.jit(jax.grad(total))
            .lower(np.ones(500))
            .compile()
            .memory_analysis()
            .temp_size_in_bytes
        )

    assert scratch(64_000) <= 8 * scratch(1000)
