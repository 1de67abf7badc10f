"""A fit as plain data, which is what a pickle and a file both hold.

Only public classes appear in it, so the private ones can change. Functions cannot be stored: a
restored study names those that it lacks.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from ... import losses, noise
from ...aliases import PyTree
from ...core.convergence.criterion import Criterion
from ...core.loop import Limits
from ...inputs.trees import Layout
from ...noise import Censored, Law
from ...tracing import kernel
from ...tracing.program import Traced
from ..coordinates import Coordinates
from ..findings import Findings
from ..likelihood.density import DensityTerm
from ..likelihood.reading import is_built_in
from ..likelihood.squares import SquaresTerm
from ..likelihood.term import FittedNoise
from ..likelihood.whole import AnyTerm, Likelihood
from ..objective import Objective, TikhonovResiduals
from ..observed import Observed
from ..study import Study
from ..uncertainty.covariance import Shares, Uncertainty

_ORDER = "model", "noise", "loss", "prior", "eq", "ineq", "regularisation"


def complete(study: Study) -> Study:
    """The study, if it has all its functions."""
    if study.lacks:
        wanted = ", ".join(f"{name}=..." for name in study.lacks)
        raise TypeError(
            f"A pickled or saved Fit holds no functions, and this needs its {list(study.lacks)}."
            f" Write it with fit.save(path), and open it with jo.load_fit(path, {wanted})."
        )
    return study


def with_laws(study: Study) -> Study:
    """The study, if it has all its laws. Those of `jo.noise` are stored, and a user's are not."""
    if any(getattr(term, "law", True) is None for term in study.likelihood.terms):
        complete(study)
    return study


def to_plain(fields: dict[str, Any]) -> dict[str, Any]:
    uncertainty, study = fields["_uncertainty"], fields["_study"]
    shares = uncertainty.shares and uncertainty.shares._asdict()
    return {name: value for name, value in fields.items() if not name.startswith("_")} | {
        "problem": _problem(study),
        "uncertainty": uncertainty._asdict() | {"shares": shares},
        "noise": [fitted._asdict() for fitted in fields["_noise"]],
        "findings": fields["_findings"]._asdict(),
    }


def _problem(study: Study) -> dict[str, Any]:
    objective, likelihood, penalty = study.objective, study.likelihood, study.objective.penalty
    terms, traced = (
        list(map(_term, likelihood.terms)),
        isinstance(penalty and penalty.operator, Traced),
    )
    functions = {
        "model": True,
        "noise": any(getattr(t, "functions", None) for t in likelihood.terms)
        or any(term.get("law", True) is None for term in terms),
        "loss": getattr(likelihood.terms[0], "loss", None) and terms[0]["loss"] is None,
        "prior": objective.prior,
        "eq": study.eq,
        "ineq": study.ineq,
        "regularisation": traced,
    }
    return {
        "guess": study.coordinates.guess,
        "free": list(study.coordinates.free),
        "log": list(study.coordinates.log),
        "lower": study.lower,
        "upper": study.upper,
        "terms": terms,
        "order": likelihood.order,
        "elapsed": likelihood.elapsed,
        "penalty": penalty
        and {"prior": penalty.prior, "operator": None if traced else penalty.operator},
        "direct": study.direct,
        "tol": None if isinstance(study.limits.tol, Criterion) else study.limits.tol,
        "functions": [name for name in _ORDER if functions[name] or name in study.lacks],
    }


def _term(term: AnyTerm) -> dict[str, Any]:
    common = {name: getattr(term, name) for name in ("data", "entries", "groups", "key", "title")}
    common["estimated"] = list(term.estimated)
    if isinstance(term, SquaresTerm):
        loss = _named(term.loss, losses)
        return common | {"whitening": term.whitening, "logarithmic": term.logarithmic, "loss": loss}
    law = term.law and _named(term.law.base, noise)
    limits = (
        {"lower": term.law.lower, "upper": term.law.upper}
        if isinstance(term.law, Censored)
        else None
    )
    return common | {"law": law, "limits": limits, "smoothing": term.smoothing}


def _named(value: Any, module: Any) -> dict[str, Any] | None:
    if not is_built_in(value, module):
        return None
    return {"name": type(value).__name__, "options": dict(vars(value))}


def _built(plain: dict[str, Any] | None, module: Any) -> Any:
    if plain is None:
        return None
    if plain["name"] not in module.__all__:
        raise ValueError(f"{module.__name__} has no {plain['name']!r}")
    built = object.__new__(getattr(module, plain["name"]))
    built.__dict__.update({f.name: plain["options"][f.name] for f in dataclasses.fields(built)})
    return built


def _restored_term(plain: dict[str, Any]) -> AnyTerm:
    data, entries, groups = plain["data"], plain["entries"], plain["groups"]
    common = data, entries, groups, plain["key"], plain["title"], tuple(plain["estimated"])
    if "whitening" in plain:
        return SquaresTerm(
            *common, plain["whitening"], _built(plain["loss"], losses), plain["logarithmic"]
        )
    law: Law = _built(plain["law"], noise)
    if law is not None and plain["limits"] is not None:
        law = Censored(law, **plain["limits"])
    return DensityTerm(*common, law, {}, plain["smoothing"])


def from_plain(plain: dict[str, Any]) -> dict[str, Any]:
    fields = dict(plain)
    problem, uncertainty = fields.pop("problem"), fields.pop("uncertainty")
    log, penalty = tuple(problem["log"]), problem["penalty"]
    terms = tuple(map(_restored_term, problem["terms"]))
    study = Study(
        None,  # type: ignore[arg-type]
        Objective(
            Likelihood(terms, problem["order"], problem["elapsed"]),
            penalty
            and TikhonovResiduals(fields["weight"], penalty["prior"], penalty["operator"], log),
        ),
        Coordinates(problem["guess"], tuple(problem["free"]), log),
        problem["lower"],
        problem["upper"],
        eq=None,
        ineq=None,
        direct=problem["direct"],
        fast=kernel.is_enabled(),
        limits=Limits(problem["tol"]),
        lacks=tuple(problem["functions"]),
    )
    shares = uncertainty["shares"] and Shares(**uncertainty["shares"])
    dtype, batch = jax.dtypes.canonicalize_dtype(fields["covariance"].dtype), np.ndim(fields["sse"])
    private = {
        "_uncertainty": Uncertainty(**uncertainty | {"shares": shares}),
        "_study": study,
        "_layout": Layout.of_variables(_member(fields["params"], batch), "params")._replace(
            dtype=dtype
        ),
        "_observed": Observed.of(_member(fields["prediction"], batch), "data", dtype),
        "_noise": tuple(FittedNoise(**fitted) for fitted in fields.pop("noise")),
        "_findings": Findings(**fields.pop("findings")),
    }
    return fields | private


def _member(tree: PyTree, batch_axes: int) -> PyTree:
    """The first member of a batch."""
    return jax.tree.map(
        lambda v: np.asarray(v)[(0,) * batch_axes] if hasattr(v, "dtype") else v, tree
    )
