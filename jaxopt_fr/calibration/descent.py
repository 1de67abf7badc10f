"""The search for the best parameters from one start: a plain fit, and a growing horizon."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from ..aliases import FilePath, PyTree
from ..core.convergence.criterion import Criterion
from ..core.loop import Limits
from ..core.result import Result
from ..core.status import Status
from ..driver.deferral import with_review_on_demand
from ..driver.parallel import map_in_parallel
from ..driver.starts import lowest
from ..driver.task import is_brief, is_modest, search
from ..linalg.basics import divide
from ..tracing.batching import execute
from ..tracing.record import Record, static
from .likelihood.reading import finest_smoothing
from .linearisation import Keeping, in_parameters
from .study import Study
from .tightening import is_worth_loosening, tightening

_HORIZONS = (1 / 8, 1 / 4, 1 / 2)
# An early stage only has to reach the right valley.
_ROUGH_TOLERANCE, _ROUGH_ITERATIONS = 1e-3, 30
# A corner is first rounded over this share of the noise level. Each stage narrows it about
# tenfold, which leaves the last fit within reach of Newton's method.
_WIDEST_SMOOTHING = 0.3
# The data seldom determine more rates of an ODE than this. Some stop then needs a review, and to
# try first without one would compile the integrator twice.
_SLOPPY = 8


def descend(study: Study, start: Array, review: Array | bool = True, keeps: bool = False) -> Result:
    """One fit. Its result is flat, and in the units of the free parameters."""
    lower, upper = study.box()
    start = jnp.clip(start, lower, upper)
    coordinates, scoring = study.coordinates.replace(anchor=start), study.solver.needs_residuals
    task = study.task(start, scoring=scoring)
    solver: Any = study.solver
    limits, loosens = study.limits, is_worth_loosening(study)
    if keeps or loosens:
        solver = Keeping(solver, task.objective, study.likelihood.elapsed.size)  # type: ignore[arg-type]
    if loosens:
        solver = tightening(solver, limits.max_iter, coordinates.logged)
    found = search(task, solver, coordinates.encode(start), None, limits, review)
    if loosens and not keeps:
        found = found.replace(aux=found.aux.sensitivity_data)
    found = study.form(scoring).reported(found, coordinates.guess)
    x = coordinates.decode(found.x)
    if task.lower is not None:
        x = jnp.where(found.x >= task.upper, upper, jnp.clip(x, lower, upper))
        x = jnp.where(found.x <= task.lower, lower, x)
    slope = jnp.where(coordinates.logged, x, 1)
    if keeps:
        found = found.replace(aux=in_parameters(found.aux, found.x, x, slope))
    multipliers = found.multipliers
    multipliers = multipliers.replace(
        lower=divide(multipliers.lower, slope), upper=divide(multipliers.upper, slope)
    )
    return found.replace(x=x, multipliers=multipliers, hessian=None)


def run_all(
    job: Any,
    inputs: PyTree,
    mesh: Mesh | None = None,
    progress: bool = True,
    checkpoint: FilePath | None = None,
) -> Any:
    """Map a job over its inputs. It holds a `study`, and what it returns has a `status`."""

    def run(limits: Limits, first: Any = None) -> Any:
        limited = job.replace(study=job.study.replace(limits=limits))
        known = None if first is None else (first, np.asarray(first.status) != Status.RUNNING)
        return map_in_parallel(limited, inputs, mesh, progress, checkpoint, known)

    study = job.study
    sloppy = study.model.program.prefers_forward and sum(study.coordinates.free) > _SLOPPY
    # A checkpoint belongs to one program, so its run cannot be tried first without the review.
    if checkpoint is not None or sloppy:
        return run(study.limits)
    return with_review_on_demand(run, study.limits, (job, inputs))


def horizons(elapsed: Any, parameters: int) -> tuple[float, ...]:
    """The early stages that hold more data than there are parameters."""
    if not isinstance(elapsed, np.ndarray):
        return _HORIZONS  # The number of data is a symbol.
    return tuple(h for h in _HORIZONS if np.sum(elapsed <= h) > parameters)


class _Stage(NamedTuple):
    horizon: Any
    smoothing: Any
    last: Any


class Descent(Record):
    """The job of one start: the better of a plain fit, and one that grows through `stages`.

    An oscillating model that slips a period has a local minimum there. Early data alone cannot
    slip, and each stage leaves the next one in phase. Under a law with a corner, each of the two
    fits ends with stages that sharpen it. With `keeps`, the result's `aux` holds the model's
    linearisation too.
    """

    study: Study
    stages: tuple[float, ...] = static(default=())
    keeps: bool = static(default=False)

    def __call__(self, start: Array) -> Result:
        return execute(Descent.search, self, start, fast=self.study.fast)

    def is_brief(self, starts: Array) -> bool:
        study = self.study
        simple = len(starts) == 1 and study.objective.is_least_squares
        return simple and is_brief(study.task(), study.solver, starts)

    def is_modest(self, starts: Array) -> bool:
        return is_modest(self.study.task(), self.study.solver, starts)

    def _plan(self, dtype: Any) -> list[_Stage]:
        widths = [0.0]
        if self.study.likelihood.is_kinked:
            finest = float(finest_smoothing(dtype))
            count = round(np.log10(_WIDEST_SMOOTHING / finest)) + 1
            widths = np.geomspace(_WIDEST_SMOOTHING, finest, count).tolist()
        plain = [_Stage(1.0, width, width == widths[-1]) for width in widths]
        early = [_Stage(horizon, widths[0], False) for horizon in self.stages]
        return [*early, *plain, *plain] if early else plain

    def search(self, start: Array) -> Result:
        study, limits, plan = self.study, self.study.limits, self._plan(start.dtype)
        if len(plan) == 1:
            return descend(study, start, keeps=self.keeps)

        def run(x: Array, stage: _Stage) -> tuple[Array, Result]:
            rough, tol = stage.horizon < 1, limits.tol
            if not isinstance(tol, Criterion):
                tol = study.solver.tolerance(x) if tol is None else tol
                tol = jnp.where(rough, jnp.maximum(tol, _ROUGH_TOLERANCE), tol)
            budget = jnp.where(
                rough, jnp.minimum(limits.max_iter, _ROUGH_ITERATIONS), limits.max_iter
            )
            likelihood = study.likelihood.until(stage.horizon).smoothed(stage.smoothing)
            posed = study.with_likelihood(likelihood)
            posed = posed.replace(limits=limits.replace(tol=tol, max_iter=budget))
            found = descend(posed, x, ~rough, self.keeps)
            return jnp.where(stage.last > 0, start, found.x), found

        # All stages share one compiled solve.
        _, found = lax.scan(run, start, _Stage(*np.array(plan, start.dtype).T))
        ends = [i for i, stage in enumerate(plan) if stage.last]
        stride = max(ends[-1] - ends[0], 1)
        best = lowest(jax.tree.map(lambda leaf: leaf[ends[0] :: stride], found))
        counts = {name: jnp.sum(getattr(found, name), dtype=jnp.int32) for name in ("nfev", "njev")}
        return best.replace(**counts)
