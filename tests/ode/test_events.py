import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from jaxopt_fr import ode
from tests.support.odes import solve
from tests.support.problems import close


def falling(t, y):
    return jnp.array([y[1], -2.0])


def bounce(restitution, floor=0.0, **options):
    return ode.Event(
        lambda t, y: y[0] - floor, lambda t, y: y * jnp.array([1, -restitution]), **options
    )


def test_a_ball_bounces_until_its_bounces_pile_up():
    @jax.jit
    def drop(restitution, floor):
        return solve(falling, [floor + 1, 0], [0, 1.25, 50], events=[bounce(restitution, floor)])

    found = drop(0.5, 0.0)
    close([found.ys[1, 0], *found.event_times[:3]], [0.1875, 1, 2, 2.5], 1e-12)
    assert np.isnan(found.event_times[int(found.event_count) :]).all()
    for restitution, floor in ((0.5, 0.0), (0.9, 0.0), (0.8, 1000.0), (0.0, 0.0)):
        found = drop(restitution, floor)
        assert found.status == jo.Status.ENDLESS_EVENTS and "without end" in found.message
        close(found.t_end, (1 + restitution) / (1 - restitution), 1e-4)
        assert np.isnan(found.ys[2]).all()
    close(drop(1.0, 0.0).event_times[:26], [*range(1, 50, 2), np.nan], 1e-9)


@pytest.mark.slow
def test_derivatives_through_a_bounce_and_of_a_terminal_time():
    def outcome(height):
        apex = ode.Event(lambda t, y: y[1], direction=-1, terminal=True)
        found = solve(falling, [height, 0], [0, 1.25, 9], events=[bounce(0.5, direction=-1), apex])
        return jnp.array(
            [found.ys[1, 0], *found.event_times[:2], found.t_end, found.y_end[0]]
        ), found

    slopes, found = jax.jit(jax.jacfwd(outcome, has_aux=True))(1.0)
    close(slopes, [-0.125, 0.5, 0.75, 0.75, 0.25])
    assert found.success and found.status == jo.Status.STOPPED and np.isnan(found.ys[2]).all()


@pytest.mark.slow
def test_directions_and_events_that_coincide():
    """On a sine, two events share each way up. The second's jump fires a fourth."""
    events = [
        ode.Event(lambda t, y: y[0] - 0.5, lambda t, y: y.at[1].add(1), direction=1),
        ode.Event(lambda t, y: 2 * y[0] - 1, lambda t, y: y.at[1].multiply(10), direction=1),
        ode.Event(lambda t, y: y[0], lambda t, y: y.at[2].add(1), direction=-1),
        ode.Event(lambda t, y: y[1] - 50, lambda t, y: y.at[2].add(100)),
    ]
    found = solve(lambda t, y: [jnp.cos(t), 0, 0], np.zeros(3), [0, 8], events=events, max_events=5)
    close(found.ys[1, 1:], [110, 101], 1e-12)
    close(found.event_times, np.pi / 6 * np.array([1, 1, 6, 13, 13]))
    assert found.event_count == 6 and "max_events" in found.message


@pytest.mark.exhaustive
def test_an_output_at_an_event_sees_its_jump():
    dose = ode.Event(lambda t, y: jnp.sin(np.pi * t), lambda t, y: y + 1)
    close(jo.solve_ode(lambda t, y: 0 * y, 0.0, [0, 1, 2, 2.5], events=[dose]), [0, 1, 2, 2])


def test_a_direction_must_be_a_sign():
    with pytest.raises(ValueError, match="direction"):
        ode.Event(lambda t, y: y, direction="up")


@pytest.mark.exhaustive
def test_an_armed_event_fires_at_the_start_and_steady_states_see_events():
    def refill(armed):
        return ode.Event(lambda t, y: y - 2, lambda t, y: y + 5, direction=-1, armed=armed)

    ends = jax.vmap(lambda armed: solve(lambda t, y: 0 * y, 1.0, [0, 1], events=[refill(armed)]).ys)
    close(ends(np.array([True, False]))[:, 1], [6, 1])
    # Left alone it settles at 0, but the event throws it into the basin of 10.
    bistable = lambda t, y: -y * (y - 5) * (y - 10) / 25  # noqa: E731
    close(jo.steady_state(bistable, 3.0, events=[refill(False)]).x, 10)
    with pytest.raises(ValueError, match="needs a `direction`"):
        ode.Event(falling, armed=True)
