"""What can be told of the cost of a program before it runs."""

import math
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn

from .batching import is_solve, runs_in_turn
from .jaxprs import equations, host_function, inner_jaxprs, opened

_LAPACK = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd"  # noqa: SIM905
    " triangular_solve tridiagonal tridiagonal_solve".split()
)


class Workload(NamedTuple):
    """The cost of one member of a batch on a CPU.

    Attributes:
        in_turn: Whether all its open-ended loops run a member at a time, so that the copies that
            pad a batch cost next to nothing.
        calls_host: Whether it calls Python.
        factorises: Whether a batch of it makes batched calls to LAPACK.
        operations: The arithmetic in it, with one pass through each open-ended loop.
    """

    in_turn: bool
    calls_host: bool
    factorises: bool
    operations: int


def workload(jaxpr: Any) -> Workload:
    outside = equations(jaxpr, skip=runs_in_turn)
    return Workload(
        any(map(runs_in_turn, equations(jaxpr)))
        and not any(eqn.primitive.name == "while" for eqn in outside),
        any(host_function(eqn) is not None for eqn in equations(jaxpr)),
        any(eqn.primitive.name in _LAPACK for eqn in equations(jaxpr, skip=is_solve)),
        _operations(jaxpr, {}),
    )


def operations(jaxpr: Any) -> float:
    """The arithmetic in a program, which is endless if a loop or a callback leaves it open."""
    for eqn in equations(jaxpr):
        sizes = [getattr(atom.aval, "size", 0) for atom in (*eqn.invars, *eqn.outvars)]
        known = all(isinstance(size, int) for size in sizes)
        if not known or eqn.primitive.name == "while" or is_solve(eqn) or host_function(eqn):
            return math.inf
    return _operations(jaxpr, {})


def _operations(jaxpr: Any, known: dict[int, int]) -> int:
    if id(jaxpr) not in known:
        known[id(jaxpr)] = sum(_cost(eqn, known) for eqn in opened(jaxpr).eqns)
    return known[id(jaxpr)]


def _cost(eqn: JaxprEqn, known: dict[int, int]) -> int:
    if inner := inner_jaxprs(eqn):
        return eqn.params.get("length", 1) * sum(_operations(body, known) for body in inner)
    shapes = [getattr(atom.aval, "shape", ()) for atom in (*eqn.outvars, *eqn.invars)]
    size = math.prod(shapes[0]) if shapes else 0
    if (name := eqn.primitive.name) == "dot_general":
        return size * math.prod(shapes[1][i] for i in eqn.params["dimension_numbers"][0][0])
    return max(size, math.prod(shapes[len(eqn.outvars)])) if name.startswith("reduce") else size
