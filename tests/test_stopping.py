import jax.numpy as jnp
import pytest

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from jaxopt_fr.core.convergence.accuracy import Point
from jaxopt_fr.core.convergence.criterion import Progress
from tests.support.problems import ROSENBROCK_START, rosenbrock


@pytest.mark.parametrize("criterion", [jo.stopping.StepStagnation, jo.stopping.ValueStagnation])
def test_stagnation_alone_is_no_success(criterion):
    found = jo.minimize(
        rosenbrock, ROSENBROCK_START, solver=S.GradientDescent(), tol=criterion(1e-3)
    )
    assert found.status == jo.Status.STALLED and found.fun > 1e-4


@pytest.mark.parametrize(
    ("grad", "step", "fall", "status"),
    [
        (1e-4, 1, 1, jo.Status.CONVERGED),
        (1, 1e-4, 1e-4, jo.Status.STALLED),
        (1, 1e-4, 1, jo.Status.RUNNING),
        (1, 1, 1e-4, jo.Status.RUNNING),
    ],
)
def test_the_combined_rule_needs_the_gradient_or_both_stagnations(grad, step, fall, status):
    x, fun = jnp.ones(1), jnp.ones(())
    state = S.State.at(x, fun=fun, grad=grad * x)
    progress = Progress(Point(x + step, fun + fall), fun)
    assert jo.stopping.Combined(1e-3).verdict(S.Problem(), state, progress) == status
