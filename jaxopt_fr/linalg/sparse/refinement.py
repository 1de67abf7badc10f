"""From the factors of a matrix with a ridge to a solution for the matrix without it."""

from typing import Any, NamedTuple

import numpy as np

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
    factors: Factors, b: Any, weights: Any = 1.0, *, effort: Effort
) -> tuple[np.ndarray, float]:
    """The solution, and its residual as a share of b. The `weights` multiply both."""
    b = np.asarray(b, float)
    size = _length(weights * b)
    if not (factors.exists and np.isfinite(size)):
        return np.full_like(b, np.nan), np.nan
    if size == 0:
        return b, 0.0
    if effort.singular:
        b = b - _null_part(factors, b, effort.tolerance * size)
    x, miss = _conjugate_residuals(factors, b, weights, effort, effort.tolerance * size)
    return x, miss / size


def _dot(u: np.ndarray, v: np.ndarray) -> float:
    """BLAS would wake its threads for a long vector, which takes far longer than the product."""
    return np.einsum("i,i", u, v)


def _length(vector: np.ndarray) -> float:
    return np.sqrt(_dot(vector, vector))


def _null_part(factors: Factors, b: np.ndarray, negligible: float) -> np.ndarray | float:
    """What plain iterative refinement never removes, if it removes all the rest."""
    residual = b
    for _ in range(_NULL_STEPS):
        change = factors.matrix @ factors.solve(residual)
        residual = residual - change
        if (left := _length(residual)) <= negligible:
            break
        if _length(change) <= _STATIONARY * left:
            return residual
    return 0.0


def _conjugate_residuals(
    factors: Factors, b: np.ndarray, weights: Any, effort: Effort, target: float
) -> tuple[np.ndarray, float]:
    """Iterative refinement that combines its corrections so as to leave the least residual.

    Plain refinement stalls on each eigenvalue below the ridge, and this removes one a step. It is
    the generalised conjugate residual method, with the factors as its preconditioner.
    """
    matrix = factors.matrix
    best = x = factors.solve(b)
    residual = b - matrix @ x
    least, idle = _length(weights * residual), 0
    moves: list[tuple[np.ndarray, np.ndarray]] = []
    while least > target and len(moves) < effort.steps - 1 and idle < effort.patience:
        move = factors.solve(residual)
        image = weights * (matrix @ move)
        for earlier, its_image in moves:
            share = _dot(image, its_image)
            move -= share * earlier
            image -= share * its_image
        length = _length(image)
        if not length > 0:
            break
        moves.append((move / length, image / length))
        x = x + _dot(weights * residual, image) / length**2 * move
        residual = b - matrix @ x
        # A step that gains little may only have amplified rounding along a null vector.
        miss, idle = _length(weights * residual), idle + 1
        if miss * effort.gain <= least:
            best, least, idle = x, miss, 0
    return best, least
