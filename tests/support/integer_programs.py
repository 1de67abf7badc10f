"""Small integer programs of many kinds in one shape, so that one compiled solve serves them all."""

import functools

import jax
import numpy as np
import scipy.optimize

import jaxopt_fr as jo

N, EQUALITIES, INEQUALITIES = 10, 2, 7


def padded(c, *, A=(), b=(), G=(), h=(), lower=0, upper=np.inf, integer=True):
    """The program with idle variables and rows added, as a dict of arrays."""
    n = len(c)

    def matrix(rows, count):
        rows = np.reshape(np.asarray(rows, float), (-1, n))
        return np.pad(rows, ((0, count - len(rows)), (0, N - n)))

    def vector(values, count, size):
        return np.pad(np.broadcast_to(np.asarray(values, float), count), (0, size - count))

    return {
        "c": vector(c, n, N),
        "A": matrix(A, EQUALITIES),
        "b": vector(b, len(b), EQUALITIES),
        "G": matrix(G, INEQUALITIES),
        "h": vector(h, len(h), INEQUALITIES),
        "bounds": (vector(lower, n, N), vector(upper, n, N)),
        "integrality": vector(integer, n, N) > 0,
    }


def mixed(rng):
    """Any mix of types and bounds, around a point that is feasible unless an equality is moved."""
    integer, real = rng.random(N) < rng.choice([0.5, 1]), rng.random() < 0.5
    x = np.where(integer, rng.integers(-3, 4, N), rng.uniform(-3, 3, N))
    rows = rng.integers(-9, 10, (EQUALITIES + INEQUALITIES, N)) * (rng.random((9, N)) < 0.6)
    rows = rows * (rng.uniform(0.5, 1, rows.shape) if real else 1)
    A, G = rows[: rng.integers(3)], rows[EQUALITIES:]
    lower, upper = x - rng.integers(0, 5, N), x + rng.integers(0, 5, N)
    c = rng.integers(-9, 10, N) * (rng.uniform(0.5, 1, N) if rng.random() < 0.5 else 1)
    upper = np.where((c > 0) & (rng.random(N) < 0.3), np.inf, upper)
    b = A @ x + (0 if real else rng.choice([0, 0, 1]))
    h = G @ x + rng.integers(0, 12, len(G))
    return padded(c, A=A, b=b, G=G, h=h, lower=lower, upper=upper, integer=integer)


def knapsack(rng):
    weights = rng.integers(20, 100, (rng.integers(1, 4), N))
    values = weights.mean(axis=0).round() + rng.integers(0, 10, N)
    return padded(-values, G=weights, h=weights.sum(axis=1) // 2, upper=rng.choice([1, 3, np.inf]))


def fixed_charge(rng, big=None):
    """Five sources, each with a cost to open, meet a demand."""
    capacity = rng.uniform(20, 60, 5) if big is None else np.full(5, big)
    G = np.vstack([np.c_[np.eye(5), -np.diag(capacity)], np.r_[-rng.uniform(0.5, 1, 5), [0] * 5]])
    c, h = np.r_[rng.uniform(1, 3, 5), rng.uniform(20, 80, 5)], [0] * 5 + [-rng.uniform(10, 50)]
    return padded(c, G=G, h=h, upper=[np.inf] * 5 + [1] * 5, integer=np.arange(N) >= 5)


def free(rng):
    """The integer point nearest to a real one, in a skewed maximum norm. Nothing has bounds."""
    skew, centre = rng.normal(size=(3, 3)) + 2 * np.eye(3), rng.normal(0, 30, 3)
    G = np.c_[np.vstack([skew, -skew]), -np.ones(6)]
    h = np.r_[skew @ centre, -skew @ centre]
    return padded([0, 0, 0, 1], G=G, h=h, lower=-np.inf, integer=[1, 1, 1, 0])


KINDS = mixed, knapsack, fixed_charge, free


def by_highs(program):
    """The optimum, or infinity if there is no feasible point."""
    found = scipy.optimize.milp(
        program["c"],
        integrality=program["integrality"],
        bounds=scipy.optimize.Bounds(*program["bounds"]),
        constraints=[
            (program["A"], program["b"], program["b"]),
            (program["G"], -np.inf, program["h"]),
        ],
        options={"mip_rel_gap": 0},
    )
    assert found.status in (0, 2), found
    return found.fun if found.status == 0 else np.inf


@functools.cache
def _compiled():
    return jax.jit(lambda program, limits: jo.solve_lp(**program, **limits))


def solve(program, tol=1e-9, max_iter=100_000):
    return jax.device_get(_compiled()(program, {"tol": tol, "max_iter": max_iter}))
