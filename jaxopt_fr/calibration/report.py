"""A fit in words: the table and the notes of its summary, as text or HTML."""

import html
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.status import Status
from .likelihood.squares import SquaresTerm
from .patience import nat

_MAX_ROWS, _MAX_NOTES = 60, 5
_STRONG_CORRELATION = 0.95
# Values within this much log-likelihood are the same, to any test.
_AS_GOOD = 0.1
# Chance gives an excess of scatter of this many standard deviations to about one fit in a thousand.
_EXCESS_DEVIATIONS = 4.0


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
        + _warnings(fit, bound)
    )
    converged = int(fit.result.status) == Status.CONVERGED
    title = "Fit converged" if converged else f"Fit did NOT converge. {fit.message}"
    return Report(title, table, notes)


def _statistics(fit: Any) -> list[str]:
    terms, noise = jax.device_get((fit._study.likelihood.terms, fit._noise))
    count = sum(np.sum(~np.isnan(term.data)) for term in terms)
    notes = [
        f"SSE {float(fit.sse):#.6g} on {count} observations, {int(fit.dof)} degrees of freedom",
        f"negative log-likelihood {float(fit.nll):.6g}, AIC {float(fit.aic):.6g},"
        f" BIC {float(fit.bic):.6g}",
    ]
    if len(terms) == 1 and isinstance(terms[0], SquaresTerm) and not terms[0].logarithmic:
        if terms[0].known:
            notes.append(f"chi-square {float(fit.chi2):.6g} with the given noise")
        else:
            notes.append(f"estimated noise level {_listed(noise[0].levels[:, 0])}")
    else:
        for term, fitted in zip(terms[:_MAX_ROWS], noise, strict=False):
            pairs = zip(term.estimated, fitted.levels.T, strict=True)
            levels = "".join(f", estimated {name} {_listed(values)}" for name, values in pairs)
            notes.append(f"{term.title} noise{_in_series(term)}{levels}")
    if fit.weight is not None:
        notes.append(f"regularisation weight {float(fit.weight):.4g}")
    if (log_prior := fit._findings.log_prior) is not None:
        notes.append(f"log prior {float(log_prior):.6g}; the estimates are the posterior's mode")
    return notes


def _listed(values: np.ndarray) -> str:
    return ", ".join(f"{value:.4g}" for value in values[:_MAX_ROWS])


def _in_series(term: Any) -> str:
    return "" if term.key is None else f" in series {term.key}"


def _warnings(fit: Any, at_bound: np.ndarray) -> list[str]:
    findings, notes = jax.device_get(fit._findings), []
    if findings.impossible >= 0:
        notes.append(
            f"Its law cannot produce {fit._observed.name(int(findings.impossible))} from the"
            " prediction there. Start where the prediction and the law's arguments are in range."
        )
    if findings.constrained.any():
        notes.append(
            "An inequality constraint is active, and the error bars do not account for it."
        )
    if at_bound.any():
        notes.append("An error bar at a bound is only indicative: use fit.profile().")
    elif findings.near_limit:
        notes.append(
            "A bound or an inequality lies within the error bars, so the intervals are wider than"
            " they need be: use fit.profile()."
        )
    if fit._study.likelihood.norm == np.inf:
        notes.append("A minimax fit has no standard errors: use fit.bootstrap().")
    elif findings.few_data and np.isfinite(fit.nll):
        notes.append(
            "Warning: with so few data for this noise the intervals are approximate. Check them"
            " with fit.profile() or jo.twin_experiment."
        )
    return notes + _overdispersion(fit)


def _overdispersion(fit: Any) -> list[str]:
    """Pearson's test of the laws whose variance the mean dictates."""
    notes, terms = [], jax.device_get(fit._study.likelihood.terms)
    for term in (term for term in terms if term.title in ("Poisson", "Binomial")):
        errors = term.part(fit._observed.flatten(jax.device_get(fit.residuals)))
        sigma = term.part(fit._observed.broadcast(jax.device_get(fit.sigma), 0, "sigma"))
        kept = np.isfinite(errors) & (sigma > 0)
        # A squared standardised count has mean 1, and a variance of at most 2 + 1/σ².
        # Counts that are rarely seen would swamp that variance, so they are weighted down.
        weights = np.minimum(sigma[kept] ** 2, 1)
        ratios = (errors[kept] / sigma[kept]) ** 2
        spread = np.sqrt(np.sum(weights**2 * (2 + sigma[kept] ** -2.0)))
        if weights @ (ratios - 1) > _EXCESS_DEVIATIONS * spread:
            remedy = "NegativeBinomial" if term.title == "Poisson" else "Normal with a wider sigma"
            notes.append(
                f"Warning: the data{_in_series(term)} are overdispersed, with"
                f" {weights @ ratios / weights.sum():.3g} times the variance of {term.title} noise,"
                " so the error bars are too small."
                f" Mend the model, or use jo.noise.{remedy}."
            )
    return notes


def _starts(fit: Any) -> list[str]:
    if fit.starts is None:
        return []
    hits = [minimum.hits for minimum in fit.starts.minima]
    listed = ", ".join(map(str, hits[:_MAX_NOTES])) + (", ..." if len(hits) > _MAX_NOTES else "")
    fun, status = np.asarray(fit.starts.results.fun), np.asarray(fit.starts.results.status)
    lines = [
        f"{sum(hits)} of {fun.size} starts converged; starts at each minimum, best"
        f" first: {listed or 0}"
    ]
    if given_up := np.sum(status == Status.STOPPED):
        best = fit.result.fun
        near = np.sum(fun <= best + _AS_GOOD * nat(fit._study.objective, best))
        lines += [
            f"{given_up} crept and were given up; {near} of all came within {_AS_GOOD} of the best"
            " log-likelihood"
        ]
    return lines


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
