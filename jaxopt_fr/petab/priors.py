"""PEtab's distributions of a parameter: their log densities, and starts drawn from them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


def _uniform(x: Array, low: Any, high: Any) -> Array:
    return 0 * x - np.log(high - low)


def _normal(x: Array, mean: Any, sigma: Any) -> Array:
    return -(((x - mean) / sigma) ** 2) / 2 - np.log(sigma * math.sqrt(2 * math.pi))


def _gamma(x: Array, shape: Any, scale: Any) -> Array:
    constant = np.vectorize(math.lgamma)(shape) + shape * np.log(scale)
    return (shape - 1) * jnp.log(jnp.where(shape == 1, 1, x)) - x / scale - constant


class _Family(NamedTuple):
    """`peer(stats, *arguments)` is the same distribution in SciPy, for its quantiles."""

    arity: int
    log_density: Callable[..., Array]
    peer: Callable[..., Any]


FAMILIES = {
    "uniform": _Family(2, _uniform, lambda s, a, b: s.uniform(a, b - a)),
    "normal": _Family(2, _normal, lambda s, m, w: s.norm(m, w)),
    "laplace": _Family(
        2, lambda x, m, w: -jnp.abs(x - m) / w - np.log(2 * w), lambda s, m, w: s.laplace(m, w)
    ),
    "cauchy": _Family(
        2,
        lambda x, m, w: -jnp.log1p(((x - m) / w) ** 2) - np.log(np.pi * w),
        lambda s, m, w: s.cauchy(m, w),
    ),
    "gamma": _Family(2, _gamma, lambda s, k, w: s.gamma(k, scale=w)),
    "chisquare": _Family(1, lambda x, k: _gamma(x, k / 2, 2.0), lambda s, k: s.chi2(k)),
    "exponential": _Family(1, lambda x, w: -x / w - np.log(w), lambda s, w: s.expon(scale=w)),
    "rayleigh": _Family(
        1, lambda x, w: jnp.log(x / w**2) - (x / w) ** 2 / 2, lambda s, w: s.rayleigh(scale=w)
    ),
}  # fmt: skip
LOG_OF_BASE = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}


class Distribution(NamedTuple):
    """A family's distribution of the parameter on a `scale`, cut to `lower` and `upper`.

    With `on_scale`, the density is that of the scaled value, as in format 1's parameterScale
    priors. Otherwise it is that of the parameter itself.
    """

    family: str
    arguments: tuple[float, ...]
    scale: str
    on_scale: bool
    lower: float
    upper: float

    @property
    def is_flat(self) -> bool:
        return self.family == "uniform" and (self.on_scale or self.scale == "lin")

    def support(self) -> tuple[float, float]:
        """The bounds, narrowed to where the density is not zero."""
        open_ended = self.family in ("normal", "laplace", "cauchy")
        ends = (
            self.arguments if self.family == "uniform" else (-np.inf if open_ended else 0, np.inf)
        )
        low, high = _unscaled(np.array(ends, float), self.scale)
        # The round trip through a logarithm must not move a bound.
        return (
            self.lower if low <= self.lower or math.isclose(low, self.lower) else float(low),
            self.upper if high >= self.upper or math.isclose(high, self.upper) else float(high),
        )

    def log_mass(self) -> float:
        low, high = self._shares()[1]
        return math.log(abs(high - low)) if high != low else -math.inf

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        inverse, (low, high) = self._shares()
        return np.clip(_unscaled(inverse(low + shares * (high - low)), self.scale), *self.support())

    def _shares(self) -> tuple[Callable[..., Any], Any]:
        """The inverse of the more accurate tail, and that tail at the two bounds."""
        from scipy import stats

        law = FAMILIES[self.family].peer(stats, *self.arguments)
        ends = scaled(np.array([self.lower, self.upper]), self.scale)
        return (law.isf, law.sf(ends)) if law.cdf(ends[0]) > 0.5 else (law.ppf, law.cdf(ends))


def scaled(values: Any, scale: str) -> Any:
    with np.errstate(divide="ignore"):
        return values if scale == "lin" else np.log(np.maximum(values, 0)) / LOG_OF_BASE[scale]


def _unscaled(values: np.ndarray, scale: str) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values if scale == "lin" else np.exp(values * LOG_OF_BASE[scale])


def log_density(priors: dict[str, Distribution], values: dict[str, Array]) -> Array:
    """The sum over the parameters, within their bounds. Each kind is computed as one vector."""
    kinds: dict[Any, list[str]] = {}
    for name, prior in priors.items():
        kinds.setdefault((prior.family, prior.scale, prior.on_scale), []).append(name)
    total = jnp.asarray(-sum((prior.log_mass() for prior in priors.values()), 0.0))
    for (family, scale, on_scale), names in kinds.items():
        x = jnp.stack([values[name] for name in names])
        if scale != "lin":
            total -= 0 if on_scale else jnp.sum(jnp.log(x * LOG_OF_BASE[scale]))
            x = jnp.log(x) / LOG_OF_BASE[scale]
        arguments = np.array([priors[name].arguments for name in names]).T
        total += jnp.sum(FAMILIES[family].log_density(x, *arguments))
    return total
