"""`load_fit`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...aliases import FilePath, Prefix, PyTree
from ...core.result import Result
from ...core.solver import Solver
from ...core.versioned import on_device
from ...driver.starts import Multistart
from ...inputs.arguments import read_start
from ...inputs.functions import trace_constraint
from ...inputs.options import require_instance
from ...inputs.trees import Layout, Slot
from ...linalg.basics import epsilon
from ...losses import Loss
from ...noise import Law
from ..calibrate import with_solver
from ..findings import side_values
from ..fit import Fit
from ..likelihood.reading import read_likelihood, read_loss
from ..reading import read_model, read_prior
from ..regularisation import Tikhonov, read_operator
from ..study import Study
from . import archive, state

# An integrator may take other steps on another machine, so a function is the same if it agrees to
# the cube root of the precision: 6e-6, or 5e-3 in float32.
_AGREEMENT = 1 / 3
# An entry that is smaller than this share of its array's range is compared at that size.
_SMALL_SHARE = 1e-3


def load_fit(
    path: FilePath,
    model: Callable[[PyTree], PyTree] | None = None,
    *,
    like: PyTree = None,
    noise: Law | Prefix = None,
    loss: Loss | Callable[[Array], Array] | None = None,
    prior: Callable[[PyTree], Any] | None = None,
    eq: Callable[[PyTree], PyTree] | None = None,
    ineq: Callable[[PyTree], PyTree] | None = None,
    regularisation: Tikhonov | None = None,
    solver: Solver | None = None,
) -> Fit:
    """Open a file that `Fit.save` wrote. It holds numbers and names alone, so no code is run.

    By itself the fit has its estimates, intervals and summary. To profile, bootstrap or sample it
    again, give back the functions that `calibrate` had. Each must reproduce the stored values.

    Args:
        path: The file.
        model: The model that was fitted.
        like: The guess, if it was a class of your own. Without it, a named tuple stands in.
        noise: The laws, if one was your own or had a function as an argument.
        loss: The loss, if it was your own.
        prior, eq, ineq: As they were given to `calibrate`.
        regularisation: The `Tikhonov` term, if its operator was a function.
        solver: The solver for any refits; by default the one that `calibrate` would choose.

    Returns:
        The `Fit`.

    References:
        The manual's page on saving fits describes the format. Its arrays are in NumPy's NPY format.

    Examples:
        >>> line = lambda p: p[0] + p[1] * np.arange(4.0)
        >>> jo.calibrate(line, [1.1, 2.9, 5.2, 6.8], np.ones(2)).save("line.fit")
        >>> print(jo.load_fit("line.fit", model=line).params.round(2))
        [1.09 1.94]
    """
    plain = archive.read(path)
    if like is not None:
        plain = _rehung(plain, read_start(like, "like")[0])
    try:
        fit = Fit(**state.from_plain({name: on_device(value) for name, value in plain.items()}))
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise archive.damaged(path, error) from None
    given = {"noise": noise, "loss": loss, "prior": prior, "eq": eq, "ineq": ineq}
    given = {n: v for n, v in (given | {"regularisation": regularisation}).items() if v is not None}
    if model is None:
        if given or solver is not None:
            raise ValueError(f"`{next(iter(given), 'solver')}` is of no use without `model`.")
        return fit
    if fit.covariance.dtype != fit._layout.dtype:
        raise ValueError(
            f"{path} was fitted in 64-bit mode, which its model needs too: call"
            ' jax.config.update("jax_enable_x64", True) first.'
        )
    study = _with_functions(_with_model(fit, model), fit, given)
    if not study.lacks:
        study = with_solver(study, fit._layout, solver, study.limits.tol, None)
    return fit.replace(_study=study)


def _rehung(plain: dict[str, Any], layout: Layout) -> dict[str, Any]:
    """The fields, with each that is shaped like the parameters in the user's own pytree."""
    stored = Layout.of_variables(plain["params"], "params")
    if stored.names("p") != layout.names("p"):
        raise ValueError(
            f"`like` has the parameters {layout.names('p')}, but the fit has {stored.names('p')}."
        )

    def rehang(tree: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(tree), stored.slots, strict=True)
        return layout.assemble([leaf for leaf, slot in pairs if isinstance(slot, Slot)])

    def rehang_result(result: Result) -> Result:
        held = result.multipliers
        held = held.replace(lower=rehang(held.lower), upper=rehang(held.upper))
        return result.replace(x=rehang(result.x), multipliers=held)

    fields = {
        name: rehang(plain[name]) for name in ("params", "stderr", "identifiable", "at_bound")
    }
    starts, result = plain["starts"], rehang_result(plain["result"])
    return (
        plain
        | fields
        | {"result": result, "starts": starts and Multistart(rehang_result(starts.results), result)}
    )


def _with_model(fit: Fit, model: Callable[[PyTree], PyTree]) -> Study:
    refusal = "`model` does not reproduce the stored predictions"
    try:
        traced, *_ = read_model(model, jax.device_get(fit.prediction), fit._layout)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"{refusal}: it fails on the parameters {fit.names} ({type(error).__name__}: {error})."
            " If they were a class of your own, pass the guess as `like`."
        ) from error
    parts, seen = fit._observed.parts, ~np.isnan(fit._study.likelihood.data)
    found = np.asarray(traced(fit._flat(fit.params))[0])
    stored = fit._observed.flatten(jax.device_get(fit.prediction))
    sizes = parts.join([_sizes(array) for array in parts.split(stored, cast=False)])
    if (wrong := _differs(found, stored, sizes) & (seen | np.isfinite(stored))).any():
        i = int(np.argmax(wrong))
        raise ValueError(
            f"{refusal}: for {fit._observed.name(i)} it gives {found[i]:.9g}, and the file has"
            f" {stored[i]:.9g}. Pass the model that was fitted, or calibrate this one afresh."
        )
    return fit._study.replace(model=traced)


def _sizes(array: np.ndarray) -> np.ndarray:
    """What each entry's error is measured against: its size, less any offset that all share."""
    finite = array[np.isfinite(array)]
    span = (np.ptp(finite) or np.max(np.abs(finite))) if finite.size else 0
    return np.minimum(np.abs(array) + _SMALL_SHARE * span, span)


def _differs(found: Any, stored: Any, sizes: Any) -> np.ndarray:
    found, stored, eps = np.asarray(found), np.asarray(stored), epsilon(stored)
    with np.errstate(invalid="ignore"):
        near = np.abs(found - stored) <= eps**_AGREEMENT * sizes + 64 * eps * np.abs(stored)
    return ~(near | (found == stored) | (np.isnan(found) & np.isnan(stored)))


def _with_functions(study: Study, fit: Fit, given: dict[str, Any]) -> Study:
    layout, objective, likelihood = fit._layout, study.objective, study.likelihood
    for name in ("prior", "eq", "ineq"):
        if name in given and name not in study.lacks:
            raise ValueError(f"The stored fit had no `{name}`. To add one, calibrate again.")
    if "noise" in given:
        laws, keys = given["noise"], [term.key for term in likelihood.terms]
        is_table = fit._observed.layout.structure.num_nodes == 1
        if is_table and isinstance(laws, Mapping) and set(map(str, laws)) == set(keys):
            # The columns' labels live on as the keys of their terms.
            laws = [{str(k): v for k, v in laws.items()}[str(key)] for key in keys]
        fresh = read_likelihood(likelihood.data, fit._observed, layout, laws).terms
        if [(t.title, t.estimated) for t in fresh] != [
            (t.title, t.estimated) for t in likelihood.terms
        ]:
            raise _mismatch("noise")
        pairs = zip(fresh, likelihood.terms, strict=True)
        terms = tuple(new.replace(key=old.key) for new, old in pairs)
        if (squares := likelihood.squares) is not None and squares.loss is not None:
            terms = (terms[0].replace(loss=squares.loss),)
        likelihood = likelihood.replace(terms=terms)
    if "loss" in given:
        likelihood = likelihood.replace(terms=read_loss(given["loss"], likelihood.terms))
    penalty = objective.penalty
    if "regularisation" in given:
        require_instance("regularisation", given["regularisation"], Tikhonov, "jo.Tikhonov(0.1)")
        if penalty is None:
            raise ValueError("The file holds no `regularisation`. To add one, calibrate again.")
        penalty = penalty.replace(operator=read_operator(given["regularisation"].operator, layout))
    study = study.replace(
        objective=objective.replace(
            likelihood=likelihood, penalty=penalty, prior=read_prior(given.get("prior"), layout)
        ),
        eq=trace_constraint(given.get("eq"), "eq", layout, ()),
        ineq=trace_constraint(given.get("ineq"), "ineq", layout, ()),
        lacks=tuple(name for name in study.lacks if name != "model" and name not in given),
    )
    if given:
        _verify(study, fit, set(given))
    return study


def _verify(study: Study, fit: Fit, given: set[str]) -> None:
    """Refuse a function whose value at the optimum is not the stored one."""
    findings, x, lacking = fit._findings, fit._free(fit.params), set(study.lacks)
    log_prior, penalty, constraints = side_values(study, x)
    checks: dict[str, Any] = {
        "prior": (log_prior, findings.log_prior),
        "regularisation": (penalty, findings.penalty),
    }
    if not lacking & {"eq", "ineq"}:
        checks |= dict.fromkeys(("eq", "ineq"), (constraints, findings.constraints))
    if given & {"noise", "loss"} and not lacking & {"noise", "loss"}:
        point = fit._flat(fit.params), fit._observed.flatten(fit.prediction)
        levels = tuple(fitted.levels for fitted in fit._noise)
        nll = jnp.sum(study.likelihood.smoothed(None).costs(*point, levels))
        checks |= dict.fromkeys(("noise", "loss"), (nll, fit.nll))
    for name in sorted(given & set(checks)):
        found, stored = checks[name]
        # A fit from a pickle of format 1 recorded none of these but the likelihood.
        if stored is None or (name in ("eq", "ineq") and not np.size(stored)):
            continue
        if np.shape(found) != np.shape(stored) or _differs(found, stored, 1 + np.abs(stored)).any():
            raise _mismatch(name)


def _mismatch(name: str) -> ValueError:
    return ValueError(
        f"`{name}` does not reproduce the stored fit. Pass the one that `calibrate` had, or"
        " calibrate again with this one."
    )
