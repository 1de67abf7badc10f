"""Pictures of solves."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from ..analysis import runs as analysis
from ..analysis.flat_problem import pose
from ..core.result import Result
from ..core.status import Status
from ..driver.starts import Multistart
from ..inputs.options import require_instance
from .canvas import Axes, axes, literal

_GRID = 150
Runs = Result | Mapping[str, Result]


def _named(results: Runs) -> dict[str | None, Result]:
    return (
        {literal(name): run for name, run in results.items()}
        if isinstance(results, Mapping)
        else {None: results}
    )


def convergence(results: Runs, quantity: str = "optimality", *, ax: Axes | None = None) -> Axes:
    """A quantity against the iterations, on a log scale, where linear convergence is straight.

    Args:
        results: A `Result` with a history, or a dict of them by name.
        quantity: "optimality", "violation", "step_size", or "fun" for its excess over the lowest.
    """
    if quantity not in (choices := ("optimality", "violation", "step_size", "fun")):
        raise ValueError(f"`quantity` must be one of {choices}, not {quantity!r}.")
    lines = {
        name: getattr(analysis.iterates(run)[0], quantity) for name, run in _named(results).items()
    }
    ax, floor = axes(ax), min(map(np.nanmin, lines.values())) if quantity == "fun" else 0
    for name, values in lines.items():
        ax.semilogy(
            np.where(values > floor, values - floor, np.nan),
            ".-" if values.size < 60 else "-",
            label=name,
        )
    ax.set(
        xlabel="iteration",
        ylabel="f − lowest f" if quantity == "fun" else quantity.replace("_", " "),
    )
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def contours(
    fun: Callable[..., Any],
    results: Runs,
    args: Any = (),
    *,
    limits: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The iterates over the level lines of `fun(x, *args)`, for a problem in two variables.

    Args:
        results: A `Result` with a history, or a dict of them by name.
        limits: The window, as `(lower, upper)` corners; by default around the iterates.
    """
    named = _named(results)
    paths = {name: analysis.iterates(run)[1] for name, run in named.items()}
    task, layout, _ = pose(fun, next(iter(named.values())).x, args)
    if layout.size != 2:
        raise ValueError(f"Contours need two variables, but the results have {layout.size}.")
    points = np.concatenate(list(paths.values()))
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    margin = 0.15 * np.where(high > low, high - low, 1)
    low, high = (low - margin, high + margin) if limits is None else np.asarray(limits, float)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T), axis=-1)
    values = np.asarray(
        jax.lax.map(task.problem().value, grid.reshape(-1, 2).astype(layout.dtype))
    ).reshape(_GRID, _GRID)
    levels = np.unique(np.quantile(values[np.isfinite(values)], np.linspace(0.05, 0.97, 14) ** 2))
    ax = axes(ax)
    ax.contour(
        grid[..., 0],
        grid[..., 1],
        values,
        levels,
        colors="0.75",
        linewidths=0.7,
        linestyles="solid",
    )
    for name, path in paths.items():
        ax.plot(*path.T, ".-", linewidth=1, markersize=4, label=name)
    first, second = map(literal, layout.names())
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=first, ylabel=second)
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def waterfall(starts: Multistart, *, ax: Axes | None = None) -> Axes:
    """The sorted final values of `multistart` or `Fit.starts`. Each plateau is a local minimum."""
    require_instance("starts", starts, Multistart, "fit.starts, from a fit with several")
    ax, fun = axes(ax), np.asarray(starts.results.fun)
    order = np.argsort(fun)
    fun, success, ranks = (
        fun[order],
        np.asarray(starts.results.success)[order],
        np.arange(1, fun.size + 1),
    )
    stopped = np.asarray(starts.results.status)[order] == Status.STOPPED
    kinds = success, stopped, ~success & ~stopped
    for chosen, marker, label in zip(
        kinds, "o.x", ("converged", "given up", "failed"), strict=True
    ):
        if chosen.any():
            ax.plot(ranks[chosen], fun[chosen], marker, markersize=4, label=label)
    finite = fun[np.isfinite(fun)]
    if finite.size and finite[0] > 0 and finite[-1] > 20 * finite[0]:
        ax.set_yscale("log")
    elif finite.size and np.ptp(finite) < 1e-3 * abs(finite[0]):
        # Differences that are only rounding must not look like steps.
        ax.set_ylim(finite[0] - 0.1 * abs(finite[0]), finite[0] + 0.1 * abs(finite[0]))
    ax.set(xlabel="starts, best first", ylabel="objective")
    ax.legend()
    return ax


def performance_profile(costs: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """The profiles of `jo.analysis.performance_profile(costs)`. Higher is better."""
    ax, (ratios, shares) = axes(ax), analysis.performance_profile(costs)
    for name, share in shares.items():
        ax.step(
            np.r_[ratios, 1.2 * ratios[-1]],
            np.r_[share, share[-1]],
            where="post",
            label=literal(name),
        )
    ax.set_xscale("log", base=2)
    ax.set(
        xlabel="cost over the best solver's",
        ylabel="share of problems",
        ylim=(0, 1.02),
        xlim=(1, 1.2 * ratios[-1]),
    )
    ax.legend(loc="lower right")
    return ax
