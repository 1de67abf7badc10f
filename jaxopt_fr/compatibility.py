"""What pickles of format 1 need: the private paths that they name, and the migration of a `Fit`.

Those pickles record each class by the module that defined it. The modules below exist only in
`sys.modules`. Later formats name public classes alone, so this list only grows when one of the
classes that format 1 names is moved.
"""

import importlib
import sys
import types
from typing import Any, NamedTuple

import jax
import numpy as np

from . import losses
from .calibration.likelihood.reading import is_built_in
from .calibration.storage.state import from_plain
from .core.versioned import on_device

# Old module, then each stored name in it and where that lives now.
_MOVED = {
    "api.multistart": {
        "Multistart": "driver.starts:Multistart",
        "Minimum": "driver.starts:Minimum",
    },
    "calibration.covariance": {"Uncertainty": "compatibility:_Uncertainty"},
    "calibration.misfit": {"Misfit": "compatibility:_Misfit"},
    "calibration.resampling": {
        "Bootstrap": "calibration.uncertainty.bootstrap:Bootstrap",
        "Profile": "calibration.uncertainty.profile:Profile",
    },
    "calibration.twin": {"TwinExperiment": "calibration.uncertainty.twin:TwinExperiment"},
    "core.trees": {"Layout": "inputs.trees:Layout", "Slot": "inputs.trees:Slot"},
    "solvers.constrained.sequential": {"Barrier": "solvers.constrained.barrier:Barrier"},
}


class _Misfit:
    """Receives `data`, `whitening`, `known`, `columns`, `loss` and `elapsed`."""


class _Uncertainty(NamedTuple):
    finite: Any
    undetermined: Any
    units: Any
    identifiable: Any
    rank: Any
    variances: Any

    def migrated(self, fit: Any) -> dict[str, Any]:
        """The fields of today's `Fit`, with the intervals and the summary that this one had."""
        public = {name: value for name, value in vars(fit).items() if not name.startswith("_")}
        old, study = jax.device_get(self), fit._study
        misfit, batch, dtype = study.misfit, old.rank.shape, old.finite.dtype
        data, ones = np.asarray(misfit.data), np.ones(batch, dtype)
        free, left = np.zeros(old.units.shape, bool), np.maximum(np.asarray(fit.dof, dtype), 0)
        dof = ones * np.inf if misfit.known else left
        with np.errstate(divide="ignore"):
            ratio = ones if misfit.known else np.sum(~np.isnan(data), axis=-1, dtype=dtype) / left
        firsts = (
            np.zeros((*batch, 1), int) if misfit.columns is None else np.argmax(misfit.columns, -1)
        )
        levels = np.sqrt(np.take_along_axis(old.variances, firsts, -1))[..., None]
        is_plain = is_built_in(misfit.loss, losses)
        term = {
            "data": data,
            "entries": None,
            "groups": misfit.columns,
            "key": None,
            "title": "Normal",
            "estimated": [] if misfit.known else ["sigma"],
            "whitening": misfit.whitening,
            "logarithmic": False,
            "loss": {"name": type(misfit.loss).__name__, "options": vars(misfit.loss)}
            if is_plain
            else None,
        }
        functions = {
            "model": True,
            "loss": misfit.loss is not None and not is_plain,
            "eq": fit.result.multipliers.eq is not None,
            "ineq": fit.result.multipliers.ineq is not None,
            # The term itself was not kept, so such a fit cannot be given back its model.
            "regularisation": fit.weight is not None,
        }
        root, level = _root_and_level(old.finite, old.units)
        plain = {
            "problem": {
                "guess": study.coordinates.guess,
                "free": study.coordinates.free,
                "log": study.coordinates.log,
                "lower": study.lower,
                "upper": study.upper,
                "terms": [term],
                "order": None,
                "elapsed": misfit.elapsed,
                "penalty": None,
                "direct": study.direct,
                "tol": None,
                "functions": [name for name, had in functions.items() if had],
            },
            "uncertainty": dict(zip(self._fields[1:-1], old[1:-1], strict=True))
            | {
                "root": root,
                "level": level,
                "dof": dof,
                "ratio": ratio,
                "corner": 0 * ones,
                "shares": None,
            },
            "noise": [
                {
                    "levels": levels[..., :0] if misfit.known else levels,
                    "computed": {},
                    "dof": np.broadcast_to(np.asarray(dof)[..., None], firsts.shape),
                    "inflation": np.broadcast_to(np.asarray(ratio)[..., None], firsts.shape),
                }
            ],
            "findings": {
                "log_prior": None,
                "penalty": None,
                "constraints": np.zeros((*batch, 0), dtype),
                "vanished": free,
                "constrained": free,
                "impossible": np.full(batch, -1, np.int32),
                "few_data": np.zeros(batch, bool),
            },
        }
        return from_plain(public | on_device(plain))


def _root_and_level(covariance: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root of the covariance, and the level one. With no degree of freedom that is endless."""
    endless = ~np.isfinite(covariance).all(axis=(-2, -1))
    scaled = covariance * units[..., :, None] * units[..., None, :]
    identity = np.eye(units.shape[-1], dtype=units.dtype)
    values, vectors = np.linalg.eigh(np.where(endless[..., None, None], identity, scaled))
    root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :] / units[..., :, None]
    return root, np.where(endless, np.inf, 1).astype(units.dtype)


def install() -> None:
    for old, names in _MOVED.items():
        path = f"{__package__}.{old}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name, home in names.items():
            place, attribute = home.split(":")
            setattr(
                module, name, getattr(importlib.import_module(f".{place}", __package__), attribute)
            )
