"""The parameter table: what is estimated, on what scale, within which bounds and priors."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .priors import FAMILIES, LOG_OF_BASE, Distribution, scaled
from .table import Row, as_text, read_tables

_TRUTHS = {"1": True, "1.0": True, "true": True, "0": False, "0.0": False, "false": False}
_FIRST_FORMAT = (
    "uniform", "normal", "laplace", "logNormal", "logLaplace",
    "parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace",
)  # fmt: skip
_SECOND_FORMAT = (*FAMILIES, "log-normal", "log-laplace", "log-uniform")
_PRIOR_COLUMNS = {
    "objectivePriorType": "objectivePriorParameters",
    "initializationPriorType": "initializationPriorParameters",
    "priorDistribution": "priorParameters",
}
# Format 2 gives no scale. Positive bounds this far apart are searched on a logarithmic one.
_WIDE = 100.0


class Parameter(NamedTuple):
    """`start` is the distribution of random starts, if the bounds or a prior give one."""

    row: Row
    nominal: float
    estimated: bool
    lower: float = -math.inf
    upper: float = math.inf
    log: bool = False
    prior: Distribution | None = None
    start: Distribution | None = None


def read_parameters(paths: Sequence[Path], version: int) -> dict[str, Parameter]:
    optional = ["parameterScale", "lowerBound", "upperBound", "nominalValue"]
    optional += [*_PRIOR_COLUMNS, *_PRIOR_COLUMNS.values()]
    parameters: dict[str, Parameter] = {}
    for row in read_tables(paths, ("parameterId", "estimate"), optional):
        if (name := row.name("parameterId")) in parameters:
            raise row.error(f"`{name}` is listed twice.")
        parameters[name] = _read_parameter(row, version)
    return parameters


def table_with(parameters: Mapping[str, Parameter], values: Mapping[str, float]) -> str:
    changed = {name: {"nominalValue": repr(value)} for name, value in values.items()}
    return as_text([p.row.cells | changed.get(name, {}) for name, p in parameters.items()])


def _read_parameter(row: Row, version: int) -> Parameter:
    estimated = _TRUTHS[row.choice("estimate", _TRUTHS, "")]
    nominal = row.number("nominalValue", required=not estimated)
    if not estimated:
        return Parameter(row, nominal, False)
    lower, upper = (row.number(side, required=True) for side in ("lowerBound", "upperBound"))
    if not lower <= upper:
        raise row.error(f"`lowerBound` is {lower}, which is above `upperBound`, {upper}.")
    is_wide = version > 1 and 0 < _WIDE * lower <= upper
    scale = row.choice("parameterScale", LOG_OF_BASE, "log" if is_wide else "lin")
    if scale != "lin" and (lower < 0 or upper <= 0):
        raise row.error(
            f"The scale is {scale}, but the bounds are {lower} and {upper}. Give them on the linear"
            " scale, where they are positive."
        )
    objective, initial, second = (
        _read_distribution(row, column, scale, lower, upper) for column in _PRIOR_COLUMNS
    )
    prior = objective or second
    if prior is not None:
        lower, upper = prior.support()
    ends = tuple(scaled(np.array([lower, upper]), scale))
    bounded = bool(np.isfinite(ends).all()) and lower < upper
    spread = Distribution("uniform", ends, scale, True, lower, upper) if bounded else None
    if version > 1 and prior is None and bounded:
        prior = Distribution("uniform", (lower, upper), "lin", False, lower, upper)
    start = initial or second or spread
    return Parameter(row, nominal, True, lower, upper, scale != "lin", prior, start)


def _read_distribution(
    row: Row, column: str, scale: str, lower: float, upper: float
) -> Distribution | None:
    listed = _PRIOR_COLUMNS[column]
    if not (row.text(column) or row.text(listed)):
        return None
    is_second = column == "priorDistribution"
    choices = _SECOND_FORMAT if is_second else _FIRST_FORMAT
    kind = row.choice(column, choices, "uniform" if is_second else "parameterScaleUniform")
    on_scale = kind.startswith("parameterScale")
    scale = scale if on_scale else "log" if kind.startswith("log") else "lin"
    family = kind.lower().removeprefix("parameterscale").removeprefix("log").removeprefix("-")
    arguments = np.array([row.parse_number(item, listed) for item in row.items(listed)])
    if family == "uniform" and (kind == "log-uniform" or not arguments.size):
        arguments = scaled(arguments if arguments.size else np.array([lower, upper]), scale)
    if arguments.size != FAMILIES[family].arity or not np.isfinite(arguments).all():
        raise row.error(
            f"`{listed}` must hold {FAMILIES[family].arity} finite numbers for {kind}, separated"
            " by a semicolon."
        )
    width = np.diff(arguments)[0] if family == "uniform" else arguments[-1]
    if not width > 0 or (family == "gamma" and not arguments[0] > 0):
        raise row.error(f"`{listed}` gives {kind} no positive width or shape.")
    found = Distribution(family, tuple(map(float, arguments)), scale, on_scale, lower, upper)
    if lower == upper:
        return None
    if found.log_mass() == -math.inf:
        raise row.error(f"The {kind} distribution has no mass between the bounds.")
    return found
