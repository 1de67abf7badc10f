import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxopt_fr as jo
from jaxopt_fr import solvers as S
from tests.support.problems import ROSENBROCK_START, close, name
from tests.support.simulators import solve_on_host


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", [S.SimulatedAnnealing, S.GeneticAlgorithm, S.TabuSearch])
def test_the_global_minimum_of_rastrigin(kind):
    def solve(key):
        return jo.minimize(
            lambda x: jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x)),
            np.full(5, 3.3),
            bounds=(-5.12, 5.12),
            solver=kind(key),
        )

    found = jax.vmap(solve)(jax.random.split(jax.random.key(0), 40))
    assert np.mean(found.success & (found.fun < 1e-8)) >= 0.9
    assert len(set(found.nfev.tolist())) > 1


@pytest.mark.parametrize(
    "solver",
    [
        S.NelderMead(),
        *(
            pytest.param(s, marks=pytest.mark.exhaustive)
            for s in (S.SimulatedAnnealing(1, sweeps=5), S.GeneticAlgorithm(1))
        ),
    ],
    ids=name,
)
def test_a_function_that_jax_cannot_differentiate(solver):
    def fun(x):
        return jax.pure_callback(scipy.optimize.rosen, jax.ShapeDtypeStruct((), x.dtype), x)

    found = jo.minimize(fun, ROSENBROCK_START, bounds=(-2, [0.5, 2]), solver=solver)
    assert found.success
    close(found.x, [0.5, 0.25], 1e-5)
    with pytest.raises(TypeError, match="NelderMead"):
        jo.minimize(fun, ROSENBROCK_START)


@pytest.mark.slow
def test_a_simplex_in_lockstep_does_not_shrink_on_every_step():
    calls = []

    def fun(x):
        def host(v):
            calls.append(v)
            return np.sum(np.cosh(v - 1), axis=-1)

        return jax.pure_callback(host, x[0], x, vmap_method="expand_dims")

    def solve(start):
        return jo.minimize(fun, start, solver=S.NelderMead(), max_iter=200).x

    solve(np.full(8, 0.5)).block_until_ready()
    alone = len(calls)
    with jo.fast_path(False):
        jax.vmap(solve)(np.full((2, 8), 0.5)).block_until_ready()
    assert len(calls) - alone <= 2 * alone


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "solver",
    [S.NelderMead(), S.SimulatedAnnealing(sweeps=5), S.GeneticAlgorithm(), S.TabuSearch()],
    ids=name,
)
def test_no_call_of_a_black_box_goes_uncounted(solver):
    found, calls = solve_on_host(scipy.optimize.rosen, ROSENBROCK_START, solver, (-2, [0.5, 2]))
    assert found.success and found.njev == 0 and len(calls) <= found.nfev
    assert np.all((calls >= -2) & (calls <= [0.5, 2]))
    close(found.x, [0.5, 0.25], 1e-5)
    close(found.multipliers.upper, [1, 0], 1e-2)


@pytest.mark.exhaustive
def test_a_polish_on_a_plateau_is_no_success():
    found = jo.minimize(
        lambda x: 1 - jnp.exp(-jnp.sum((x - 700) ** 2)), np.ones(2), solver=S.TabuSearch()
    )
    assert not found.success
