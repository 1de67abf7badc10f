"""Options of the public calls, and the messages of the likeliest mistakes."""

import dataclasses

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.problems import ROSENBROCK_START, close, rosenbrock


def test_a_callback_sees_each_iterate_and_can_stop():
    seen = []

    def watch(iterate):
        seen.append(iterate.x["v"])
        return iterate.nit == 4

    found = jo.minimize(
        lambda p: rosenbrock(p["v"]),
        {"v": ROSENBROCK_START},
        callback=watch,
        history=True,
        max_iter=9,
    )
    assert found.status == jo.Status.STOPPED and found.nit == 4 and "STOPPED" in repr(found)
    close(seen, found.history.x["v"][1:5], 0)


def test_evaluations_are_counted():
    seen = []

    def fun(x):
        jax.debug.callback(lambda v: seen.append(tuple(np.asarray(v))), x)
        return rosenbrock(x)

    found = jo.minimize(fun, ROSENBROCK_START, solver=S.BFGS())
    jax.effects_barrier()
    assert found.nfev == len(set(seen))


@pytest.mark.parametrize("criterion", [jo.stopping.StepStagnation, jo.stopping.ValueStagnation])
def test_stagnation_alone_is_no_success(criterion):
    found = jo.minimize(
        rosenbrock, ROSENBROCK_START, solver=S.GradientDescent(), tol=criterion(1e-3)
    )
    assert found.status == jo.Status.STALLED and found.fun > 1e-4


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_robust_losses_agree_with_scipy(loss):
    t = np.arange(12.0)
    y = 1 + t / 2 + np.cos(3 * t) + 30 * (t == 4)

    def residuals(p):
        return p[0] + p[1] * t - y

    expected = scipy.optimize.least_squares(
        residuals, [1.0, 0.4], loss=loss, xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    found = jo.least_squares(residuals, [1.0, 0.4], loss=loss)
    close([*found.x, found.fun], [*expected.x, expected.cost])


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Line:
    slope: float
    offset: float


def test_dataclasses_and_modules_as_variables():
    t = np.linspace(0, 1, 5)
    line = jo.least_squares(
        lambda p: p.slope * t + p.offset - 2 * t, Line(0.0, 1.0), bounds=(Line(0, 0.5), None)
    ).x
    assert isinstance(line, Line) and line.offset == 0.5
    network = equinox.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))
    found = jo.least_squares(lambda net: jax.vmap(net)(t) - t**2, network)
    close(jax.vmap(found.x)(t), t**2)


X = ROSENBROCK_START
MISTAKES = [
    (lambda: jo.minimize(lambda x: x, X), r"`fun` must return a scalar.*least_squares"),
    (lambda: jo.minimize(lambda x: None, X), r"`fun` returned None.*return"),
    (lambda: jo.minimize(rosenbrock(X), X), r"`fun` must be a function"),
    (lambda: jo.minimize(lambda x, a: a * x[0], X), r"`fun`.*`args`"),
    (lambda: jo.minimize(rosenbrock, X, solver="BFGS"), r"`solver` must be an object such as"),
    (lambda: jo.minimize(rosenbrock, X, solver=S.BFGS), r"call it, as BFGS\(\)"),
    (lambda: jo.minimize(rosenbrock, X, solver=S.LevenbergMarquardt()), r"call jo\.least_squares"),
    (lambda: jo.minimize(rosenbrock, X, solver=S.Simplex()), r"call jo\.solve_lp"),
    (lambda: jo.minimize(rosenbrock, X, eq=lambda x: x[0], solver=S.Trust()), r"honour `eq`.*SQP"),
    (lambda: jo.minimize(rosenbrock, X, ineq=lambda x: x[0] <= 1), r"`ineq`.*a - b"),
    (lambda: jo.minimize(rosenbrock, X, ineq=[lambda x: x[0]]), r"`ineq`.*from one function"),
    (
        lambda: jo.minimize(rosenbrock, X, bounds=(np.zeros(3), 1)),
        r"`bounds\[0\]` has shape \(3,\)",
    ),
    (lambda: jo.minimize(lambda p: p["a"], {"a": 1.0}, bounds=({"b": 0}, 1)), r"keys \['b'\]"),
    (lambda: jo.minimize(rosenbrock, X, scale=0), r"`scale` must be positive"),
    (lambda: jo.minimize(rosenbrock, X, tol="tight"), r"`tol` must be a number"),
    (lambda: jo.minimize(rosenbrock, X, has_aux=True), r"pair \(value, aux\)"),
    (lambda: jo.minimize(rosenbrock, X + 1j), r"`x0` is complex"),
    (lambda: jo.least_squares(lambda x: x * pd.Series(X), 1.0), r"`residuals`.*to_numpy"),
    (lambda: jo.minimize(rosenbrock, object()), r"`x0` holds no numbers.*register_dataclass"),
    (lambda: jo.minimize_scalar(jnp.cos, 1.0), r"`interval` must be two"),
    (lambda: jo.root(lambda x: x[:1], X), r"1 equations for 2 unknowns"),
    (lambda: S.Trust(initial_radius=-1), r"`initial_radius` must be positive"),
    (lambda: S.Trust(curvature="sr1"), r"`curvature` must be an object"),
    (lambda: jo.solve_ode(lambda t, y: y[:1], X, [0, 1]), r"`rhs` must return the shape of `y0`"),
    (lambda: jo.solve_ode(lambda y, t: -y, X, [0, 1]), r"`rhs` must return the shape.*rhs\(t, y"),
    (lambda: jo.multistart(rosenbrock, np.ones((3, 2))), r"`solve` must return the Result"),
]


@pytest.mark.parametrize(("call", "message"), MISTAKES)
def test_a_mistake_names_the_argument_and_the_remedy(call, message):
    with pytest.raises((TypeError, ValueError), match=message) as raised:
        call()
    assert "jaxopt_fr" in str(raised.traceback[-1].path)
