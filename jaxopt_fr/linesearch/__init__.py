"""Line searches, to pass to a solver as `search`. Any of them works with any direction."""

from .parabolic import Parabolic
from .rules import Armijo, Backtracking, Exact, Fixed, Goldstein, Partial, StrongWolfe, Wolfe

__all__ = [
    "Armijo",
    "Backtracking",
    "Exact",
    "Fixed",
    "Goldstein",
    "Parabolic",
    "Partial",
    "StrongWolfe",
    "Wolfe",
]
