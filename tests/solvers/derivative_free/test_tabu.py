import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_fr import solvers as S


def test_the_walk_goes_uphill_and_keeps_out_of_the_tabu_regions():
    problem = S.Problem(lambda x: x @ x, lower=-jnp.ones(2), upper=jnp.ones(2))
    solver = S.TabuSearch(tenure=5, patience=12, radius=0.1)

    def step(state, _):
        return (solver.step(problem, state),) * 2

    states = jax.lax.scan(step, solver.init(problem, jnp.zeros(2)), length=25)[1]
    walk = np.asarray(states.memory.x)
    assert np.all(states.x == 0) and np.all(np.abs(walk) <= 1)
    for k in range(1, 12):
        assert np.abs(walk[max(k - 5, 0) : k] - walk[k]).max(axis=1).min() >= 0.2
    # After twice its patience it is back at the best point, with regions of half the size.
    assert np.all(walk[24] == 0) and states.memory.radius[24] == 0.05
