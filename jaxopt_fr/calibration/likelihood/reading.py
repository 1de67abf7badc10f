"""From `noise`, `sigma`, `noise_covariance` and `loss` to the terms of a likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import losses, noise
from ...aliases import ArrayLike
from ...inputs.arrays import is_numeric
from ...inputs.functions import numeric_output, trace_user
from ...inputs.labels import aligned, labels_of
from ...inputs.trees import Layout
from ...linalg.basics import epsilon, restrict
from ...noise import Binomial, Censored, Law, LogNormal, Normal
from ...noise.censored import LIMITS
from ...tracing.program import Traced
from ...tracing.record import is_concrete
from ..observed import Observed
from .density import DensityTerm
from .series import Series, split_into_series
from .squares import SquaresTerm, TracedLoss
from .whole import AnyTerm, Likelihood

_PER_COLUMN = "per_column"


def finest_smoothing(dtype: Any) -> np.ndarray:
    """The last width of a rounded corner: 1e-6, or 3e-3 in float32. Less drowns in rounding."""
    return np.asarray(np.finfo(dtype).eps ** 0.375, dtype)


def is_built_in(value: Any, module: Any) -> bool:
    name = type(value).__name__
    return name in module.__all__ and getattr(module, name) is type(value)


def choose_noise(given: Any, sigma: Any, noise_covariance: Any) -> Any:
    """The laws that the three ways of describing the noise come to."""
    options = {"noise": given, "sigma": sigma, "noise_covariance": noise_covariance}
    if len(named := [name for name, value in options.items() if value is not None]) > 1:
        raise ValueError(f"Give `{named[0]}` or `{named[1]}`, not both.")
    if given is not None:
        return given
    if isinstance(sigma, Law):
        raise TypeError(f"`sigma` is a standard deviation: pass {sigma.title} as `noise`.")
    return Normal(sigma if noise_covariance is None else 1.0)


def read_likelihood(
    values: Any,
    observed: Observed,
    layout: Layout,
    laws: Any,
    noise_covariance: ArrayLike = None,
    loss: Any = None,
    *,
    check_data: bool = True,
) -> Likelihood:
    """The likelihood of flat data, for parameters of this layout."""
    if is_concrete(values):
        values = np.asarray(values)
        if np.isinf(values).any():
            name = observed.name(int(np.argmax(np.isinf(values))))
            raise ValueError(f"`data` is infinite at {name}. Mark a missing value with NaN.")
    series = split_into_series(laws, observed)
    terms = [_read_term(one, values, observed, layout, check_data) for one in series]
    if all(is_concrete(t.data) and np.isnan(t.data).all() for t in terms):
        raise ValueError(
            "All of `data` is missing (NaN) or has an infinite `sigma`, so there is nothing to fit."
        )
    if noise_covariance is not None:
        terms = [terms[0].replace(whitening=_whitening_matrix(noise_covariance, values, observed))]
    order: Any = None
    if series[0].entries is not None:
        order = np.argsort(np.concatenate([one.entries for one in series])).astype(np.int32)
    return Likelihood(read_loss(loss, tuple(terms)), order, observed.elapsed())


def read_loss(given: Any, terms: tuple[AnyTerm, ...]) -> tuple[AnyTerm, ...]:
    """The terms with a loss on their whitened errors."""
    if (loss := losses.as_loss(given)) is None:
        return terms
    if len(terms) > 1 or not isinstance(terms[0], SquaresTerm):
        raise ValueError(
            "`loss` applies to one Normal or LogNormal `noise` whose `sigma` is no function."
            " Against outliers under other laws, use jo.noise.StudentT or Laplace."
        )
    if loss.norm and terms[0].groups is not None:
        raise ValueError(
            'An ℓ1 or minimax `loss` cannot estimate `sigma="per_column"`. Give the levels, or use'
            ' noise=jo.noise.Laplace("per_column").'
        )
    if not is_built_in(loss, losses):
        vector, transform = (
            jax.ShapeDtypeStruct(terms[0].data.shape, terms[0].data.dtype),
            loss.transform,
        )
        loss = TracedLoss(trace_user(lambda r: transform(r).astype(r.dtype), (), "loss", vector))
    return (terms[0].replace(loss=loss),)


def _read_term(
    series: Series, values: Any, observed: Observed, layout: Layout, check_data: bool
) -> AnyTerm:
    law, data = series.law, values if series.entries is None else values[series.entries]
    if any(series.observed.complex) and (
        isinstance(law, Censored) or law.discrete or law.link != "identity"
    ):
        raise TypeError(f"`noise` is {law.title}, which cannot describe complex data.")

    def name_of(wrong: np.ndarray) -> tuple[int, str]:
        i = int(np.argmax(wrong))
        return i, observed.name(i if series.entries is None else int(series.entries[i]))

    known, functions, estimated, by_column = {}, {}, [], False
    for name, value in law.arguments().items():
        if isinstance(value, str) and value != _PER_COLUMN:
            raise ValueError(
                f'`{name}` must be None, numbers, a function or "per_column", not {value!r}.'
            )
        if value is None or isinstance(value, str):
            estimated.append(name)
            by_column |= value is not None
        elif callable(value) and not is_numeric(value):
            functions[name] = _trace_argument(value, name, series.observed, layout)
        else:
            known[name] = _on_host(series.observed.broadcast(value, np.nan, name))
    data = _without_unweighted(data, law.base, known)
    law = law.with_arguments(dict.fromkeys([*estimated, *functions]) | known)
    _check_arguments(law, known, data, name_of)
    if check_data:
        _check_data(law, data, name_of)

    groups: Any = series.observed.columns() if by_column else None
    common = data, series.entries, groups, series.key, law.title, tuple(estimated)
    if type(law) in (Normal, LogNormal) and not functions:
        return SquaresTerm(*common, _weights(known.get("sigma"), data), None, law.link == "log")
    smoothing: Any = finest_smoothing(data.dtype) if law.base.kinked else None
    definition = None if is_built_in(law.base, noise) else _definition(law.base, data)
    return DensityTerm(*common, law, functions, smoothing, definition)


def _on_host(vector: Any) -> Any:
    return np.asarray(vector) if is_concrete(vector) else vector


def _library(*values: Any) -> Any:
    return np if is_concrete(values) else jnp


def _trace_argument(
    function: Callable[..., Any], name: str, observed: Observed, layout: Layout
) -> Traced:
    def argument(params: Array, prediction: Array) -> Array:
        value = numeric_output(
            function(layout.unflatten(params), observed.unflatten(prediction)), name
        )
        return jnp.asarray(observed.broadcast(value, np.nan, name), params.dtype)

    try:
        return trace_user(argument, (), name, layout.vector, observed.parts.vector)
    except TypeError as error:
        if "cannot be called" not in str(error):
            raise
        raise TypeError(
            f"As a function, `{name}` takes two arguments: (params, prediction)."
        ) from None


def _definition(law: Law, data: Any) -> Any:
    """What a user's density computes today, down to the numbers that it reads from outside."""
    names = list(law.arguments())

    def density(data: Array, prediction: Array, *values: Array) -> Array:
        return law.with_arguments(dict(zip(names, values, strict=True))).log_density(
            data, prediction
        )

    vector = jax.ShapeDtypeStruct(data.shape, data.dtype)
    traced = trace_user(density, (), f"{law.title}.log_density", *[vector] * (2 + len(names)))
    if getattr(traced.program.output, "shape", None) != data.shape:
        raise ValueError(
            f"{law.title}.log_density must return one value for each datum, not a sum."
        )
    if not is_concrete(traced.constants):
        raise TypeError(f"{law.title} closes over a traced value: make that one of its fields.")
    return traced.program, tuple(np.asarray(c).tobytes() for c in traced.constants)


def _without_unweighted(data: Any, law: Law, known: dict[str, Any]) -> Any:
    """The data with a gap where the noise is endless, or where no trial was made."""
    for name, value in known.items():
        if law.variance_powers.get(name, 0) > 0:
            data = _library(data, value).where(value == np.inf, np.nan, data)
        elif isinstance(law, Binomial) and name == "trials":
            data = _library(data, value).where((value == 0) & (data == 0), np.nan, data)
    return data


def _check_arguments(
    law: Law, known: dict[str, Any], data: Any, name_of: Callable[[np.ndarray], tuple[int, str]]
) -> None:
    for name, value in known.items():
        if not is_concrete(value) or name in LIMITS:
            continue
        if name in law.base.positive:
            wanted, valid = "positive and finite", (value > 0) & (value < np.inf)
        elif isinstance(law.base, Binomial):
            wanted, valid = (
                "a whole number",
                (value >= 0) & (value < np.inf) & (value == value.round()),
            )
        else:
            wanted, valid = "a number", ~np.isnan(value)
        wrong = ~valid & (~np.isnan(data) if is_concrete(data) else np.isfinite(value))
        if wrong.any():
            i, entry = name_of(wrong)
            raise ValueError(
                f"`{name}` must be {wanted}, but is {value[i]} for {entry}. To leave an"
                " observation out, make it NaN in `data`."
            )
    limits = [known.get(name, np.nan) for name in LIMITS]
    if is_concrete(limits) and (wrong := np.atleast_1d(limits[0] >= limits[1])).any():
        raise ValueError(
            f"Censored's `lower` must be below its `upper`, and is not for {name_of(wrong)[1]}."
        )


def _check_data(law: Law, data: Any, name_of: Callable[[np.ndarray], tuple[int, str]]) -> None:
    if not is_concrete(law, data):
        return
    with jax.ensure_compile_time_eval(), np.errstate(invalid="ignore"):
        wrong = ~np.asarray(law.admits(data)) & ~np.isnan(data)
    if wrong.any():
        i, entry = name_of(wrong)
        others = f" (and {wrong.sum() - 1} more)" if wrong.sum() > 1 else ""
        censoring = "" if law.base.discrete else " use jo.noise.Censored for a detection limit,"
        raise ValueError(
            f"{entry} is {data[i]:g}{others}, which {law.title} noise cannot produce: a datum must"
            f" be {law.base.support}. Mark it as missing with NaN,{censoring} or choose"
            " another law."
        )


def _weights(sigma: Any, data: Any) -> Any:
    if sigma is None:
        return _library(data).ones_like(data)
    library = _library(sigma, data)
    valid = (sigma > 0) & (sigma < np.inf)
    otherwise = library.where(library.isnan(data), 1, np.nan)
    return library.where(valid, 1 / library.where(valid, sigma, 1), otherwise).astype(data.dtype)


def _whitening_matrix(covariance: ArrayLike, values: Any, observed: Observed) -> Array:
    labels, own = observed.layout.labels, labels_of(covariance)
    is_series = len(labels) == 1 and len(labels[0] or ()) == 1
    rows = labels[0] if is_series else own and own[:1]
    matrix = aligned(covariance, rows and rows * 2, values.shape * 2, "noise_covariance", np.nan)
    matrix = jnp.asarray(matrix, values.dtype)
    if matrix.shape != (values.size, values.size):
        raise ValueError(
            f"`noise_covariance` has shape {matrix.shape}, but needs a row and a column for each of"
            f" the {values.size} entries of the flattened data."
        )
    matrix = restrict(matrix, ~jnp.isnan(values), 1.0)
    factor = jnp.linalg.cholesky(matrix)
    if is_concrete(factor):
        sizes = np.sqrt(np.abs(np.outer(np.diagonal(matrix), np.diagonal(matrix))))
        symmetric = np.abs(matrix - matrix.T) <= epsilon(matrix) ** (1 / 3) * sizes
        if not (np.isfinite(factor).all() and symmetric.all()):
            raise ValueError("`noise_covariance` must be symmetric and positive definite.")
    return jax.scipy.linalg.solve_triangular(
        factor, jnp.eye(values.size, dtype=values.dtype), lower=True
    )
