"""The NIST StRD nonlinear regression problems, read from their own files."""

import re
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

import jaxopt_fr as jo

from .timing import table


def _rational(degree):
    return lambda b, x: (
        sum(b[k] * x**k for k in range(degree + 1))
        / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))
    )


def _gauss(b, x):
    peaks = (b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _enso(b, x):
    cycles = ((12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8]))
    return b[0] + sum(u * cos(2 * pi * x / p) + v * sin(2 * pi * x / p) for p, u, v in cycles)


_MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1 Gauss2 Gauss3": _gauss,
    "Hahn1 Thurber": _rational(3),
    "Kirby2": _rational(2),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}
MODELS = {name: model for names, model in _MODELS.items() for name in names.split()}


class Regression(NamedTuple):
    model: object
    data: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def load(folder, name):
    text = (Path(folder) / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.M)], float)
    y, *x = np.loadtxt(text.splitlines()[60:]).T
    x = jnp.asarray(np.squeeze(x))
    data = np.log(y) if name == "Nelson" else y
    return Regression(lambda b: MODELS[name](b, x), data, table[:, :2].T, table[:, 2], table[:, 3])


def digits(found, certified):
    """The fewest correct digits among the entries."""
    return float(-np.log10(np.max(np.abs(np.asarray(found) / certified - 1)) + 1e-16))


def main(folder):
    estimates, errors = [], []
    for name in MODELS:
        problem = load(folder / "nist", name)
        for start in problem.starts:
            found = jo.least_squares(lambda b, p=problem: p.model(b) - p.data, start)
            estimates.append(digits(found.x, problem.certified) * bool(found.success))
        if name != "Lanczos1":  # Its residuals are rounding noise.
            fit = jo.calibrate(problem.model, problem.data, problem.starts[1])
            errors.append(digits(fit.stderr, problem.deviations))
        jax.clear_caches()
    rows = [
        [title, f"{sum(d >= wanted for d in found)} of {len(found)}", f"{min(found):.1f}"]
        for title, found, wanted in (
            ("estimates to 6 digits", estimates, 6),
            ("standard errors to 4 digits", errors, 4),
        )
    ]
    table("NIST", ["", "runs", "fewest digits"], rows)
