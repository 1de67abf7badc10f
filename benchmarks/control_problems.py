"""Problems on N intervals of [0, 1], written once for `jax.numpy` and for CasADi.

Dynamics and integrals use the trapezoidal rule. Each function takes the library, and a dict of the
variables.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Control(NamedTuple):
    start: dict
    fun: Callable
    eq: Callable
    ineq: Callable | None = None
    lower: dict = {}
    upper: dict = {}

    @property
    def bounds(self):
        sides = (self.lower, -np.inf), (self.upper, np.inf)
        return tuple(
            {name: side.get(name, none) + 0 * v for name, v in self.start.items()}
            for side, none in sides
        )


def defects(y, rate):
    count = y.shape[0] - 1
    return y[1:] - y[:-1] - (rate[1:] + rate[:-1]) / (2 * count)


def integral(xp, values):
    return xp.sum(values[1:] + values[:-1]) / (2 * (values.shape[0] - 1))


def bryson_denham(count, limit=1 / 9):
    """A state constraint that holds along an arc."""

    def eq(_, x):
        q, v, u = x["q"], x["v"], x["u"]
        return [defects(q, v), defects(v, u), q[0], q[-1], v[0] - 1, v[-1] + 1]

    start = dict.fromkeys("qvu", np.zeros(count + 1))
    return Control(start, lambda xp, x: integral(xp, x["u"] ** 2) / 2, eq, upper={"q": limit})


def hanging_chain(count, length=4.0):
    """An integral constraint, which is a dense row."""

    def eq(xp, x):
        y, u = x["y"], x["u"]
        return [defects(y, u), integral(xp, xp.sqrt(1 + u**2)) - length, y[0] - 1, y[-1] - 3]

    t = np.linspace(0, 1, count + 1)
    start = {"y": 4 * t**2 - 2 * t + 1, "u": 8 * t - 2}
    return Control(start, lambda xp, x: integral(xp, x["y"] * xp.sqrt(1 + x["u"] ** 2)), eq)


def rocket(count):
    """Goddard's rocket: a free final time, which is a dense column, and a singular arc."""

    def eq(xp, x):
        h, v, m, u, time = (x[name] for name in ("h", "v", "m", "u", "time"))
        drag = 310 * v**2 * xp.exp(-500 * (h - 1))
        rates = v, (u - drag) / m - 1 / h**2, -2 * u
        dynamics = [defects(y, time * rate) for y, rate in zip((h, v, m), rates, strict=True)]
        return [*dynamics, h[0] - 1, v[0], m[0] - 1, m[-1] - 0.6]

    t = np.linspace(0, 1, count + 1)
    start = {"h": 1 + 0 * t, "v": t * (1 - t), "m": 1 - 0.4 * t, "u": 1.75 + 0 * t}
    lower, upper = {"h": 1, "v": 0, "m": 0.6, "u": 0, "time": 0}, {"m": 1, "u": 3.5}
    return Control(start | {"time": np.ones(())}, lambda _, x: -x["h"][-1], eq, None, lower, upper)


def detour(count):
    """A vehicle with drag steers round a disc: an inequality at each node, which is not convex."""

    def eq(xp, x):
        drag, rows = 0.5 * xp.sqrt(1 + x["vx"] ** 2 + x["vy"] ** 2), []
        for axis in "xy":
            place, speed, force = x[axis], x["v" + axis], x["f" + axis]
            rows += [defects(place, speed), defects(speed, force - drag * speed)]
            rows += [place[0], place[-1] - 1, speed[0], speed[-1]]
        return rows

    def ineq(_, x):
        return [0.04 - (x["x"] - 0.5) ** 2 - (x["y"] - 0.4) ** 2]

    t = np.linspace(0, 1, count + 1)
    start = {"x": t, "y": t, "vx": 1 + 0 * t, "vy": 1 + 0 * t, "fx": 0 * t, "fy": 0 * t}
    return Control(start, lambda xp, x: integral(xp, x["fx"] ** 2 + x["fy"] ** 2), eq, ineq)


def collocation(count):
    """Four rates of a predator–prey model, fitted with the states as variables."""
    t = np.linspace(0, 1, count + 1)
    prey, hunters = 1.1 + 0.7 * np.cos(10 * t), 1.1 + 0.7 * np.sin(10 * t)

    def eq(_, x):
        u, v, k = x["u"], x["v"], 10 * x["rates"]
        return [defects(u, u * (k[0] - k[1] * v)), defects(v, v * (k[2] * u - k[3]))]

    def fun(xp, x):
        return integral(xp, (x["u"] - prey) ** 2 + (x["v"] - hunters) ** 2)

    start = {"u": prey, "v": hunters, "rates": np.full(4, 0.5)}
    return Control(start, fun, eq, lower={"rates": 0})


def epidemic(count):
    """The least distancing that keeps the infected below a cap, with a limited stock of vaccine."""

    def eq(_, x):
        s, i, u, v = (x[name] for name in "siuv")
        cases = 30 * (1 - u) * s * i
        return [defects(s, -cases - v * s), defects(i, cases - 10 * i), s[0] - 0.99, i[0] - 0.01]

    def fun(xp, x):
        return integral(xp, x["u"] ** 2 + 0.1 * x["v"] ** 2 + x["i"])

    def ineq(xp, x):
        return [integral(xp, x["v"] * x["s"]) - 0.15]

    start = {n: np.full(count + 1, v) for n, v in zip("siuv", (0.8, 0.02, 0.3, 0.1), strict=True)}
    return Control(start, fun, eq, ineq, dict.fromkeys("siuv", 0), {"i": 0.05, "u": 0.8, "v": 1})


PROBLEMS = {
    f.__name__: f for f in (bryson_denham, hanging_chain, rocket, detour, collocation, epidemic)
}
