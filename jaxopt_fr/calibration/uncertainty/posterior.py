"""Draws from the posterior, and whether they can be trusted."""

import importlib
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ...aliases import PyTree
from ...core.versioned import versioned
from ...inputs.trees import Layout, Slot
from ...tracing.record import Record, static
from .. import report
from ..likelihood.term import FittedNoise
from ..study import Study
from .chains import Plan, require_extra, run
from .covariance import Uncertainty
from .information import has_loss
from .intervals import require_level
from .target import Target, approximate

# The advice of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), for four chains.
_MOST_R_HAT, _LEAST_ESS = 1.01, 400


@versioned
class Posterior(Record):
    """Draws from the posterior, as `Fit.sample` returns them. `print(it.summary())` shows them.

    Attributes:
        samples: The parameters, shaped like the guess after two axes: the chains and the draws.
        noise: The estimated arguments of the noise laws, by name, after the same two axes.
        r_hat: The rank-normalised R-hat of each parameter, which is near 1 if the chains agree.
        ess: The effective sample size of each: the lesser of the bulk's and the tails'.
        diverging: Which draws ended a trajectory that diverged.
        log_density, energy: The sampler's log density and Hamiltonian at each draw.
        warnings: Why the draws should not be trusted. It is empty if no test failed.
    """

    samples: PyTree
    noise: dict[str, Array]
    r_hat: PyTree
    ess: PyTree
    diverging: Array
    log_density: Array
    energy: Array
    _noise_r_hat: dict[str, Array]
    _noise_ess: dict[str, Array]
    warnings: tuple[str, ...] = static()

    @property
    def divergences(self) -> int:
        """How many draws diverged."""
        return int(np.sum(self.diverging))

    def intervals(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The lower and upper ends of each parameter's equal-tailed credible interval."""
        require_level(level)
        layout, draws = self._layout, self._table()[1]
        ends = np.quantile(
            draws[..., : layout.size], [(1 - level) / 2, (1 + level) / 2], axis=(0, 1)
        )
        return layout.unflatten(ends[0]), layout.unflatten(ends[1])

    def summary(self) -> str:
        """A table of means, intervals, R-hat and effective sample sizes, with any warnings."""
        return report.as_text(self._report())

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics, as ArviZ's `InferenceData` or `DataTree`."""
        arviz, layout = require_extra("arviz"), self._layout
        scalars = [s._replace(shape=()) if isinstance(s, Slot) else s for s in layout.slots]
        names = layout._replace(slots=tuple(scalars)).names("p")
        posterior = dict(zip(names, _arrays(self.samples), strict=True))
        posterior |= {name: np.asarray(values) for name, values in self.noise.items()}
        statistics = {"diverging": self.diverging, "lp": self.log_density, "energy": self.energy}
        groups = {"posterior": posterior, "sample_stats": jax.device_get(statistics)}
        # Its first major release takes the groups as one dict.
        return (
            arviz.from_dict(**groups)
            if arviz.__version__.startswith("0.")
            else arviz.from_dict(groups)
        )

    def plot(self, names: Sequence[str] | None = None) -> Any:
        """A pair plot of the named parameters, by default of all that vary: `jo.plot.pairs`."""
        # Pictures are a layer above this one, so they are looked up only when one is asked for.
        return importlib.import_module("....plot", __name__).pairs(self, names)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return report.as_html(self._report())

    @property
    def _layout(self) -> Layout:
        return Layout.of_variables(self.r_hat, "samples")

    def _table(self) -> tuple[list[str], np.ndarray]:
        """The name of each parameter and noise argument, and their draws along a last axis."""
        noise = Layout.of(self._noise_r_hat, "noise").names()
        shape = np.shape(self.diverging)
        parts = [part.reshape(*shape, -1) for part in _arrays((self.samples, self.noise))]
        return self._layout.names("p") + noise, np.concatenate(parts, axis=-1)

    def _report(self) -> report.Report:
        names, draws = self._table()
        r_hat, ess = (
            np.concatenate([part.ravel() for part in _arrays(trees)])
            for trees in ((self.r_hat, self._noise_r_hat), (self.ess, self._noise_ess))
        )
        table = [["parameter", "mean", "std. dev.", "95% interval", "R-hat", "ESS"]]
        for i, name in enumerate(names):
            values = draws[..., i]
            if np.isnan(r_hat[i]):
                table.append([name, f"{values[0, 0]:.6g}", "", "fixed", "", ""])
                continue
            lower, upper = np.quantile(values, [0.025, 0.975])
            moments = f"{values.mean():.6g}", f"{values.std(ddof=1):.3g}"
            table.append(
                [name, *moments, f"[{lower:.4g}, {upper:.4g}]", f"{r_hat[i]:.3f}", f"{ess[i]:.0f}"]
            )
        chains, count = np.shape(self.diverging)
        title = f"Posterior: {chains} chains of {count} draws, {self.divergences} divergences"
        return report.Report(title, table, [f"Warning: {text}" for text in self.warnings])


def _arrays(tree: PyTree) -> list[np.ndarray]:
    return [np.asarray(v) for v in jax.tree.leaves(tree) if getattr(v, "dtype", bool) != np.bool_]


@jax.jit
def _decode(target: Target, z: Array) -> tuple[Array, tuple[Array, ...]]:
    def one(point: Array) -> tuple[Array, tuple[Array, ...]]:
        return target.study.coordinates(target.parameters(point)[0]), target.levels(point)

    return jax.vmap(jax.vmap(one))(z)


def _diagnose(draws: np.ndarray, varies: Any = True) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the effective sample size, for draws stacked after the chains and the draws."""
    arviz, shape = require_extra("arviz"), draws.shape[2:]
    r_hat, ess = np.full(shape, np.nan), np.full(shape, np.nan)
    for index in np.ndindex(shape):
        if np.broadcast_to(varies, shape)[index]:
            values = np.asarray(draws[(..., *index)], float)
            # One chain can still disagree with itself.
            half = values.shape[1] // 2
            chains = values if len(values) > 1 else values[0, : 2 * half].reshape(2, half)
            with np.errstate(all="ignore"):
                r_hat[index] = np.nan_to_num(float(arviz.rhat(chains)), nan=np.inf)
                tails = arviz.ess(values, method="tail", prob=(0.05, 0.95))
                ess[index] = np.nan_to_num(min(float(arviz.ess(values)), float(tails)))
    return r_hat, ess


def _doubts(r_hat: np.ndarray, ess: np.ndarray, divergences: int, study: Study) -> list[str]:
    doubts = []
    if (worst := np.nanmax(r_hat)) > _MOST_R_HAT:
        doubts.append(
            f"R-hat reaches {worst:.3f}, above {_MOST_R_HAT}, so the chains disagree. Take more"
            " `warmup` and `draws`, or give a `prior` or bounds to what the data leave free."
        )
    if (least := np.nanmin(ess)) < _LEAST_ESS:
        doubts.append(
            f"The effective sample size is as low as {least:.0f}, under {_LEAST_ESS}."
            " Take more `draws`."
        )
    if divergences:
        remedy = "Raise `target_acceptance`, or search positive parameters with `log`."
        if study.ineq is not None:
            remedy = "A trajectory that crosses `ineq` counts as one: prefer `bounds`."
        doubts.append(f"{divergences} draws were divergent, which can bias the rest. {remedy}")
    return doubts


def sample(
    study: Study,
    layout: Layout,
    x: Array,
    uncertainty: Uncertainty,
    noise: tuple[FittedNoise, ...],
    key: Array,
    plan: Plan,
) -> Posterior:
    terms = study.likelihood.terms
    study.require_likelihood("posterior")
    if study.eq is not None:
        raise ValueError(
            "A posterior on the surface `eq` has no density to sample. Use the equality to remove a"
            " parameter from the model."
        )
    if any(has_loss(term) and term.estimated for term in terms):
        raise ValueError(
            "A `loss` with an unknown noise level is no likelihood, so it has no posterior. Give"
            " `sigma`, or use noise=jo.noise.StudentT()."
        )
    if not study.model.program.modes.first:
        raise TypeError("The sampler needs the derivative of `model`: wrap it in jo.black_box.")
    if not 0 < plan.target_acceptance < 1:
        raise ValueError(
            f"`target_acceptance` must lie between 0 and 1, not {plan.target_acceptance}."
        )
    for extra in ("blackjax", "arviz"):
        require_extra(extra)
    target, approximation = approximate(study, x, uncertainty, noise)
    draws = run(target, approximation, key, plan)
    params, levels = jax.device_get(_decode(target, draws.z))

    named = {}
    for term, values in zip(terms, levels, strict=True):
        for i, name in enumerate(term.estimated):
            label = f"noise.{name}" if term.key is None else f"noise.{term.key}.{name}"
            named[label] = values[:, :, 0, i] if term.groups is None else values[..., i]
    varies = np.array(study.coordinates.free)
    varies[varies] = np.less(*jax.device_get(study.box()))
    r_hat, ess = _diagnose(params, varies)
    checks: dict[str, Any] = {name: _diagnose(values) for name, values in named.items()}
    every = [
        np.concatenate([v, *(c[i].ravel() for c in checks.values())])
        for i, v in enumerate((r_hat, ess))
    ]
    doubts = _doubts(every[0], every[1], int(draws.diverging.sum()), study)
    if not np.all(uncertainty.identifiable | np.all(np.isfinite(study.box()), axis=0)):
        doubts.append(
            "The data leave some parameters undetermined, so the posterior is improper unless a"
            " `prior` or bounds hold them."
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return Posterior(
        layout.unflatten(params),
        named,
        layout.unflatten(r_hat),
        layout.unflatten(ess),
        draws.diverging,
        draws.log_density,
        draws.energy,
        {name: check[0] for name, check in checks.items()},
        {name: check[1] for name, check in checks.items()},
        tuple(doubts),
    )
