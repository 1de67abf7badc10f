"""A fit in words: the table and the notes of its summary, as text or HTML."""

import html
from typing import Any, NamedTuple

import jax
import numpy as np

_MAX_ROWS, _MAX_NOTES = 60, 5
_STRONG_CORRELATION = 0.95


class Report(NamedTuple):
    title: str
    table: list[list[str]]
    notes: list[str]


def describe(fit: Any) -> Report:
    """The report of a single `Fit`."""
    trees = jax.device_get([fit.params, fit.stderr, fit.identifiable, fit.at_bound])
    values, errors, known, bound = map(fit._layout.flatten, trees)
    lower, upper = jax.device_get(fit._interval_ends(0.95))
    names, free = fit.names, fit._study.coordinates.free
    table = [["parameter", "estimate", "std. error", "95% interval", ""]]
    for i, name in enumerate(names[:_MAX_ROWS]):
        if not free[i]:
            table.append([name, f"{values[i]:.6g}", "", "", "fixed"])
            continue
        flags = ["at bound"] if bound[i] else []
        if not known[i]:
            flags.append("not identifiable")
        elif errors[i] > abs(values[i]) and not bound[i]:
            flags.append("poorly determined")
        interval = f"[{lower[i]:.4g}, {upper[i]:.4g}]"
        table.append([name, f"{values[i]:.6g}", f"{errors[i]:.3g}", interval, ", ".join(flags)])
    if len(names) > _MAX_ROWS:
        table.append([f"({len(names) - _MAX_ROWS} more)", "", "", "", ""])
    notes = (
        _statistics(fit)
        + _starts(fit)
        + _correlations(fit, known != 0)
        + _combinations(fit, values)
    )
    if bound.any():
        notes.append("An error bar at a bound is only indicative: use fit.profile().")
    title = "Fit converged" if fit.success else f"Fit did NOT converge. {fit.message}"
    return Report(title, table, notes)


def _statistics(fit: Any) -> list[str]:
    misfit = fit._study.misfit
    notes = [
        f"SSE {float(fit.sse):#.6g} on {np.sum(~np.isnan(misfit.data))}"
        f" observations, {int(fit.dof)} degrees of freedom",
        f"negative log-likelihood {float(fit.nll):.6g}, AIC {float(fit.aic):.6g},"
        f" BIC {float(fit.bic):.6g}",
    ]
    levels = np.sqrt(np.asarray(fit._uncertainty.variances))
    if misfit.known:
        notes.append(f"chi-square {float(fit.chi2):.6g} with the given noise")
    else:
        firsts = [0] if misfit.columns is None else np.argmax(np.asarray(misfit.columns), axis=1)
        notes.append(
            "estimated noise level " + ", ".join(f"{v:.4g}" for v in levels[firsts][:_MAX_ROWS])
        )
    if fit.weight is not None:
        notes.append(f"regularisation weight {float(fit.weight):.4g}")
    return notes


def _starts(fit: Any) -> list[str]:
    if fit.starts is None:
        return []
    hits = [minimum.hits for minimum in fit.starts.minima]
    listed = ", ".join(map(str, hits[:_MAX_NOTES])) + (", ..." if len(hits) > _MAX_NOTES else "")
    count = fit.starts.results.fun.size
    return [
        f"{sum(hits)} of {count} starts converged; starts at each minimum, best"
        f" first: {listed or 0}"
    ]


def _correlations(fit: Any, known: np.ndarray) -> list[str]:
    matrix = np.triu(np.asarray(fit.correlation), 1) * np.outer(known, known)
    pairs = np.argwhere(np.abs(matrix) >= _STRONG_CORRELATION).tolist()
    pairs.sort(key=lambda pair: -abs(matrix[pair[0], pair[1]]))
    names = fit.names
    return [
        f"strong correlation {matrix[i, j]:+.3f}: {names[i]}, {names[j]}"
        for i, j in pairs[:_MAX_NOTES]
    ]


def _combinations(fit: Any, values: np.ndarray) -> list[str]:
    """Each undetermined direction, as the changes that cancel in the predictions."""
    if not np.isfinite(fit.sse):
        return []
    pick = fit._study.coordinates.pick
    names, values = pick(np.array(fit.names)), pick(values)
    projector, units = (
        np.array(fit._uncertainty.undetermined, float),
        np.asarray(fit._uncertainty.units),
    )
    notes = []
    for _ in range(min(round(np.trace(projector)), _MAX_NOTES)):
        pivot = int(np.argmax(np.diagonal(projector)))
        direction = projector[pivot] / projector[pivot, pivot]
        projector -= np.outer(direction, projector[pivot])
        moved = np.flatnonzero(np.abs(direction) > 1e-3)
        if moved.size == 1:
            notes.append(
                f"The data do not determine {names[pivot]}: it has no effect on the predictions."
            )
            continue
        relative = np.all(values[moved] != 0)
        changes = direction[moved] / units[moved] / (values[moved] if relative else 1)
        changes = changes / changes[np.argmax(np.abs(changes))]
        terms = [
            f"{n} {c:+.3g}{'%' if relative else ''}"
            for n, c in zip(names[moved], changes, strict=True)
        ]
        notes.append(
            "The data do not determine this combination of changes:"
            f" {', '.join(terms[:_MAX_ROWS])}."
        )
    return notes


def as_text(report: Report) -> str:
    widths = [max(map(len, column)) for column in zip(*report.table, strict=True)]
    rows = [
        "  ".join(
            cell.rjust(width) if k in (1, 2) else cell.ljust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in report.table
    ]
    return "\n".join([report.title, *rows, *report.notes])


def as_html(report: Report) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    rows = [row(report.table[0], "th"), *(row(cells, "td") for cells in report.table[1:])]
    notes = "<br>".join(map(html.escape, report.notes))
    return f"<p><b>{html.escape(report.title)}</b></p><table>{''.join(rows)}</table><p>{notes}</p>"
