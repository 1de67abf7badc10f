"""What the Hessian says about a point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..aliases import PyTree
from ..linalg.basics import epsilon
from ..linalg.eigen import unit_diagonal
from .flat_problem import pose, require_dense, slope_scale


class CriticalPoint(NamedTuple):
    kind: str
    gradient_norm: float
    eigenvalues: np.ndarray


class LocalCurvature(NamedTuple):
    convex: bool
    least: float
    lipschitz: float
    condition: float


def classify(
    fun: Callable[..., Any], x: PyTree, args: Any = (), *, tol: float | None = None
) -> CriticalPoint:
    """Say what kind of point x is for `fun(x, *args)`, from the signs of the Hessian's eigenvalues.

    Use it when a method such as pure Newton may have stopped on a saddle.

    Args:
        tol: The relative distance within which a critical point must lie; by default about 1e-5.
            A large |x| may be an offset, so it counts for at most ten, plus the distance over
            which f doubles.

    Returns:
        A named tuple of the `gradient_norm`, the `eigenvalues`, and the `kind`: "minimum",
        "maximum", "saddle", "undecided" where the Hessian is only semidefinite, or "not critical".

    Examples:
        >>> print(jo.analysis.classify(lambda x: x[0] * x[1], np.zeros(2)).kind)
        saddle
    """
    task, layout, x = pose(fun, x, args)
    require_dense(layout)
    problem, tol = task.problem(), tol or epsilon(x) ** (1 / 3)
    (value, grad), hessian = problem.value_and_grad(x), np.asarray(problem.hessian(x))
    signs = np.linalg.eigvalsh(unit_diagonal(jnp.asarray(hessian))[0])
    above, below = signs > epsilon(x) ** 0.625, signs < -(epsilon(x) ** 0.625)
    if not np.all(np.abs(grad) <= tol * slope_scale(value, hessian, x, 1.0, tol)):
        kind = "not critical"
    elif above.any() and below.any():
        kind = "saddle"
    else:
        kind = "minimum" if above.all() else "maximum" if below.all() else "undecided"
    return CriticalPoint(kind, float(np.linalg.norm(grad)), np.linalg.eigvalsh(hessian))


def local_curvature(
    fun: Callable[..., Any], x: PyTree, args: Any = (), *, radius: float = 0.0, samples: int = 64
) -> LocalCurvature:
    """The extreme eigenvalues of the Hessian of `fun(x, *args)`, at x or sampled around it.

    Use it to choose a fixed step, which must be below 2 / `lipschitz`, or to predict how slowly
    gradient descent will go.

    Args:
        radius: How far from x to sample each variable. Zero looks at x alone.
        samples: How many points to sample.

    Returns:
        A named tuple: whether it is `convex` there, the `least` eigenvalue, the `lipschitz`
        constant of the gradient, and their ratio, the `condition` number.

    Examples:
        >>> found = jo.analysis.local_curvature(lambda x: x[0] ** 2 + 5 * x[1] ** 2, np.ones(2))
        >>> print(found.convex, round(found.lipschitz, 6), round(found.condition, 6))
        True 10.0 5.0
    """
    task, layout, x = pose(fun, x, args)
    require_dense(layout)
    offsets = np.random.default_rng(0).uniform(-radius, radius, (samples if radius else 1, x.size))
    offsets[0] = 0
    values = np.linalg.eigvalsh(
        jax.lax.map(task.problem().hessian, x[None, :] + offsets.astype(x.dtype))
    )
    least, lipschitz = float(values.min()), float(np.abs(values).max())
    flat = 8 * x.size * epsilon(x) * lipschitz
    return LocalCurvature(
        least >= -flat, least, lipschitz, lipschitz / least if least > flat else np.inf
    )
