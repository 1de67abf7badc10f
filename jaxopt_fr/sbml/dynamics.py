"""A model's equations as JAX functions, on `solve_ode` and `steady_state`."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..ode import Event, Solution
from ..ode.solve import solve_ode
from ..ode.steady import steady_state
from .equations import Equations, Jump
from .formula import TIME, Formula, evaluate, names_in
from .operations import as_truth
from .triggers import GAP, LEAST_GAP

Values = dict[str, Array]

# The gap between `>` and `>=`, in roundings. `solve_ode` takes some 30 for one instant.
_GAP_ROUNDINGS = 256


def values_of(formulas: Iterable[Formula], scope: Mapping[str, Any], time: Any) -> list[Array]:
    """The formulas' values as arrays. An id that has no value is NaN."""
    precision = jnp.finfo(jnp.result_type(float))
    own = {
        TIME.name: time,
        GAP.name: _GAP_ROUNDINGS * float(precision.eps),
        LEAST_GAP.name: float(precision.tiny) ** 0.5,
    }
    found = evaluate(formulas, lambda name: own[name] if name in own else scope.get(name, np.nan))
    return [jnp.asarray(value, precision.dtype) for value in found]


def values_by_name(formulas: Mapping[str, Formula], scope: Mapping[str, Any], time: Any) -> Values:
    return dict(zip(formulas, values_of(formulas.values(), scope, time), strict=True))


class Dynamics:
    """Moves the held values of `Equations` through time. `options` go to the integrator."""

    def __init__(self, equations: Equations, options: Mapping[str, Any]) -> None:
        self.equations, self.options = equations, options
        changes = [f for jump in equations.jumps for f in (jump.height, *jump.changes.values())]
        read = names_in(*equations.slopes.values(), *changes)
        self.constants = [n for n in read if n in equations.initial and n not in equations.varying]

    def start(self, given: Mapping[str, Any], time: Any) -> tuple[Values, Array]:
        """The held values at the start, and which triggers count as true before it."""
        was_true = np.array([event.was_true for event in self.equations.network.events], bool)
        return values_by_name(self.equations.initial, given, time), jnp.asarray(was_true)

    def triggered(self, values: Values, time: Any) -> Array:
        return jnp.array(
            [as_truth(v) for v in values_of(self.equations.triggers, values, time)], bool
        )

    def advance(
        self, values: Values, was_true: Array, t0: Any, ts: Any, **options: Any
    ) -> tuple[Values, Solution | None]:
        """The values that vary, at each of the times, and how the integration ended."""
        if not self.equations.states:
            return {}, None
        y0, args, events = self._posed(values, was_true, t0)
        solution = solve_ode(
            self._slopes, y0, ts, args, t0=t0, events=events, full_output=True, max_events=1,
            **options, **self.options,
        )  # fmt: skip
        read = jax.vmap(lambda t, y: self._varying(values, t, y))
        return read(jnp.asarray(ts, y0.dtype), solution.ys), solution

    def settle(self, values: Values, was_true: Array, t0: Any) -> Values:
        """The held values at the steady state. Those that vary are NaN if there is none."""
        if not self.equations.states:
            return values
        y0, args, events = self._posed(values, was_true, t0)
        options = {name: value for name, value in self.options.items() if name != "method"}
        found = steady_state(self._slopes, y0, args, t0=t0, events=events, **options)
        return values | self._varying(values, t0, jnp.where(found.success, found.x, jnp.nan))

    def _posed(self, values: Values, was_true: Array, t0: Any) -> tuple[Array, Any, list[Event]]:
        y0 = jnp.stack(values_of(self.equations.states.values(), values, t0))
        events = [self._event(jump, was_true) for jump in self.equations.jumps]
        return y0, ({name: values[name] for name in self.constants},), events

    def _scope(self, y: Array, constants: Values) -> Values:
        return constants | dict(zip(self.equations.states, jnp.unstack(y), strict=True))

    def _varying(self, values: Values, t: Any, y: Array) -> Values:
        return values_by_name(self.equations.varying, self._scope(y, values), t)

    def _slopes(self, t: Array, y: Array, constants: Values) -> Array:
        return jnp.stack(values_of(self.equations.slopes.values(), self._scope(y, constants), t))

    def _event(self, jump: Jump, was_true: Array) -> Event:
        def height(t: Array, y: Array, constants: Values) -> Array:
            return values_of([jump.height], self._scope(y, constants), t)[0]

        def change(t: Array, y: Array, constants: Values) -> Array:
            scope = self._scope(y, constants)
            scope |= values_by_name(jump.changes, scope, t)
            return jnp.stack([scope[name] for name in self.equations.states])

        changing: Callable[..., Array] | None = change if jump.changes else None
        if jump.trigger is None or jump.direction == 0:
            return Event(height, changing, jump.direction)
        return Event(height, changing, jump.direction, armed=~was_true[jump.trigger])
