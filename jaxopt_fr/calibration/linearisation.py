"""Keep the model's Jacobian from the search, so that the error bars compile no second model."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.problem import Function, Problem
from ..core.result import Result
from ..core.solver import State
from ..driver.layer import Layer
from ..linalg.basics import all_finite, epsilon, matmul, select
from ..solvers import LevenbergMarquardt
from ..tracing.modes import jacobian_columns
from ..tracing.program import Composed
from ..tracing.record import static
from .study import Study

# 32 MB for the Jacobians of all the starts. A search that needs more dwarfs any compilation.
_MOST_KEPT_ENTRIES = 1 << 22


class Linearisation(NamedTuple):
    """The predictions at x, and their transposed Jacobian."""

    x: Array
    prediction: Array
    columns: Array


class Kept(NamedTuple):
    """The `aux` of a search that keeps its linearisation, which is NaN if it lies elsewhere."""

    sensitivity_data: Any
    linearisation: Linearisation


class _Memory(NamedTuple):
    inner: Any
    kept: Linearisation


def is_worth_keeping(study: Study, starts: int) -> bool:
    """Whether the model holds a loop such as an integrator's, and the search has its Jacobian."""
    entries = starts * sum(study.coordinates.free) * study.likelihood.elapsed.size
    costly = study.model.program.operations == math.inf
    return costly and can_keep(study) and entries <= _MOST_KEPT_ENTRIES


def can_keep(study: Study) -> bool:
    program = study.model.program
    able = type(study.solver) is LevenbergMarquardt and study.direct
    return able and not program.host_functions and program.modes.forward


@dataclasses.dataclass(frozen=True)
class _Evaluated(Problem):
    """A problem whose residuals and Jacobian are `known` at the one point that a step tries."""

    known: Any = None

    def columns(self, function: Function, x: Array) -> tuple[Array, Array]:
        return self.known if function == self.residual_vector else super().columns(function, x)


class Keeping(Layer):
    """Levenberg–Marquardt, with the model evaluated apart from the likelihood that follows it."""

    objective: Composed
    count: int = static()
    bend: Array | None = None

    def init(self, problem: Problem, x: Array) -> State:
        state, columns = self.inner.init(problem, x), jnp.zeros((x.size, self.count), x.dtype)
        return state.replace(
            memory=_Memory(state.memory, Linearisation(x * jnp.nan, columns[0], columns))
        )

    def step(self, problem: Problem, state: State) -> State:
        (memory, kept), objective = state.memory, self.objective
        x = memory.proposal.x

        def model(v: Array) -> tuple[Array, Array]:
            params = objective.before(v)
            return objective.inner.direct(params)[0].astype(v.dtype), params

        def residuals(prediction: Array, params: Array) -> Array:
            return objective.after((prediction, None), params)[0]

        values, columns = jacobian_columns(model, x)  # type: ignore[arg-type]
        chained = jax.vmap(lambda *moves: jax.jvp(residuals, (*values,), moves), 0, (None, 0))
        fields = {f.name: getattr(problem, f.name) for f in dataclasses.fields(problem) if f.init}
        known = _Evaluated(**fields, known=self._bent(*chained(*columns)))
        state = self.inner.step(known, state.replace(memory=memory))
        kept = select(jnp.all(state.x == x), Linearisation(x, values[0], columns[0]), kept)
        return state.replace(memory=_Memory(state.memory, kept))

    def _bent(self, r: Array, columns: Array) -> tuple[Array, Array]:
        """More residuals, all zero, that add `bend` times each slope to the curvature."""
        if self.bend is None:
            return r, columns
        extra = jnp.diag(jnp.sqrt(self.bend * jnp.abs(matmul(columns, r))))
        return jnp.pad(r, (0, len(extra))), jnp.concatenate([columns, extra], axis=1)

    def sensitivity_data(self, state: State) -> Kept:
        return Kept(super().sensitivity_data(state), state.memory.kept)


def in_parameters(kept: Kept, found: Array, x: Array, slope: Array) -> Kept:
    """In the free parameters x, which move with the solver's variables `found` at this `slope`."""
    at, prediction, columns = kept.linearisation
    columns = columns / slope[:, None]
    # The review of a kink moves the point without the solver, and a tiny slope loses digits.
    usable = jnp.all((at == found) & (jnp.abs(slope) > epsilon(x) ** 4)) & all_finite(columns)
    return kept._replace(
        linearisation=Linearisation(jnp.where(usable, x, jnp.nan), prediction, columns)
    )


def split_off(found: Result) -> tuple[Result, Linearisation | None]:
    """The stacked results, and their linearisations if every start that may be best has one."""
    if not isinstance(found.aux, Kept):
        return found, None
    sensitivity_data, kept = found.aux
    fun = np.nan_to_num(np.asarray(found.fun), nan=np.inf, posinf=np.inf)
    # `lowest` counts values this close as tied.
    rivals = fun <= fun.min() + 2 * epsilon(fun) ** 0.5 * abs(fun.min())
    usable = np.isfinite(np.asarray(kept.x)[rivals]).all()
    return found.replace(aux=sensitivity_data), kept if usable else None
