"""CUTEst problems from the `sif2jax` package, listed in a table with their best known values."""

import csv
import functools
import importlib
import importlib.util
import sys
import types
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax.numpy as jnp

REWRITTEN = "HS105"


class Case(NamedTuple):
    """`rewritten` says that the objective is not evaluated as its package states it."""

    name: str
    in_thesis: bool
    rewritten: bool
    best: float
    fun: object
    x0: object
    options: dict


def _import_alone(module):
    """Import one problem without its packages, whose own imports take minutes."""
    parts = ["sif2jax", "cutest", *module.split(".")]
    root = sys.modules.get("sif2jax") or importlib.util.find_spec("sif2jax")
    folder = Path((getattr(root, "__path__", None) or root.submodule_search_locations)[0])
    for depth in range(1, len(parts)):
        package = types.ModuleType(".".join(parts[:depth]))
        package.__path__ = [str(folder.joinpath(*parts[1:depth]))]
        sys.modules.setdefault(package.__name__, package)
    return importlib.import_module(".".join(parts))


class _AllAtOnce(list):
    """Data over which a Python loop runs once, on the whole array."""

    def __iter__(self):
        yield jnp.array(self[:], float)


def _objective(module, problem):
    """The package's objective, but for HS105, whose Python loop over 235 terms is vectorised.

    As stated, its solve takes XLA over 15 minutes and 9 GB to compile.
    """
    if type(problem).__name__ != REWRITTEN:
        return lambda x: problem.objective(x, problem.args)

    def vectorised(x):
        with mock.patch.object(module, "inexact_asarray", _AllAtOnce):
            return jnp.sum(problem.objective(x, problem.args))

    return vectorised


def case_of(row):
    module = _import_alone(row["module"])
    problem = getattr(module, row["name"])()
    options = {"bounds": getattr(problem, "bounds", None)} if row["kind"] == "constrained" else {}
    if hasattr(problem, "constraint"):
        equal, unequal = problem.constraint(problem.y0)
        if equal is not None:
            options["eq"] = lambda x: problem.constraint(x)[0]
        if unequal is not None:
            options["ineq"] = lambda x: -jnp.asarray(problem.constraint(x)[1])
    return Case(
        row["name"],
        row["in_thesis"] == "1",
        row["name"] == REWRITTEN,
        float(row["best_known"]),
        _objective(module, problem),
        jnp.asarray(problem.y0, float),
        options,
    )


@functools.cache
def load(table, kind):
    """The problems of one kind, "unconstrained" or "constrained"."""
    with open(table, newline="") as rows:
        return [case_of(row) for row in csv.DictReader(rows) if row["kind"] == kind]
