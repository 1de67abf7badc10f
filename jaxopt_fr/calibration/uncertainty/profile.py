"""The profile likelihood: hold one parameter at other values, and fit the rest again."""

import math
import warnings
from collections.abc import Generator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.status import Status
from ...core.versioned import versioned
from ...linalg.basics import epsilon, tiny
from ...tracing.batching import execute
from ...tracing.record import Record
from ..descent import Descent, run_all
from ..study import Study
from .covariance import Uncertainty, effective_sample
from .intervals import effective_zero, has_vanished, revived, student_quantile

# The walk is paced by √(2·Δcost), which is linear for a parabola, and ends this far past the
# threshold so that a picture shows the crossing.
_OVERSHOOT = 1.4
# A step that rises by more strides than this may have skipped something, and is shortened.
_STEEPEST = 3.0
# The most that one step is lengthened or shortened.
_PACE = 4.0
# A side is endless once it is this many sizes of the parameter away, and still under the threshold.
_REACH = 1e6
# A wall, such as a constraint, is located to this share of its distance.
_RESOLUTION = 1e-5
# Enough refits to cross the whole reach, and then to close in on a wall from the far side of it.
_MOST_REFITS = 200
# Secant steps on the crossing. Each gains about two digits.
_REFINEMENTS = 2


@versioned
class Profile(NamedTuple):
    """The profile likelihood of one parameter.

    Attributes:
        values: The values at which it was held, increasing.
        nll: The negative log-likelihood at each, with the other parameters fitted again. It
            includes any prior or regularisation.
        threshold: The `nll` that bounds the confidence interval.
        lower, upper: The interval. A side that never crosses the threshold ends at the parameter's
            bound, which may be infinite, or where the constraints can no longer be met.
    """

    values: np.ndarray
    nll: np.ndarray
    threshold: float
    lower: float
    upper: float


class _Point(NamedTuple):
    """A refit. Its cost is infinite where the constraints fail, and NaN where the model does."""

    value: float
    cost: float
    converged: bool
    x: np.ndarray


class _Refitted(NamedTuple):
    cost: Array
    status: Array
    x: Array


class _Refit(Record):
    study: Study

    def __call__(self, request: tuple[Array, Array, Array]) -> _Refitted:
        return execute(_Refit._run, self, *request, fast=self.study.fast)

    def _run(self, start: Array, held: Array, wanted: Array) -> _Refitted:
        study, (lower, upper) = self.study, self.study.box()
        study = study.replace(
            lower=jnp.where(held, start, lower),
            upper=jnp.where(held, start, upper),
            limits=study.limits.replace(max_iter=jnp.where(wanted, study.limits.max_iter, 0)),
        )
        found = Descent(study).search(start)
        violated = ~found.success & (found.violation > epsilon(start) ** 0.5)
        infeasible = violated | (found.status == Status.INFEASIBLE)
        cost = jnp.where(infeasible, jnp.inf, study.cost(found.x))
        return _Refitted(cost, jnp.where(wanted, found.status, int(Status.MAX_ITER)), found.x)


class _Side(NamedTuple):
    """One direction of one parameter. Distances towards zero on a log scale are logarithms.

    A value under `small` is near enough to zero to step across it.
    """

    start: float
    sign: int
    edge: float
    in_logs: bool
    first_step: float
    reach: float
    rounding: float
    small: float = math.inf

    def at(self, distance: float) -> float:
        if self.in_logs:
            return max(self.start * math.exp(-distance), self.edge)
        return self.sign * min(self.sign * self.start + distance, self.sign * self.edge)

    def longest_step(self, distance: float) -> float:
        """On flat ground a walk towards zero could skip the very decades where the data speak."""
        left = -self.sign * self.at(distance)
        return left * (1 - 1 / _PACE) if left > self.small else math.inf

    def resolution(self, distance: float) -> float:
        size = 1.0 if self.in_logs else abs(self.at(distance))
        if distance == 0:
            return max(_RESOLUTION * min(self.first_step, size or math.inf), self.rounding * size)
        share = _RESOLUTION * min(distance, max(size, _RESOLUTION * distance))
        return max(share, self.rounding * size)


class _Outcome(NamedTuple):
    points: list[_Point]
    end: float
    trusted: bool


_Walk = Generator[tuple[float, np.ndarray], _Point, _Outcome]


def _walk(side: _Side, x: np.ndarray, target: float, count: int, simulated: bool) -> _Walk:
    """Ask for refits ever further out, and return them with the end of the interval."""
    near = yield side.start, x
    points, best, stride = [near], near.cost, _OVERSHOOT * target / count

    def height(point: _Point) -> float:
        return math.sqrt(2 * max(point.cost - best, 0)) if math.isfinite(point.cost) else math.inf

    distance, step, growth, end, trusted = 0.0, side.first_step, _PACE, side.edge, True
    for _ in range(_MOST_REFITS):
        beyond = height(near) >= _OVERSHOOT * target - stride / 2
        if beyond or near.value == side.edge or distance >= side.reach:
            break
        step = min(step, side.longest_step(distance))
        trial = yield side.at(distance + step), near.x
        rise = height(trial) - height(near)
        if rise > _STEEPEST * stride and step > side.resolution(distance):
            step, growth = step / _PACE, 1.0
        elif math.isinf(rise):
            # A failed simulation says nothing of the likelihood, so the side stays open.
            trusted = not (simulated and math.isnan(trial.cost))
            end = near.value if trusted else side.edge
            break
        else:
            points.append(near := trial)
            distance += step
            step *= max(1 / _PACE, min(growth, stride / rise if rise > 0 else growth))
            growth = min(2 * growth, _PACE)
    else:
        trusted = False

    crossing = next((i for i, point in enumerate(points) if height(point) >= target), None)
    if not crossing:
        return _Outcome(points[: count + 1] if distance >= side.reach else points, end, trusted)
    inner, outer = points[crossing - 1 : crossing + 1]
    for remaining in reversed(range(_REFINEMENTS + 1)):
        share = (target - height(inner)) / (height(outer) - height(inner))
        end = inner.value + share * (outer.value - inner.value)
        if remaining and math.isfinite((trial := (yield end, inner.x)).cost):
            inner, outer = (trial, outer) if height(trial) < target else (inner, trial)
    return _Outcome(points, end, outer.converged or inner.converged)


def _sides(
    study: Study, x: np.ndarray, error: np.ndarray, index: int, stride: float
) -> list[_Side]:
    coordinates = jax.device_get(study.coordinates)
    value, deviation = float(x[index]), float(error[index])
    guess, logged = (
        abs(float(coordinates.pick(coordinates.guess)[index])),
        coordinates.logged[index],
    )
    lower, upper = (float(side[index]) for side in jax.device_get(study.box()))
    usable, rounding = 0 < deviation < math.inf, 4 * epsilon(x)
    size = max(abs(value), guess or (deviation if usable else 1.0))
    step = max(min(stride * deviation, size / 2) if usable else size / 10, rounding * abs(value))
    reach = _REACH * max(size, deviation if usable and deviation < _REACH * size else 0)
    start = max(value, tiny(x) ** 0.5) if logged else value
    small = min(guess or 1.0, size) / _PACE
    down = _Side(start, -1, lower, False, step, reach, rounding, small)
    if logged:
        gone = has_vanished(coordinates, x, error)[index] and usable and lower <= 0
        decades = 0.0 if gone else 2 * math.log(_REACH) + max(math.log(start / guess), 0)
        down = _Side(start, -1, max(lower, 0), True, min(step / start, 0.5), decades, rounding)
    return [down, _Side(start, 1, upper, False, step, reach, rounding, small)]


def _thresholds(uncertainty: Uncertainty, level: float) -> np.ndarray:
    """For each free parameter, the rise of the cost at which a linear model's interval ends."""
    axes = np.eye(len(uncertainty.root), dtype=uncertainty.root.dtype)
    dof, ratio = (np.asarray(v, float) for v in effective_sample(uncertainty, axes))
    if not np.all((dof > 0) & (ratio > 0) & np.isfinite(ratio)):
        raise ValueError(
            "The data leave no degree of freedom to estimate their noise, so a profile has no"
            " threshold. Give a known `sigma`."
        )
    square, estimated = student_quantile(level, dof) ** 2, np.isfinite(dof)
    dof = np.where(estimated, dof, 1)
    return ratio / 2 * np.where(estimated, dof * np.log1p(square / dof), square)


def profiles(
    study: Study,
    x: Array,
    error: Array,
    uncertainty: Uncertainty,
    chosen: dict[str, int],
    level: float,
    points: int,
) -> dict[str, Profile]:
    """The profiles of some free parameters, each out to a little beyond its threshold."""
    study.require_likelihood("profile")
    start, errors, thresholds = np.asarray(x), np.asarray(error), _thresholds(uncertainty, level)
    rises = {index: float(thresholds[index]) for index in chosen.values()}
    program = study.model.program
    simulated = program.prefers_forward or not program.is_plain
    walks, indices = [], []
    for index, rise in rises.items():
        target = math.sqrt(2 * rise)
        for side in _sides(study, start, errors, index, _OVERSHOOT * target / points):
            walks.append(_walk(side, start, target, points, simulated))
            indices.append(index)
    outcomes = _in_step(study, walks, indices, errors)

    found = {}
    for name, rise, left, right in zip(
        chosen, rises.values(), outcomes[::2], outcomes[1::2], strict=True
    ):
        both = left.points[:0:-1] + right.points
        values, first = np.unique([point.value for point in both], return_index=True)
        costs, best = np.array([point.cost for point in both])[first], right.points[0].cost
        if not (left.trusted and right.trusted):
            _warn(name, "some refits at an end of its interval failed or did not converge")
        if costs.min() < best - rise / 100:
            _warn(name, f"the fit is better near {values[costs.argmin()]:.6g}, so start it there")
        found[name] = Profile(values, costs, best + rise, left.end, right.end)
    return found


def _warn(name: str, reason: str) -> None:
    warnings.warn(f"The profile of {name} is doubtful: {reason}.", stacklevel=4)


def _in_step(
    study: Study, walks: list[_Walk], indices: list[int], error: np.ndarray
) -> list[_Outcome]:
    """Run all the walks, with one refit of each in every parallel batch."""
    held, coordinates = np.eye(error.size, dtype=bool)[indices], jax.device_get(study.coordinates)
    lower, upper = jax.device_get(study.box())
    lower = np.minimum(np.maximum(lower, effective_zero(coordinates, error)), upper)
    study = study.replace(lower=lower, upper=upper)
    requests, outcomes = [next(walk) for walk in walks], dict[int, _Outcome]()
    while len(outcomes) < len(walks):
        starts = np.stack(
            [
                np.where(h, value, revived(coordinates, x, error))
                for h, (value, x) in zip(held, requests, strict=True)
            ]
        ).astype(error.dtype)
        wanted = np.array([k not in outcomes for k in range(len(walks))])
        costs, statuses, xs = jax.device_get(
            run_all(_Refit(study), (starts, held, wanted), progress=False)
        )
        for k in np.flatnonzero(wanted).tolist():
            point = _Point(requests[k][0], float(costs[k]), statuses[k] == Status.CONVERGED, xs[k])
            try:
                requests[k] = walks[k].send(point)
            except StopIteration as stop:
                outcomes[k] = stop.value
    return [outcomes[k] for k in range(len(walks))]
