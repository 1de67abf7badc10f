"""Integer programs from MIPLIB 3, each solved to a proof and checked apart from the solver."""

import csv
import time

import jax
import numpy as np
import scipy.sparse

import jaxopt_fr as jo

from .timing import table


def read(path):
    """The arguments of `solve_lp` for an MPS file, which HiGHS only reads."""
    import highspy

    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    reader.readModel(str(path))
    model, stored = reader.getLp(), reader.getLp().a_matrix_
    matrix = scipy.sparse.csc_array(
        (stored.value_, stored.index_, stored.start_), (model.num_row_, model.num_col_)
    ).tocsr()
    low, high = np.array(model.row_lower_), np.array(model.row_upper_)
    equal = low == high
    capped, floored = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    return {
        "c": np.array(model.col_cost_),
        "A": matrix[equal],
        "b": high[equal],
        "G": scipy.sparse.vstack([matrix[capped], -matrix[floored]]),
        "h": np.concatenate([high[capped], -low[floored]]),
        "bounds": (np.array(model.col_lower_), np.array(model.col_upper_)),
        "integrality": np.array([int(kind) for kind in model.integrality_], bool),
    }


def is_right(program, x, optimum):
    """Whether x is integral, meets each row to 1e-6 of its terms, and has the known value."""
    A, b, G, h, (lower, upper) = (program[name] for name in ("A", "b", "G", "h", "bounds"))
    whole = x[program["integrality"]]
    return bool(
        np.all(whole == np.round(whole))
        and np.all((x >= lower) & (x <= upper))
        and np.all(np.abs(A @ x - b) <= 1e-6 * (1 + abs(A) @ np.abs(x)))
        and np.all(G @ x - h <= 1e-6 * (1 + abs(G) @ np.abs(x)))
        and abs(program["c"] @ x - optimum) <= 1e-6 * max(1, abs(optimum))
    )


def run(folder, row, max_iter=None):
    program = read(folder / "programs" / "milp" / f"{row['name']}.mps.gz")
    start = time.process_time()
    found = jax.device_get(jo.solve_lp(**program, max_iter=max_iter))
    return [
        row["name"],
        f"{row['rows']} × {row['variables']}",
        jo.Status(int(found.status)).name,
        "yes" if is_right(program, found.x, float(row["optimum"])) else "no",
        f"{found.gap:.2g}",
        int(found.nit),
        int(found.nfev),
        f"{time.process_time() - start:.0f}",
    ]


def listed(folder):
    with open(folder / "programs" / "programs.csv", newline="") as rows:
        return [row for row in csv.DictReader(rows) if row["kind"] == "milp"]


def main(folder):
    table(
        "MIPLIB 3",
        ["problem", "size", "status", "optimal", "gap", "nodes", "pivots", "CPU s, compiling too"],
        [run(folder, row) for row in listed(folder)],
    )
