import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.scipy.special import xlogy

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support.constrained import slow
from tests.support.problems import close, name


@slow
@pytest.mark.exhaustive
def test_the_correction_cures_the_maratos_effect():
    """Powell's example, where the full step raises both f and the violation."""

    def solve(solver):
        start = [np.cos(0.6), np.sin(0.6)]
        return jo.minimize(
            lambda x: 2 * (x @ x - 1) - x[0],
            start,
            eq=lambda x: x @ x - 1,
            solver=solver,
            history=True,
            max_iter=60,
        )

    cured, plain = solve(S.SQP(radius=None)), solve(S.SQP(radius=None, correction=False))
    for found in (cured, plain):
        assert found.success
        close([*found.x, found.multipliers.eq], [1, 0, -1.5])
    assert cured.nit <= 8 and cured.nit <= plain.nit


@pytest.mark.exhaustive
def test_a_corrected_step_is_shortened_along_its_parabola():
    """Powell's example again, with a hole where the corrected step lands."""
    seen = []

    def fun(x):
        jax.debug.callback(lambda v: seen.append(np.asarray(v)), x, ordered=True)
        return jnp.where((x @ x < 1.1) & (x[1] < 0.15), jnp.nan, 2 * (x @ x - 1) - x[0])

    jo.minimize(
        fun,
        [np.cos(0.5), np.sin(0.5)],
        eq=lambda x: x @ x - 1,
        solver=S.SQP(radius=None, initial_radius=5.0),
        multipliers=jo.Multipliers(-1.5, None, None, None),
        max_iter=4,
    )
    jax.effects_barrier()
    start, full, corrected, short = np.array(list(dict.fromkeys(map(tuple, seen))))[:4]
    close(full - start, np.sin(0.5) * np.array([np.sin(0.5), -np.cos(0.5)]), 1e-6)
    along, across = np.linalg.solve(np.c_[full - start, corrected - full], short - start)
    assert 0.1 < along < 1
    close(across, along**2)


@pytest.mark.parametrize(
    "solver", [S.SQP(), pytest.param(S.InteriorPoint(), marks=pytest.mark.exhaustive)], ids=name
)
def test_shares_near_zero_do_not_freeze_the_others(solver):
    """The entropy's minimum on the simplex is a softmax."""

    @jax.jit
    def solve(gains, temperature, start, floor):
        return jo.minimize(
            lambda x: temperature * jnp.sum(xlogy(x, x)) - gains @ x,
            start,
            eq=lambda x: x.sum() - 1,
            bounds=(floor, None),
            solver=solver,
        )

    rng, wrong = np.random.default_rng(0), []
    for temperature in (1.0, 0.1, 0.02, 1e-3):
        for tiny, floor in ((1, 0.0), (1, 1e-30), (1e-12, 0.0), (1e-25, 0.0)) * 3:
            # Two shares stay large, and the last of them may start near zero.
            gains = np.r_[rng.uniform(-1, 0.8, 3), 1, 1 + temperature * rng.normal()]
            start = rng.dirichlet(np.ones(5)) * np.r_[np.ones(4), tiny]
            found = solve(gains, temperature, start / start.sum(), floor)
            error = np.abs(found.x - scipy.special.softmax(gains / temperature)).max()
            if not (found.success and error < 1e-6):
                wrong.append((temperature, tiny, floor, int(found.status), float(error)))
    assert not wrong
