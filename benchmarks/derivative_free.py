"""The methods that need only values, against their peers. The figures are counts of calls."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxopt_fr as jo
from jaxopt_fr import solvers as S

from . import cutest_problems
from .timing import table

KEYS = 20


class Simulator:
    """A host function that keeps its values. One black box, and so one compilation, a size."""

    def __init__(self, n):
        self.pose(np.sum)
        self.box = jo.black_box(self, np.zeros(n))

    def pose(self, fun):
        self.fun, self.seen = fun, {}

    def __call__(self, x):
        # A call outside `jit` tries the start once more, to report its exception.
        with np.errstate(all="ignore"):
            return self.seen.setdefault(x.tobytes(), float(self.fun(x)))

    @property
    def values(self):
        return np.array(list(self.seen.values()))


simulator_of = functools.cache(Simulator)


def our_values(fun, x0, solver, **options):
    simulator = simulator_of(len(x0))
    simulator.pose(fun)
    found = jax.block_until_ready(jo.minimize(simulator.box, x0, solver=solver, **options))
    return simulator.values, found


def calls_until(values, target):
    reached = np.flatnonzero(np.asarray(values) <= target)
    return reached[0] + 1 if reached.size else np.inf


def cobyqa_values(fun, x0, budget):
    simulator = simulator_of(len(x0))
    simulator.pose(fun)
    options = {"maxfev": budget, "final_tr_radius": 1e-10}
    scipy.optimize.minimize(simulator, x0, method="COBYQA", options=options)
    return simulator.values[:budget]


def small_cases(folder):
    cases = cutest_problems.load(folder / "cutest.csv", "unconstrained")
    return [case._replace(fun=jax.jit(case.fun)) for case in cases if case.x0.size <= 10]


def solved(case, values):
    """Whether 1 − τ of the possible decrease was had, for each τ; and the best known value."""
    gaps = [tau * (values[0] - case.best) for tau in (1e-3, 1e-5, 1e-7)]
    gaps.append(1e-6 * max(1, abs(case.best)))
    return [np.nanmin(values) <= case.best + gap for gap in gaps]


def cutest(folder):
    methods = {
        "`NEWUOA`": lambda f, x0, most: our_values(f, x0, S.NEWUOA(max_evaluations=most))[0],
        "SciPy's COBYQA": cobyqa_values,
    }
    cases, rows = small_cases(folder), []
    for name, method in methods.items():
        runs = [method(c.fun, np.asarray(c.x0), 100 * (c.x0.size + 1)) for c in cases]
        rows.append([name, *np.sum(list(map(solved, cases, runs)), axis=0)])
    table(
        f"{len(cases)} CUTEst problems, solved within 100(n + 1) calls",
        ["solver", "τ = 1e-3", "1e-5", "1e-7", "best known value"],
        rows,
    )


def traced_calls(fun, x0, args, solver, target):
    """The least `max_evaluations` that reaches the target, to 1%, and the result with no limit.

    For a cheap f, these few solves are much faster than one that is counted on the host.
    """

    def solve(limit):
        limited = solver.replace(max_evaluations=limit)
        return jax.device_get(jo.minimize(fun, x0, args, solver=limited))

    found = solve(10**9)
    if not found.fun <= target:
        return np.inf, found
    few, enough = 0, int(found.nfev)
    while enough - few > 1 + enough / 100:
        middle = (few + enough) // 2
        few, enough = (few, middle) if solve(middle).fun <= target else (middle, enough)
    return enough, found


def valley(x, rotation, spectrum, curved):
    """A rotated quadratic with these curvatures, plus `curved` times Rosenbrock's function."""
    z, d = rotation @ x, rotation @ (x - 1)
    return spectrum @ d**2 + curved * (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()


def valleys(n):
    """The quadratics have a condition number of a million."""
    first = np.arange(n) == 0
    return {
        "ellipsoid": (np.logspace(0, 6, n), 0.0),
        "cigar": (np.where(first, 1, 1e6), 0.0),
        "discus": (np.where(first, 1e6, 1), 0.0),
        "Rosenbrock": (np.zeros(n), 1.0),
    }


def rotation_of(n, key):
    return np.linalg.qr(np.random.default_rng(key).normal(size=(n, n)))[0]


def cma_calls(fun, x0, sigma, seed, target):
    import cma

    options = {"seed": seed + 1, "verbose": -9, "ftarget": target}
    strategy, values = cma.CMAEvolutionStrategy(x0, sigma, options), []
    while not strategy.stop():
        points = strategy.ask()
        values += map(fun, points)
        strategy.tell(points, values[-len(points) :])
    return calls_until(values, target)


def evolution(sizes=(5, 10, 20), keys=3, target=1e-8):
    rows = []
    for n in sizes:
        for name, shape in valleys(n).items():
            counts, x0 = [], np.zeros(n)
            for key in range(keys):
                args = rotation_of(n, key), *shape
                calls, found = traced_calls(valley, x0, args, S.CMAES(key), target)
                peer = cma_calls(lambda x, args=args: valley(x, *args), x0, 0.3, key, target)
                counts.append([calls, found.nfev, peer])
            ours, whole, peer = np.median(counts, axis=0)
            ratios = f"{ours / peer:.2f}", f"{whole / peer:.2f}"
            rows.append([f"{name}, {n}", f"{ours:g}", f"{peer:g}", *ratios])
    table(
        f"CMA-ES: median calls until f ≤ {target:g}",
        ["function", "`CMAES`", "`cma`", "ratio", "with the rest of the solve"],
        rows,
    )


def branin(x):
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * np.pi**2) + 5 * x[0] / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x[0]) + 10


def network(points, values, known, key):
    """One hidden layer with random weights, whose output is fitted by ridge regression."""
    weights = jax.random.normal(key, (points.shape[1] + 1, 60), points.dtype)

    def layer(rows):
        return jnp.tanh(4 * (rows - 0.5) @ weights[1:] + weights[0])

    features = layer(points) * known[:, None]
    output = jnp.linalg.solve(features.T @ features + 1e-4 * jnp.eye(60), features.T @ values)
    return lambda rows: layer(rows) @ output


def response_surfaces():
    lower, upper, rows = np.array([-5.0, 0]), np.array([10.0, 15]), []
    for name, surrogate in {"kriging": None, "a network": network}.items():
        counts = []
        for key in range(KEYS):
            x0, solver = np.random.default_rng(key).uniform(lower, upper), S.Kriging(key, surrogate)
            values, found = our_values(branin, x0, solver, bounds=(lower, upper))
            counts.append([calls_until(values, 1.01 * 5 / (4 * np.pi)), len(values), found.success])
        near, whole, success = np.array(counts).T
        spans = [f"{np.median(calls):g}, {calls.max():g}" for calls in (near, whole)]
        rows.append([name, np.sum(near <= 60), *spans, f"{success.sum():g}"])
    table(
        f"Branin's function from {KEYS} keys and starts: median and most calls",
        ["surrogate", "within 1% in 60 calls", "until 1%", "whole solve", "successes"],
        rows,
    )


def hidden(x, rotation, slopes, is_ball, library=jnp):
    """NaN outside a ball or a wedge of n planes. The least value, −1, is on the edge."""
    inside = rotation @ x + 1
    ball = library.where(x @ x <= 1, rotation[0] @ x, np.nan)
    wedge = library.where(inside.min() >= 0, slopes @ inside / slopes.sum() - 1, np.nan)
    return library.where(is_ball, ball, wedge)


def hidden_constraints(sizes=(2, 6), keys=10, target=-1 + 1e-4):
    rows = []
    for n, name in itertools.product(sizes, ["ball", "wedge"]):
        counts, x0 = [], np.zeros(n)
        for key in range(keys):
            slopes = np.random.default_rng(key).uniform(0.2, 1, n)
            args = rotation_of(n, key), slopes, np.array(name == "ball")
            calls, found = traced_calls(hidden, x0, args, S.MADS(), target)
            peer = scipy.optimize.minimize(
                lambda x, args=args: np.nan_to_num(hidden(x, *args, np), nan=np.inf),
                x0,
                method="Nelder-Mead",
                options={"maxfev": 1000 * n, "xatol": 1e-9, "fatol": 1e-9, "adaptive": True},
            )
            counts.append([calls, found.nfev, found.success, peer.fun <= target])
        near, whole, success, peer = np.array(counts).T
        claims = np.sum((success > 0) & (near < np.inf)), np.sum((success > 0) & (near == np.inf))
        calls = f"{np.median(near):g}", f"{np.median(whole):g}"
        rows.append([f"{name}, {n}", *claims, *calls, f"{peer.sum():g}"])
    table(
        f"MADS on {keys} rotations of a hidden constraint: median calls",
        ["edge", "solved", "false successes", "until 1e-4", "whole solve", "SciPy's Nelder–Mead"],
        rows,
    )


def main(folder):
    cutest(folder)
    evolution()
    response_surfaces()
    hidden_constraints()
