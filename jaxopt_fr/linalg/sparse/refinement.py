"""From the factors of a matrix with a ridge to a solution for the matrix without it."""

import math
from typing import Any, NamedTuple

import numpy as np

from .extra import native
from .factors import Factors


class Effort(NamedTuple):
    """When a refinement ends.

    Attributes:
        tolerance: The residual to reach, as a share of the right-hand side.
        steps: The most solves to make.
        gain: What a step must divide the residual by, to count as progress.
        patience: How many steps in a row may fail to.
        singular: Whether to leave out first the part of the right-hand side that nothing can meet.
    """

    tolerance: float
    steps: int
    gain: float
    patience: int
    singular: bool = False


# The next step of a Newton method mends what this one leaves.
STEP = Effort(1e-10, 10, 2.0, 1)
# An answer is refined to rounding, through as many modes as the ridge may have spoilt.
ACCURATE = Effort(1e-14, 200, 1.1, 15)
EXACT = ACCURATE._replace(singular=True)

# A residual is in the null space if a plain refinement changes it by less than this share: with a
# ridge of 1e-8, it belongs to eigenvalues below 1e-14. The others fade within these steps.
_STATIONARY, _NULL_STEPS = 1e-6, 8


def solve(
    factors: Factors, b: np.ndarray, weights: Any = None, *, effort: Effort
) -> tuple[np.ndarray, float]:
    """The solution, and its residual as a share of b. The `weights` multiply both."""
    if not factors.exists:
        return np.full_like(b, np.nan), np.nan
    b = b[factors.sequence].astype(float, copy=False)
    weights = factors.ones if weights is None else weights[factors.sequence].astype(float)
    size = _length(b, weights)
    if not 0 < size < math.inf:
        return (b, 0.0) if size == 0 else (np.full_like(b, np.nan), np.nan)
    target = effort.tolerance * size
    if effort.singular:
        with np.errstate(all="ignore"):
            b = b - _null_part(factors, b, target)
    system = factors.matrix, factors.lower, factors.pivots
    x, miss = native().conjugate_residuals(
        *system, b, weights, target, effort.steps, float(effort.gain), effort.patience
    )
    return x[factors.ranks], miss / size


def _length(vector: np.ndarray, weights: np.ndarray) -> float:
    return math.sqrt(native().dot(vector, vector, weights))


def _null_part(factors: Factors, b: np.ndarray, negligible: float) -> np.ndarray | float:
    """What plain iterative refinement never removes, if it removes all the rest."""
    residual = b
    for _ in range(_NULL_STEPS):
        move = native().substitute(factors.lower, factors.pivots, residual)
        change = native().times(factors.matrix, move)
        residual = residual - change
        if (left := _length(residual, factors.ones)) <= negligible:
            break
        if _length(change, factors.ones) <= _STATIONARY * left:
            return residual
    return 0.0
