"""What a residual costs in place of ½r², to pass as `loss`.

A loss ρ is applied by replacing r with sign(r)·√(2ρ(r)). The problem stays one of least squares,
so every solver and the implicit derivative work unchanged. `L1` and `Minimax` have kinks, and
go to `CompositeTrust` instead.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from .aliases import Scalar
from .inputs.options import require, require_positive
from .linalg.basics import epsilon
from .tracing.record import Record, static

__all__ = ["L1", "Cauchy", "Huber", "Minimax", "PNorm", "SoftL1"]


class Loss(Record):
    """The base of the losses. Calling one gives ρ(r), entry by entry.

    `norm` is 1 or infinity if the fit minimises that norm of the residuals themselves.
    """

    norm: ClassVar[float | None] = None

    def transform(self, r: Array) -> Array:
        raise TypeError(f"{type(self).__name__} must define transform(r).")

    def __call__(self, r: Array) -> Array:
        return self.transform(jnp.asarray(r)) ** 2 / 2


class _Robust(Loss):
    scale: Scalar = 1.0

    def __post_init__(self) -> None:
        require_positive(self, "scale")


class Huber(_Robust):
    """½r² up to |r| = `scale`, and linear beyond. It is convex: use it against mild outliers."""

    def transform(self, r: Array) -> Array:
        outside = jnp.abs(r) > self.scale
        far = jnp.where(outside, jnp.abs(r), self.scale)
        return jnp.where(outside, jnp.sign(r) * jnp.sqrt(self.scale * (2 * far - self.scale)), r)


class SoftL1(_Robust):
    """s²(√(1 + (r/s)²) − 1) with s = `scale`: a smooth `Huber`, for the same use."""

    def transform(self, r: Array) -> Array:
        return r * jnp.sqrt(2 / (1 + jnp.sqrt(1 + (r / self.scale) ** 2)))


class Cauchy(_Robust):
    """½s²·log(1 + (r/s)²) with s = `scale`. It ignores gross outliers, but adds local minima."""

    def transform(self, r: Array) -> Array:
        u = (r / self.scale) ** 2
        small = u < epsilon(u) ** 0.25
        near, far = jnp.where(small, u, 0), jnp.where(small, 1, u)
        series = 1 - near / 2 + near**2 / 3 - near**3 / 4
        return r * jnp.sqrt(jnp.where(small, series, jnp.log1p(far) / far))


class PNorm(Loss):
    """|r|ᵖ/p, whose sum is minimal where the p-norm is. `sigma` gives the weights.

    Use `p` below 2 against outliers, and above 2 to even out the errors. Residuals smaller than
    `smoothing` cost a parabola, which keeps the derivative finite at zero.
    """

    p: Scalar = 1.5
    smoothing: Scalar = 1e-6

    def __post_init__(self) -> None:
        require(self, "at least 1", lambda value: value >= 1, "p")
        require_positive(self, "smoothing")

    def transform(self, r: Array) -> Array:
        return r * (2 / self.p) ** 0.5 * (r**2 + self.smoothing**2) ** ((self.p - 2) / 4)


class L1(Loss):
    """|r|: least absolute deviations, which resist outliers as a median does. Its name is "l1".

    The fit passes exactly through some of the data, usually as many as there are parameters.
    """

    norm = 1.0

    def transform(self, r: Array) -> Array:
        return jnp.sign(r) * jnp.sqrt(2 * jnp.abs(jnp.where(r == 0, 1, r)))

    def __call__(self, r: Array) -> Array:
        return jnp.abs(jnp.asarray(r))


class Minimax(Loss):
    """The largest |r|, in place of a sum: Chebyshev's fit. Its name is "minimax".

    Use it to bound the worst error of an approximation. A few extreme data decide the fit, so
    `calibrate` gives it no standard errors, and its other statistics are those of squares.
    """

    norm = float("inf")

    def transform(self, r: Array) -> Array:
        return r

    def __call__(self, r: Array) -> Array:
        return jnp.abs(jnp.asarray(r))


class _Function(Loss):
    cost: Callable[[Array], Array] = static()

    def transform(self, r: Array) -> Array:
        # ρ(r)/r² has a limit at zero that rounding hides, so it is read a little way off.
        least = epsilon(r) ** (1 / 3)
        safe = jnp.where(jnp.abs(r) < least, least, r)
        return r * jnp.sqrt(2 * self.cost(safe) / safe**2)


_NAMED = {
    "linear": None,
    "huber": Huber(),
    "soft_l1": SoftL1(),
    "cauchy": Cauchy(),
    "l1": L1(),
    "minimax": Minimax(),
}


def as_loss(loss: Any) -> Loss | None:
    if loss is None or isinstance(loss, Loss):
        return loss
    if isinstance(loss, str) and loss in _NAMED:
        return _NAMED[loss]
    if callable(loss) and not isinstance(loss, type):
        return _Function(loss)
    raise TypeError(
        f"`loss` must be an object such as jo.losses.Huber(1.0), one of {list(_NAMED)}, or a"
        f" function of the residuals, not {loss!r}."
    )


def norm_of(loss: Any) -> float | None:
    chosen = as_loss(loss)
    return None if chosen is None else chosen.norm
