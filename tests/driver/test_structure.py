"""Large sparse problems through `minimize`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo
from benchmarks import control_problems
from benchmarks.control import ours
from jaxopt_fr.linalg.sparse import extra
from tests.support.problems import close


def circles(targets, radius=1.0, start=None, **options):
    """The nearest points on circles, in the half-plane x ≥ 0, whose mean height is at most 0.9."""
    return jo.minimize(
        lambda p: jnp.sum((p - targets) ** 2),
        np.ones(targets.shape) if start is None else start,
        eq=lambda p: jnp.sum(p**2, axis=1) - radius**2,
        ineq=lambda p: jnp.mean(p[:, 1]) - 0.9,
        bounds=(np.array([0, -np.inf]) + np.zeros(targets.shape), None),
        **options,
    )


def nearest(targets, radius=1.0):
    inside = jnp.maximum(targets, np.array([0, -np.inf]))
    return radius * inside / jnp.linalg.norm(inside, axis=1, keepdims=True)


def targets(seed, count=1200):
    points = np.random.default_rng(seed).normal(size=(count, 2))
    # Behind the axis, the further end of the half-circle is a local minimum too.
    return np.where(points[:, :1] < 0, np.c_[points[:, 0] / 9, 1 + points[:, 1] ** 2], points)


def test_a_state_constraint_costs_what_the_closed_form_says():
    """Bryson and Denham's cost is 4 / (9·limit), and the mesh adds an error of order 1 / N²."""
    for limit in (0.08, 1 / 9, 0.15):
        found = ours(control_problems.bryson_denham(150, limit))
        assert found.success
        close(found.fun * limit, 4 / 9, 3e-4)


@pytest.mark.slow
def test_a_problem_too_large_to_be_dense_and_its_derivative():
    for seed in range(3):
        points = targets(seed)
        solve = partial(circles, points)
        found, change = jax.jvp(solve, (1.1,), (1.0,))
        assert found.success
        close(found.x, nearest(points, 1.1))
        close(change.x, nearest(points))


@pytest.mark.exhaustive
def test_reverse_mode_under_jit_and_vmap_with_a_member_that_fails():
    def loss(solve, points):
        return jnp.sum(jnp.sin(3 * solve(points)))

    batch = np.stack([targets(0, 150), np.nan * targets(1, 150), targets(2, 150)])
    slopes = jax.jit(jax.vmap(jax.grad(partial(loss, lambda points: circles(points).x))))(batch)
    close(slopes[::2], jax.vmap(jax.grad(partial(loss, nearest)))(batch[::2]), 1e-5)
    assert np.all(slopes[1] == 0)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "value"),
    [("bryson_denham", 4.0000095), ("hanging_chain", 5.0684889)],
)
def test_control_problems_reach_the_values_of_ipopt(name, value):
    found = ours(control_problems.PROBLEMS[name](2000))
    assert found.success
    close(found.fun, value, 2e-7)


@pytest.mark.exhaustive
def test_a_path_that_grazes_its_bound_or_misses_it():
    for limit in (0.08, 0.11, 0.15, 0.2, 0.28):
        found = ours(control_problems.bryson_denham(1000, limit))
        assert found.success and found.violation < 1e-9, limit


@pytest.mark.exhaustive
def test_a_final_cost_with_a_singular_arc_takes_few_steps():
    found = ours(control_problems.rocket(2000))
    assert found.success and found.nit < 40
    close(found.fun, -1.012837)


@pytest.mark.exhaustive
def test_a_smooth_guess_does_not_bar_the_way_to_the_constraints():
    """IPOPT ends at 0.195684, of which its last barrier is 7e-6."""
    found = ours(control_problems.epidemic(2000), max_iter=70)
    assert found.success
    close(found.fun, 0.195684, 1e-5)


@pytest.mark.exhaustive
def test_a_maximum_is_left_and_a_conflict_is_reported():
    def solve(total):
        return jo.minimize(
            lambda x: jnp.sum(x[:, 0] * x[:, 1]),
            np.ones((150, 2)),
            eq=lambda x: jnp.sum(x, axis=1) - total,
            bounds=(0, 50),
        )

    found = solve(np.full(150, 6.0))
    assert found.success
    close(np.sort(found.x), np.tile([0, 6], (150, 1)))
    found = solve(np.r_[101.0, np.full(149, 6)])
    assert found.status == jo.Status.INFEASIBLE
    close(found.violation, 1)


def test_what_is_neither_small_nor_sparse_is_refused_with_the_limit(monkeypatch):
    start = np.ones(3000)
    with pytest.raises(ValueError, match="limit is 2000 variables.*derivatives are not sparse"):
        jo.minimize(lambda x: jnp.sum(x) ** 2, start, eq=lambda x: x[0] - 1)
    monkeypatch.setattr(extra, "is_installed", lambda: False)
    with pytest.raises(ValueError, match=r"pip install .jaxopt_fr\[sparse\]"):
        jo.minimize(lambda x: x @ x, start, eq=lambda x: x[0] - 1)
