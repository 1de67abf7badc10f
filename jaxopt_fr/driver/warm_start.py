"""The multipliers that a user gives to start a constrained solve from."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ..core.result import Multipliers
from ..inputs.trees import Layout
from ..tracing.program import Function
from ..tracing.record import is_concrete


def read_multipliers(given: Any, eq: Function | None, ineq: Function | None, dtype: Any) -> Any:
    """A vector with those of the equalities first, or None.

    Those of a failed solve may not be finite, and then count as zero.
    """
    if given is None:
        return None
    if not isinstance(given, Multipliers):
        raise TypeError(
            "`multipliers` must be an earlier result's `multipliers`, or jo.Multipliers(eq, ineq,"
            f" None, None), not {given!r}."
        )
    if eq is None and ineq is None:
        raise ValueError("`multipliers` needs `eq` or `ineq`: without them, leave it out.")
    parts = []
    for name, function, values in (("eq", eq, given.eq), ("ineq", ineq, given.ineq)):
        if function is None:
            if values is not None:
                raise ValueError(
                    f"`multipliers.{name}` is given but `{name}` is not: make it None."
                )
            continue
        layout = Layout.of(function.program.output, name)
        part = layout.broadcast(values, 0.0, f"multipliers.{name}")
        if name == "ineq" and is_concrete(part) and np.any(part < 0):
            raise ValueError(
                f"`multipliers.ineq` holds {np.nanmin(part)}, but cannot be negative: the"
                " Lagrangian is f + λᵀeq + μᵀineq, for ineq ≤ 0."
            )
        parts.append(part)
    library = np if is_concrete(parts) else jnp
    return library.concatenate(parts).astype(dtype)
