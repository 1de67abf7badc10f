"""A black box whose function can be changed, so that one compiled solve serves many problems."""

import functools

import jax
import numpy as np

import jaxopt_fr as jo


class Simulator:
    def __init__(self, n):
        self.fun, self.calls = np.sum, []
        self.box = jo.black_box(self, np.zeros(n))

    def __call__(self, x):
        self.calls.append(x)
        with np.errstate(all="ignore"):
            return float(self.fun(x))


_simulator = functools.cache(Simulator)


def solve_on_host(fun, start, solver, bounds=(-np.inf, np.inf), **options):
    """The result, and every point at which the function was called."""
    simulator, start = _simulator(len(start)), np.array(start, float)
    simulator.fun, simulator.calls = fun, []
    bounds = [np.broadcast_to(side, start.shape).astype(float) for side in bounds]
    found = jo.minimize(simulator.box, start, solver=solver, bounds=bounds, **options)
    return jax.device_get(found), np.array(simulator.calls)
