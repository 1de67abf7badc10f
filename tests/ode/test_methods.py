import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import ode
from jaxopt_fr.ode.cursor import Segment
from jaxopt_fr.ode.methods import LoopedTsit5, Tsit5
from jaxopt_fr.ode.rosenbrock import Rodas5P
from tests.support.odes import by_scipy, pendulum
from tests.support.problems import close, name


@pytest.mark.parametrize(
    ("method", "order"),
    [
        (ode.Euler(1), 1),
        (ode.SemiImplicitEuler(1), 1),
        (ode.CentredEuler(1), 2),
        (ode.RK4(1), 4),
        (ode.Rosenbrock(), 4),
        (Rodas5P(), 5),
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


@pytest.mark.parametrize(
    ("method", "order"), [(ode.Tsit5(), 4), (Rodas5P(), 4), (ode.Rosenbrock(), 3)], ids=name
)
def test_order_of_the_interpolant(method, order):
    y = jnp.array([1.0, 0.5])

    @jax.jit
    def inside(h):
        step = method.step(pendulum, 0.0 * h, y, pendulum(0.0, y), h)
        return Segment(0.0, h, y, step.shape).at(0.3 * h)

    coarse, fine = (
        np.linalg.norm(inside(h) - by_scipy(pendulum, y, [0, 0.3 * h])[-1]) for h in (0.1, 0.05)
    )
    assert np.log2(coarse / fine) > order + 0.7


def test_eulers_scheme_keeps_to_its_grid_across_a_switch():
    found = jo.solve_ode(
        lambda t, y: jnp.where(t < 0.6, 1.0, 0), 0.0, [0, 1], method=ode.Euler(0.25)
    )
    close(found[-1], 0.75, 1e-14)


def test_looped_stages_take_the_same_step():
    y, slope = jnp.array([0.3, -1.2]), lambda t, y: jnp.cos(t * y[::-1]) - y
    plain, looped = (m.step(slope, 0.7, y, slope(0.7, y), 0.2) for m in (Tsit5(), LoopedTsit5()))
    np.testing.assert_allclose(jax.tree.leaves(looped)[:-1], jax.tree.leaves(plain)[:-1], 1e-8)
    np.testing.assert_allclose(looped.error, plain.error, 1e-6)
