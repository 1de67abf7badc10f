"""The three ways to a gradient through an ODE: reverse mode, forward mode and differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fr as jo

from .timing import measure_cpu, scratch_bytes, table

STATES = 1000
TIMES = np.linspace(0, 10, 11)


def misfit(rates, steps=500):
    """A ring of logistic patches that exchange individuals, with a growth rate for each stretch."""
    growth = rates[np.arange(STATES) * rates.size // STATES]

    def rhs(t, y):
        return growth * y * (1 - y) + 0.5 * (jnp.roll(y, 1) - 2 * y + jnp.roll(y, -1))

    states = jo.solve_ode(
        rhs, 0.2 + 0.1 * np.cos(np.arange(STATES)), TIMES, method=jo.ode.RK4(10 / steps)
    )
    return jnp.sum((states - 0.5) ** 2)


def by_differences(rates):
    return (jax.lax.map(misfit, rates + 1e-7 * jnp.eye(rates.size)) - misfit(rates)) / 1e-7


def _scratch(compiled):
    return f"{scratch_bytes(compiled) / 1e6:.1f}"


def main():
    rows = []
    for count in (6, 30, 100, 1000):
        rates = jnp.linspace(0.2, 0.8, count)
        ways = [
            jax.jit(way).lower(rates).compile()
            for way in (misfit, jax.grad(misfit), jax.jacfwd(misfit), by_differences)
        ]
        (_, run, _), *others = (
            measure_cpu(functools.partial(way, rates), repeats=3) for way in ways
        )
        gap = (
            max(np.abs(other[2] - others[0][2]).max() for other in others)
            / np.abs(others[0][2]).max()
        )
        rows.append(
            [
                count,
                *(f"{other[1] / run:.1f}" for other in others),
                _scratch(ways[1]),
                _scratch(ways[2]),
                f"{gap:.0e}",
            ]
        )
    header = [
        "parameters",
        "reverse",
        "forward",
        "differences",
        "reverse MB",
        "forward MB",
        "disagreement",
    ]
    table("A gradient, in CPU times of the model", header, rows)
    gradients = {
        steps: jax.jit(jax.grad(functools.partial(misfit, steps=steps)))
        for steps in (500, 8000, 128_000)
    }
    table(
        "The adjoint's memory",
        ["steps", "MB"],
        [[steps, _scratch(g.lower(rates).compile())] for steps, g in gradients.items()],
    )
