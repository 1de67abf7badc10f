"""Published kinetic data sets, and STAT5 beside SciPy driving a stiff diffrax model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fr as jo

from . import workloads
from .timing import seconds, table


def _read(path):
    rows = np.genfromtxt(path, delimiter=",", names=True)
    return np.column_stack([rows[name] for name in rows.dtype.names])


class Study(NamedTuple):
    """`y0` is None if the last two parameters are the first state. `observed` picks states."""

    rhs: object
    y0: object
    start: object
    sse: float
    bounds: object = (0, None)
    observed: object = slice(None)

    def load(self, path):
        rows = _read(path)

        def model(p):
            y0, t0 = (p[-2:], None) if self.y0 is None else (self.y0, 0)
            return jo.solve_ode(self.rhs, y0, rows[:, 0], (p,), t0=t0)[:, self.observed]

        return model, rows[:, 1 : 1 + jax.eval_shape(model, self.start).shape[1]]


def _influenza(t, y, p):
    infections = p[0] * y[0] * y[1] / 763
    return jnp.array([-infections, infections - p[1] * y[1]])


def _pinene(t, y, p):
    flows = p * y[np.array([0, 0, 2, 2, 4])]
    return jnp.array(
        [
            -flows[0] - flows[1],
            flows[0],
            flows[1] - flows[2] - flows[3] + flows[4],
            flows[2],
            flows[3] - flows[4],
        ]
    )


def _gasoil(t, y, p):
    return jnp.array([-(p[0] + p[2]) * y[0] ** 2, p[0] * y[0] ** 2 - p[1] * y[1]])


def _methanol(t, y, p):
    rate = p[0] / ((p[1] + p[4]) * y[0] + y[1])
    return y[0] * jnp.array(
        [
            rate * y[1] - 2 * p[1] - p[2] - p[3],
            rate * (p[1] * y[0] - y[1]) + p[2],
            rate * (y[1] + p[4] * y[0]) + p[3],
        ]
    )


STUDIES = {
    "lynx_hare": Study(workloads.pelts_rhs, None, workloads.PELTS_GUESS, workloads.PELTS_SSE, None),
    "influenza_1978": Study(_influenza, [762, 1], np.array([2, 0.5]), 4121.94, None, slice(1, 2)),
    "pinene": Study(_pinene, [100, 0, 0, 0, 0], np.zeros(5), 19.8722),
    "gasoil": Study(_gasoil, [1, 0], np.zeros(3), 5.23660e-3),
    "methanol": Study(_methanol, [1, 0, 0], np.ones(5), 9.02229e-3),
}

_STAT5_START = 207.6 * np.array([0.693, 0.307, 0, 0, 0, 0, 0, 0])


def _stat5(t, y, p):
    """The model of Boehm et al. (2014), doi:10.1021/pr5006923. Dimers come as AA, AB, BB."""
    decay, export_mixed, export_pure, import_mixed, import_pure, phosphorylation = p
    (a, b), volumes = y[:2], 0.45 / 1.4
    made = phosphorylation * 1.25e-7 * jnp.exp(-decay * t) * jnp.array([a * a, a * b, b * b])
    imported = jnp.array([import_pure, import_mixed, import_pure]) * y[2:5]
    exported = jnp.array([export_pure, export_mixed, export_pure]) * y[5:]
    freed = volumes * exported - made
    return jnp.r_[
        2 * freed[0] + freed[1],
        2 * freed[2] + freed[1],
        made - imported,
        imported / volumes - exported,
    ]


def _stat5_observed(states):
    (a, b, aa, ab, bb), s = states.T[:5], 0.107
    first, second = ab + s * (a + 2 * aa), ab + (1 - s) * (b + 2 * bb)
    return (
        100
        * jnp.c_[
            (ab + 2 * s * aa) / first, (ab + 2 * (1 - s) * bb) / second, first / (first + second)
        ]
    )


def stat5(path):
    rows = _read(path)

    def model(p):
        return _stat5_observed(
            jo.solve_ode(
                _stat5,
                _STAT5_START,
                rows[:, 0],
                (p,),
                method=jo.ode.Rosenbrock(),
                rtol=1e-6,
                atol=1e-8,
            )
        )

    return model, rows[:, 1:]


def fit_stat5(model, data, key):
    return jo.calibrate(
        model,
        data,
        np.ones(6),
        sigma="per_column",
        log=True,
        bounds=(1e-5, 1e5),
        starts=256,
        key=key,
    )


def _by_scipy(rows, starts):
    """The negative log-likelihood from each start, by `trf` on the same profiled likelihood."""
    import diffrax
    import scipy.optimize

    def errors(u):
        states = diffrax.diffeqsolve(
            diffrax.ODETerm(_stat5),
            diffrax.Kvaerno5(),
            0,
            rows[-1, 0],
            None,
            _STAT5_START,
            jnp.exp(u),
            saveat=diffrax.SaveAt(ts=rows[:, 0]),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-8),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys
        found = _stat5_observed(states) - rows[:, 1:]
        logs = jnp.log(jnp.mean(found**2, axis=0))
        return (found * jnp.exp((logs.mean() - logs) / 2)).ravel()

    fun, jac, count = jax.jit(errors), jax.jit(jax.jacfwd(errors)), rows[:, 1:].size

    def one(start):
        try:
            cost = scipy.optimize.least_squares(fun, start, jac, bounds=np.log([1e-5, 1e5])).cost
        except (ValueError, np.linalg.LinAlgError):
            return np.inf
        return count / 2 * (np.log(4 * np.pi * cost / count) + 1)

    one(starts[0])
    return seconds(lambda: np.array([one(start) for start in starts]))


def main(folder):
    model, data = stat5(folder / "stat5.csv")
    rows = []
    for seed in range(5):
        time, fit = seconds(lambda seed=seed: fit_stat5(model, data, seed))
        hits = np.sum(fit.starts.results.fun <= fit.result.fun * (1 + 1e-4))
        rows.append(
            [
                f"calibrate, key {seed}" + (", with compilation" if seed == 0 else ""),
                256,
                f"{time:.0f}",
                f"{fit.nll:.3f}",
                hits,
            ]
        )
    time, nll = _by_scipy(
        _read(folder / "stat5.csv"), np.random.default_rng(0).uniform(*np.log([1e-5, 1e5]), (32, 6))
    )
    rows.append(
        [
            "SciPy `trf` with diffrax `Kvaerno5`",
            32,
            f"{time:.0f}",
            f"{nll.min():.3f}",
            np.sum(nll <= 138.23),
        ]
    )
    table("STAT5", ["solver", "starts", "seconds", "best nll", "starts at the best"], rows)
