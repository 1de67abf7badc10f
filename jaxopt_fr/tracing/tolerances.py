"""Tolerances inside a traced function that its caller may loosen, with no second compilation."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Var

from .devices import has_explicit_mesh, manual_axes
from .jaxprs import call_of, equations, is_jit
from .lifting import lift_body, threaded
from .record import is_plain_call


@jax.jit
def _jaxopt_fr_tolerance(value: Array) -> Array:
    return jnp.abs(value)


def loosenable(tolerance: Any) -> Any:
    """The same number, marked if it is being traced."""
    return tolerance if is_plain_call() else _jaxopt_fr_tolerance(tolerance)


def with_floors(jaxpr: Any) -> tuple[Any, list[Any]]:
    """A jaxpr whose first inputs are floors under its marked tolerances, and zeros for those."""
    if manual_axes() or has_explicit_mesh() or not any(map(_is_mark, equations(jaxpr))):
        return jaxpr, []
    changed, floors = lift_body(jaxpr, _lift)
    return changed, list(floors.values())


def _is_mark(eqn: JaxprEqn) -> bool:
    return is_jit(eqn) and eqn.params["name"] == "_jaxopt_fr_tolerance"


def _lift(eqns: Sequence[JaxprEqn]) -> tuple[list[JaxprEqn], dict[Var, Any]]:
    floors: dict[Var, Any] = {}

    def floored(eqn: JaxprEqn) -> JaxprEqn:
        if not _is_mark(eqn):
            return threaded(eqn, _lift, floors)
        aval: Any = eqn.outvars[0].aval
        floors[floor := Var(jax.core.ShapedArray((), aval.dtype))] = np.zeros((), aval.dtype)
        return call_of(jnp.maximum, [floor, *eqn.invars], eqn.outvars)

    return list(map(floored, eqns)), floors
