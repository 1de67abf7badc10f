"""Hop off the plateaus on which most descents from random starts end.

There some parameters have no effect, so no slope leads back to where they have one. A hop draws
those afresh, shakes the others, and makes a rough descent: a *scout*. The best point is kept, as in
monotonic basin hopping (Leary, "Global optimization on funneling landscapes", 2000).
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.result import Result
from ..linalg.basics import diagonal, divide, outer, select, take
from ..linalg.dense import cholesky, solve_rows
from ..solvers import LevenbergMarquardt
from ..tracing.program import Composed
from ..tracing.record import Record, is_concrete
from .linearisation import can_keep
from .patience import Patience, Traces, nat
from .starts import NO_BOUND, uniform
from .study import Study

_DEFAULT_HOPS = 12
# A scout only has to find its valley. It has none to stay in, so its first step may be long.
SCOUT_ITERATIONS, _SCOUT_RADIUS = 40, 2.0
_SCOUTING = Patience(window=6, gain=0.1, is_final=False)
# A start in a race must gain ever more to go on: after 500 evaluations, two units in fifty.
_RACING = Patience(gain=0.002, power=3, gives_up=True)
# A parameter is idle if a factor of e in it, or this share of its range on a linear scale, moves
# the predictions by less than half a standard deviation in all.
_LINEAR_UNIT, _IDLE_CURVATURE = 0.05, 0.25
# This keeps the variances finite, and lets up to 25 parameters share one idle direction.
_RIDGE = 0.01
# An idle parameter is drawn from the middle half of its range. The others move by up to so many
# units, for three hops each: a point that has come far is spoilt by a long move.
_SHAKES = 3.0, 1.0, 0.3
# Hopping ends after this many in a row that gain less than one unit of log-likelihood.
_MOST_MISSES = 3
# Errors are taken between logarithms down to this share of a datum.
_LOG_DEPTH = 1e-3


def read_hops(hops: int | None, study: Study, starts: int) -> int:
    sides: Any = study.lower, study.upper
    able = study.lower is not None and can_keep(study)
    if able and is_concrete(sides):
        # Open sides, as in `bounds=(0, None)`, leave nothing to draw from.
        able = bool(np.isfinite(np.stack(sides)).all(axis=0).any())
    if hops is None:
        return _DEFAULT_HOPS * (able and starts > 1 and study.model.program.is_loosenable)
    if isinstance(hops, bool) or not isinstance(hops, Integral) or hops < 0:
        raise ValueError(f"`hops` must be a whole number, 0 or more, not {hops!r}.")
    if hops and not able:
        raise ValueError(
            "`hops` needs finite `bounds` to draw between, and the default solver with direct"
            " sensitivities and no constraints. Leave it out, or pass more `starts`."
        )
    return int(hops)


class Entry(NamedTuple):
    """A start, with each variable's largest slope on the way to it.

    Without `explores` it only descends. One that `persists` takes all its hops, however many miss.
    One that `races` is given up when it creeps.
    """

    x: Any
    steepest: Any
    explores: Any
    persists: Any
    races: Any


class Manner(NamedTuple):
    """How one descent goes. With `compresses`, it fits the data's orders of magnitude.

    `steepest` has each variable's largest slope in the scouts before it.
    """

    scouts: Array
    compresses: Array
    patience: Patience
    steepest: Array

    def applied(self, solver: LevenbergMarquardt, objective: Composed) -> tuple[Any, Composed]:
        radii = {
            name: jnp.where(self.scouts, _SCOUT_RADIUS, getattr(solver, name))
            for name in ("initial_radius", "cautious_radius")
        }
        form = _Compressed(objective.after, self.compresses)
        return solver.replace(**radii), objective.replace(after=form)


class _Compressed(Record):
    """A form of the objective that sees the errors of the predictions' logarithms, if `wanted`.

    A prediction that is far too small then still pulls, and one far too large no longer drowns the
    others. Near the data nothing changes.
    """

    form: Any
    wanted: Array

    def __call__(self, output: tuple[Array, None], params: Array) -> tuple[Array, None]:
        likelihood, prediction = self.form.objective.likelihood, output[0]
        data = jnp.nan_to_num(likelihood.data)
        least = jnp.min(jnp.where(data == 0, jnp.inf, jnp.abs(data)))
        knee = _LOG_DEPTH * jnp.maximum(jnp.abs(data), jnp.where(least < jnp.inf, least, 1))
        error = jnp.arcsinh(prediction / knee) - jnp.arcsinh(data / knee)
        additive = [jnp.full(t.data.shape, t.link == "identity") for t in likelihood.terms]
        chosen = self.wanted & likelihood.join(additive)
        seen = jnp.where(chosen, data + jnp.hypot(data, knee) * error, prediction)
        return self.form((seen, None), params)


class _Box(NamedTuple):
    """The free parameters on their searched scales. `width` is zero where a side is open."""

    logged: np.ndarray
    low: Array
    width: Array

    @classmethod
    def of(cls, study: Study) -> "_Box":
        box = cls(study.coordinates.logged, *study.box())
        low, high = (box.scaled(jnp.where(jnp.abs(v) < NO_BOUND, v, jnp.nan)) for v in study.box())
        closed = jnp.isfinite(high - low)
        return box._replace(low=jnp.where(closed, low, 0), width=jnp.where(closed, high - low, 0))

    def scaled(self, x: Array) -> Array:
        return jnp.where(self.logged, jnp.log(jnp.maximum(x, 0)), x)

    @property
    def unit(self) -> Array:
        return jnp.where(self.logged, 1, _LINEAR_UNIT * self.width)

    def idle(self, curvature: Array) -> Array:
        """Those that have no effect or, failing any, those that make up for each other."""
        curvature = curvature * outer(self.unit, self.unit)
        identity = jnp.eye(len(curvature), dtype=curvature.dtype)
        alone = ~(diagonal(curvature) > _IDLE_CURVATURE) & (self.width > 0)
        roots = solve_rows(cholesky(curvature + _RIDGE * identity), identity)
        together = (jnp.sum(roots**2, axis=1) > 1 / _IDLE_CURVATURE) & (self.width > 0)
        return jnp.where(jnp.any(alone), alone, together)

    def hop(self, x: Array, idle: Array, draw: Array, hops: Array) -> Array:
        shake = take(jnp.array(_SHAKES, x.dtype), hops // 3 % len(_SHAKES))
        shaken = self.scaled(x) + shake * self.unit * (2 * draw - 1)
        moved = jnp.where(idle, self.low + self.width * (0.25 + draw / 2), shaken)
        return jnp.where(self.logged, jnp.exp(moved), moved)


def draws_for(study: Study, start: Array, hops: int) -> Array:
    """Random numbers for each hop, seeded by where the start lies between the bounds."""
    box = _Box.of(study)
    cells = jnp.nan_to_num(divide(box.scaled(start) - box.low, box.width)) * 4093
    words = cells.astype(jnp.uint32) * (np.arange(start.size, dtype=np.uint32) * 40503 + 65521)
    return uniform(jnp.stack([jnp.sum(words, dtype=jnp.uint32)] * 2), (hops, start.size))


class _Trail(NamedTuple):
    """The next descent, the best scout's end so far, and the last result with all the counts."""

    start: Array
    scouts: Array
    compresses: Array
    best: Array
    fun: Array
    idle: Array
    hops: Array
    misses: Array
    steepest: Array
    running: Array
    found: Result


def after_hops(
    descend: Callable[[Array, Manner], tuple[Result, Traces]],
    study: Study,
    entry: Entry,
    draws: Array,
) -> Result:
    """The descent from the best point that scouts find. They all share one compiled model.

    Its `aux` is a pair: the descent's own, and the largest slopes on the whole way.
    """
    start, steepest, explores, persists, races = entry
    box, descend, no = _Box.of(study), jax.jit(descend), jnp.array(False)
    compressible = any(term.link == "identity" for term in study.likelihood.terms)

    def manner(scouts: Array, compresses: Array, steepest: Array) -> Manner:
        patience = select(scouts, _SCOUTING, select(races, _RACING, Patience()))
        return Manner(scouts, compresses, patience, steepest)

    def turn(trail: _Trail) -> _Trail:
        found, traces = descend(trail.start, manner(trail.scouts, trail.compresses, trail.steepest))
        found = found.replace(
            nfev=found.nfev + trail.found.nfev, njev=found.njev + trail.found.njev
        )
        scale, judged = nat(study.objective, found.fun), ~trail.compresses
        best, fun, idle = select(
            judged & (found.fun < trail.fun),
            (found.x, found.fun, box.idle(traces.curvature / scale)),
            (trail.best, trail.fun, trail.idle),
        )
        missed = judged & (fun < jnp.inf)
        misses = jnp.where(judged & (found.fun < trail.fun - scale), 0, trail.misses + missed)
        goes_on = jnp.any(idle) & (persists | (misses < _MOST_MISSES)) & (trail.hops < len(draws))
        hopped = box.hop(best, idle, take(draws, trail.hops).astype(start.dtype), trail.hops)
        # Every other hop opens with a compressed scout, and the first takes that from the start.
        compresses = judged & goes_on & (trail.hops % 2 == 0) & compressible
        hopped = jnp.where(compresses & (trail.hops == 0) & (fun < jnp.inf), start, hopped)
        following = jnp.where(judged, jnp.where(goes_on, hopped, best), found.x)
        scouts, hops = ~judged | goes_on, trail.hops + judged
        steepest = jnp.maximum(trail.steepest, jnp.where(judged, traces.steepest, 0))
        return _Trail(
            following, scouts, compresses, best, fun, idle, hops, misses, steepest, trail.scouts,
            found,
        )  # fmt: skip

    shapes = jax.eval_shape(descend, start, manner(no, no, start))[0]
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    worst, zero = jnp.full((), jnp.inf, start.dtype), jnp.int32(0)
    explores = explores & (study.limits.max_iter >= SCOUT_ITERATIONS)
    first = _Trail(
        start, explores, no, start, worst, box.width > 0, zero, zero, steepest, ~no, blank
    )
    last = lax.while_loop(lambda trail: trail.running, turn, first)
    return last.found.replace(aux=(last.found.aux, last.steepest))
