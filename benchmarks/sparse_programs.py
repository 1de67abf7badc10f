"""The Netlib LPs and the Maros–Mészáros QPs, beside Clarabel."""

import csv
import time
from typing import NamedTuple

import jax
import numpy as np
import scipy.io
import scipy.sparse as sp

import jaxopt_fr as jo

from .timing import table

ACCURACY = 1e-6


class Program(NamedTuple):
    P: sp.csc_matrix | None
    q: np.ndarray
    constant: float
    A: sp.csr_matrix
    b: np.ndarray
    G: sp.csr_matrix
    h: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]


def _from_ranges(P, q, constant, rows, low, high, lower, upper):
    low, high, lower, upper = (
        np.where(np.abs(v) >= 1e20, np.copysign(np.inf, v), v)
        for v in (np.asarray(side, float).ravel() for side in (low, high, lower, upper))
    )
    rows, equal = sp.csr_matrix(rows, dtype=float), low == high
    above, below = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    G, h = sp.vstack([rows[above], -rows[below]], "csr"), np.r_[high[above], -low[below]]
    q = np.asarray(q, float).ravel()
    return Program(P, q, constant, rows[equal], low[equal], G, h, (lower, upper))


def read(folder, kind, name):
    if kind == "qp":
        data = scipy.io.loadmat(folder / "qp" / f"{name}.mat")
        n, rows, low, high = data["P"].shape[0], data["A"].tocsr(), data["l"], data["u"]
        sides = low[:-n], high[:-n], low[-n:], high[-n:]
        P, constant = data["P"].astype(float), float(data["r"].item())
        return _from_ranges(P, data["q"], constant, rows[:-n], *sides)
    import highspy

    reader = highspy.Highs()
    reader.silent()
    reader.readModel(str(folder / "lp" / f"{name}.mps.gz"))
    lp = reader.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    rows = sp.csc_matrix(entries, (lp.num_row_, lp.num_col_))
    sides = lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_
    return _from_ranges(None, lp.col_cost_, lp.offset_, rows, *sides)


def ours(p):
    rows = {"A": p.A, "b": p.b, "G": p.G, "h": p.h, "bounds": p.bounds}
    found = jo.solve_lp(p.q, **rows) if p.P is None else jo.solve_qp(p.P, p.q, **rows)
    return np.asarray(found.x), bool(found.success), int(found.nit)


def for_clarabel(p):
    """A call of Clarabel, with its matrices made ready."""
    import clarabel

    identity, (low, high) = sp.identity(p.q.size, format="csr"), map(np.isfinite, p.bounds)
    A = sp.vstack([p.A, p.G, -identity[low], identity[high]], "csc")
    b = np.r_[p.b, p.h, -p.bounds[0][low], p.bounds[1][high]]
    P = sp.csc_matrix(identity.shape) if p.P is None else sp.triu(p.P, format="csc")
    cones = [clarabel.ZeroConeT(p.b.size), clarabel.NonnegativeConeT(b.size - p.b.size)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1

    def solve():
        found = clarabel.DefaultSolver(P, p.q, A, b, cones, settings).solve()
        return np.asarray(found.x), str(found.status) == "Solved", found.iterations

    return solve


def error(p, x, optimum):
    """The larger of the value's error and the rows' misses, each against its own size."""
    value = p.q @ x + p.constant + (0 if p.P is None else x @ (p.P @ x) / 2)
    misses = [
        np.abs(p.A @ x - p.b) / np.maximum(abs(p.A) @ np.abs(x), 1),
        (p.G @ x - p.h) / np.maximum(abs(p.G) @ np.abs(x), 1),
        np.maximum(p.bounds[0] - x, x - p.bounds[1]) / np.maximum(np.abs(x), 1),
    ]
    return np.max(np.concatenate([[abs(value - optimum) / max(1, abs(optimum))], *misses]))


def _timed(solve):
    """CPU seconds of the first call and of a later one, and what it found.

    Other threads' time is only counted at the scheduler's ticks, so short calls are batched.
    """
    start, found = time.process_time(), solve()
    first, means = time.process_time() - start, []
    while len(means) < 3 and sum(means) < 0.5:
        start, count = time.process_time(), 0
        while count == 0 or time.process_time() - start < 0.05:
            solve()
            count += 1
        means.append((time.process_time() - start) / count)
    return first, min(means), found


def listed(folder):
    with open(folder / "programs.csv") as lines:
        return [row for row in csv.DictReader(lines) if row["kind"] != "milp"]


def main(data, keep=lambda row: True):
    folder, runs = data / "programs", {"lp": [], "qp": []}
    for row in filter(keep, listed(folder)):
        program, optimum = read(folder, row["kind"], row["name"]), float(row["optimum"])
        first, warm, (x, success, nit) = _timed(lambda program=program: ours(program))
        _, peer, (peer_x, peer_success, peer_nit) = _timed(for_clarabel(program))
        right, peer_right = (error(program, v, optimum) <= ACCURACY for v in (x, peer_x))
        marks = (
            right and success,
            success and not right,
            peer_right,
            peer_success and not peer_right,
        )
        runs[row["kind"]].append([*marks, first, warm / peer])
        verdict = "solved" if marks[0] else "FALSE SUCCESS" if marks[1] else "failed"
        print(
            f"{row['name']}: {verdict} in {nit} iterations and {1e3 * warm:.1f} ms;"
            f" Clarabel {peer_nit} and {1e3 * peer:.1f} ms",
            flush=True,
        )
        jax.clear_caches()
    header = ["set", "problems", "solved", "false", "Clarabel solved", "Clarabel false"]
    rows = [
        [kind, len(run), *run[:, :4].sum(0).astype(int), f"{run[:, 4].max():.0f}"]
        + [f"{np.exp(np.log(run[:, 5]).mean()):.2f}"]
        for kind, run in ((kind, np.array(run, float)) for kind, run in runs.items() if run)
    ]
    table("Sparse programs", [*header, "longest first call, s", "warm time over Clarabel's"], rows)
