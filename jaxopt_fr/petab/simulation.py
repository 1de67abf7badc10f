"""Simulate all of a problem's experiments with one batched program."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..sbml.dynamics import Dynamics, Values, values_by_name
from ..sbml.equations import Equations
from ..sbml.formula import ONE, TIME, ZERO, Formula, Substitution, apply, names_in, symbol
from .batch import FormulaBatch
from .experiments import Changes
from .measurements import Measurement
from .scope import Scope
from .timetable import Timetable


class _State(NamedTuple):
    values: Values
    was_true: Array


class Simulation:
    """The model's ids at each measurement, as a function of the estimated parameters.

    What a condition sets is a row of a `FormulaBatch` for each target, so an experiment is no more
    than a few indices and times.
    """

    def __init__(
        self, scope: Scope, measurements: Sequence[Measurement], version: int,
        options: Mapping[str, Any],
    ) -> None:  # fmt: skip
        self.table = table = Timetable(measurements)
        self.restores_constants = version == 1
        network = scope.network
        defaults = {n: value for n, value in scope.parameters.items() if n in network.symbols}
        starts, self.openings = _openings(scope, table.openings, defaults)
        later = {target for changes in table.changes for target, _ in changes}
        self.equations = equations = Equations(network, defaults | starts, later)
        self.dynamics = Dynamics(equations, options)

        rows = [dict(changes) for changes in table.changes]
        self.changes = {
            target: FormulaBatch([equations.plain(row.get(target, symbol(target))) for row in rows])
            for target in sorted(later)
        }
        formulas = dict.fromkeys(f for one in measurements for f in (one.formula, one.spread))
        read = [name for name in names_in(*formulas) if name in network.symbols]
        self.outputs = {name: equations.plain(symbol(name)) for name in read}
        set_later = [equations.plain(value) for row in rows for value in row.values()]
        equations.require_values(*self.outputs.values(), *set_later)

    def __call__(self, params: Values) -> Values:
        """The ids that observables read, and the time, each as a vector over the table's places."""
        table, settled = self.table, None
        if table.settlings.size:
            settled = _map(lambda row: self._pre_equilibrate(params, row), table.settlings, lax.map)

        def run(plan: Any) -> tuple[Values, _State]:
            state = self._first_state(params, plan, settled)
            periods = plan.changes, plan.starts, plan.times
            if len(plan.starts) > 1:
                return lax.scan(lambda s, p: self._period(params, s, *p), state, periods)[::-1]
            if table.is_steady:
                return dict.fromkeys(self.outputs, jnp.zeros(plan.times.shape)), state
            return self._period(params, state, *(part[0] for part in periods))[::-1]

        found, ends = _map(run, table.plans, _in_batch)
        found = {name: value.ravel() for name, value in found.items()}
        if table.steady.size:
            ends = jax.tree.map(
                lambda leaf: leaf[table.steady], (ends, table.plans.times[:, -1, -1])
            )
            last = _map(lambda end: self._at_rest(*end), ends, lax.map)
            found = {name: jnp.append(value, last[name]) for name, value in found.items()}
        return found | {TIME.name: jnp.asarray(table.times)}

    def _start(self, params: Values, row: Any, time: Any) -> _State:
        given = params | {TIME.name: time}
        given = params | {name: batch.one_row(given, row) for name, batch in self.openings.items()}
        return _State(*self.dynamics.start(given, time))

    def _pre_equilibrate(self, params: Values, row: Any) -> Values:
        return self.dynamics.settle(*self._start(params, row, 0.0), 0.0)

    def _first_state(self, params: Values, plan: Any, settled: Values | None) -> _State:
        fresh = self._start(params, plan.opening, plan.starts[0])
        if settled is None:
            return fresh
        values = {name: stack[plan.settling] for name, stack in settled.items()}
        was_true = self.dynamics.triggered(values, plan.starts[0])
        if self.restores_constants:
            values = fresh.values | {name: values[name] for name in self.equations.varying}
        if np.all(self.table.plans.settling >= 0):
            return _State(values, was_true)
        choose = lambda a, b: a if a is b else jnp.where(plan.settling >= 0, a, b)  # noqa: E731
        return jax.tree.map(choose, _State(values, was_true), fresh)

    def _period(
        self, params: Values, state: _State, row: Any, start: Any, times: Any
    ) -> tuple[_State, Values]:
        values = self._changed(params, state.values, row, start)
        varying = self.dynamics.advance(values, state.was_true, start, times, increasing=True)[0]
        read = jax.vmap(lambda t, now: values_by_name(self.outputs, values | now, t))
        found = read(jnp.asarray(times), varying)
        values = values | {name: value[-1] for name, value in varying.items()}
        return _State(values, self.dynamics.triggered(values, times[-1])), found

    def _changed(self, params: Values, values: Values, row: Any, time: Any) -> Values:
        scope = params | values | {TIME.name: time}
        return values | {name: batch.one_row(scope, row) for name, batch in self.changes.items()}

    def _at_rest(self, state: _State, time: Array) -> Values:
        return values_by_name(self.outputs, self.dynamics.settle(*state, time), np.inf)


def _openings(
    scope: Scope, openings: Sequence[Changes], defaults: dict[str, Formula]
) -> tuple[dict[str, Formula], dict[str, FormulaBatch]]:
    """The model's start in terms of what the first conditions set, and those values themselves."""
    network, rows = scope.network, [dict(changes) for changes in openings]
    unchanged = Substitution.nested(network.starts | defaults | network.rules)
    starts, batches = {}, {}
    for target in sorted({target for row in rows for target in row}):
        own = unchanged(symbol(target))
        values = [unchanged(row[target]) if target in row else None for row in rows]
        if own.is_number and network.starts[target].is_number:
            values = [value or own for value in values]
        if missing := [n for v in values if v for n in names_in(v) if n in network.symbols]:
            raise ValueError(f"A condition uses `{missing[0]}`, which has no value in the model.")
        if len(set(values)) == 1 and values[0]:
            starts[target] = values[0]
            continue
        starts[target] = chosen = symbol(f"chosen {target}")
        batches[chosen.name] = FormulaBatch([value or ZERO for value in values])
        if None in values:
            if target not in network.starts:
                raise ValueError(
                    f"`{target}` has no value in the model, and not in every condition."
                )
            is_set = symbol(f"whether {target} is chosen")
            batches[is_set.name] = FormulaBatch([ONE if value else ZERO for value in values])
            starts[target] = apply("piecewise", chosen, is_set, network.starts[target])
    return starts, batches


def _in_batch(function: Callable[[Any], Any], stacked: Any) -> Any:
    return jax.vmap(function)(stacked)


def _map(function: Callable[[Any], Any], stacked: Any, strategy: Callable[..., Any]) -> Any:
    """A single member is called as it is, which keeps its constants known."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return strategy(function, stacked)
    found = function(jax.tree.map(lambda leaf: leaf[0], stacked))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], found)
