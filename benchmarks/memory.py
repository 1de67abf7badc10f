"""The memory of an ODE calibration, at ten times the conditions, the data and the starts."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fr as jo

from .timing import isolated, peak_megabytes, scratch_bytes, table

BASE = {"conditions": 10, "times": 50, "starts": 8}


def footprint(conditions, times, starts):
    doses, ts = np.geomspace(1, 100, conditions), np.linspace(0, 24, times)

    def model(k):
        def rhs(t, y):
            return [-k[0] * y[0], k[0] * y[0] - k[1] * y[1] / (k[2] + y[1])]

        return jax.vmap(lambda dose: jo.solve_ode(rhs, [dose, 0], ts)[:, 1], out_axes=1)(doses)

    truth = jnp.array([1.0, 3.0, 5.0])
    gradient = jax.jit(jax.grad(lambda k: jnp.sum(model(k) ** 2))).lower(truth).compile()
    data = model(truth) + 0.1 * np.random.default_rng(0).standard_normal((times, conditions))
    jo.calibrate(model, data, 2 * truth, log=True, starts=starts, progress=False)
    return round(scratch_bytes(gradient) / 1e3), round(peak_megabytes())


def main():
    rows = []
    for grown in (None, *BASE):
        sizes = [size * (10 if name == grown else 1) for name, size in BASE.items()]
        found = isolated(__name__, "footprint", *sizes, timeout=1800)
        rows.append((*sizes, *([found, ""] if isinstance(found, str) else found)))
    header = "Conditions", "Times", "Starts", "A gradient's scratch, kB", "Peak of the process, MB"
    table("Memory of a calibration", header, rows)
