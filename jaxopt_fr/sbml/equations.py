"""A network as a system of ODEs with events: its states, and formulas in terms of them."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from .formula import TIME, ZERO, Formula, Substitution, apply, names_in, number, symbol
from .network import ModelEvent, Network
from .triggers import GAP, Margin, margin_of


class Jump(NamedTuple):
    """New states where a margin crosses zero. `trigger` numbers the model's event, if any."""

    height: Formula
    direction: int
    changes: dict[str, Formula]
    trigger: int | None = None


class Equations:
    """The equations, for given `starts` that replace the model's own.

    What never changes and depends on nothing given becomes a number. The other ids without an
    assignment rule are *held*: their values say where a simulation stands.

    Attributes:
        initial: Each held id at the start, in terms of the time and the names in `starts`.
        plain: Rewrites a formula in terms of the held ids.
        varying: The held ids that change during a simulation, in terms of the states.
        states: Each state, in terms of the held ids.
        slopes, jumps: The ODEs and their events, in terms of the states and the other held ids.
        triggers: Each of the model's events' triggers, in terms of the held ids.
    """

    def __init__(
        self, network: Network, starts: Mapping[str, Formula], settable: Collection[str] = ()
    ) -> None:
        self.network = network
        rules, volumes = network.rules, network.volumes
        self.assigned = {name for event in network.events for name in event.assignments}
        free = [name for name in volumes if name not in rules]
        # In a compartment that grows smoothly, it is the amount that has an equation.
        growing = rules.keys() | network.rates.keys()
        self.amounts = [n for n in free if n not in network.rates and volumes[n] in growing]
        self.assigned |= {name for name in free if volumes[name] in self.assigned}
        changing = {*network.rates, *network.fluxes, *self.amounts, *self.assigned}
        ids = [*network.names, *sorted(network.symbols - {*network.names})]
        ids = [name for name in ids if name not in rules]

        first = Substitution.nested({**network.starts, **starts, **rules})
        initial = {name: first(symbol(name)) for name in ids}
        fixed = {
            name: value
            for name, value in initial.items()
            if value.is_number and name not in changing and name not in settable
        }
        self.initial = {name: value for name, value in initial.items() if name not in fixed}
        self.plain = Substitution.nested(rules | fixed)
        diluted = {n: apply("divide", _amount(n), symbol(volumes[n])) for n in self.amounts}
        self.stored = Substitution.nested(rules | fixed | diluted)

        self.varying = {name: self.stored(symbol(name)) for name in ids if name in changing}
        self.states, self.slopes = dict[str, Formula](), dict[str, Formula]()
        for name in self.varying:
            state, value, slope = self._state_of(name)
            self.states[state], self.slopes[state] = self.plain(value), self.stored(slope)
        self.triggers = [self.plain(event.trigger) for event in network.events]
        self.jumps = self._jumps()

    def require_values(self, *read: Formula) -> None:
        """Refuse if the dynamics, or these formulas of held ids, need an id that has no value."""
        changes = [f for jump in self.jumps for f in (jump.height, *jump.changes.values())]
        used = names_in(*self.states.values(), *self.slopes.values(), *changes, *read)
        for name in names_in(*(self.initial[name] for name in used if name in self.initial)):
            if name in self.network.symbols:
                raise ValueError(f"`{name}` has no value. Give it one, or an initial assignment.")

    def _state_of(self, name: str) -> tuple[str, Formula, Formula]:
        network = self.network
        flux, home = network.fluxes.get(name, ZERO), network.volumes.get(name)
        if name in self.amounts and home:
            return _amount(name).name, apply("times", symbol(name), symbol(home)), flux
        slope = apply("divide", flux, symbol(home)) if home and flux is not ZERO else flux
        return name, symbol(name), network.rates.get(name, slope)

    def _jumps(self) -> list[Jump]:
        """Values that are taken at the trigger are all noted before any event changes a state."""
        moving = {TIME.name, *(name for name, slope in self.slopes.items() if slope is not ZERO)}
        assigned = self.assigned | {_amount(name).name for name in self.assigned}
        notes, jumps, landmarks = [], [], dict[Formula, None]()
        for index, event in enumerate(self.network.events):
            try:
                margin = margin_of(self.stored(event.trigger), moving, assigned)
            except ValueError as error:
                raise ValueError(f"Event {event.name}: {error}") from None
            values, noted = self._assignments(index, event)
            if noted:
                notes.append(Jump(margin.height, margin.direction, noted, index))
            changes = self._unless_undone(event, margin, self._changes(values))
            jumps.append(Jump(margin.height, margin.direction, changes, index))
            landmarks.update(dict.fromkeys(margin.landmarks))
        return [*notes, *jumps, *(Jump(height, 0, {}) for height in landmarks)]

    def _assignments(self, index: int, event: ModelEvent) -> tuple[dict[str, Formula], ...]:
        others = [e for e in self.network.events if e is not event]
        contested = {name for e in others for name in e.assignments}
        contested |= {n for n, home in self.network.volumes.items() if home in contested}
        values, noted = {}, {}
        for name, formula in event.assignments.items():
            values[name] = self.stored(formula)
            if event.early and contested.intersection(names_in(self.plain(formula))):
                note = f"{name} at trigger {index}"
                noted[note], values[name] = values[name], symbol(note)
                self.states[note] = self.slopes[note] = ZERO
        return values, noted

    def _changes(self, values: dict[str, Formula]) -> dict[str, Formula]:
        """The new states. A concentration is set in the old volume, and the amount is then kept."""
        volumes, changes = self.network.volumes, {}
        for name, value in values.items():
            if name in self.amounts:
                size = self.stored(symbol(volumes[name]))
                changes[_amount(name).name] = apply("times", value, size)
            else:
                changes[name] = value
        after = Substitution.of(changes)
        for name in volumes.keys() & self.states.keys():
            size = self.stored(symbol(volumes[name]))
            if after(size) is not size:
                amount = apply("times", changes.get(name, symbol(name)), size)
                changes[name] = apply("divide", amount, after(size))
        return changes

    def _unless_undone(
        self, event: ModelEvent, margin: Margin, changes: dict[str, Formula]
    ) -> dict[str, Formula]:
        """An event that is not persistent lapses if one before it makes its trigger false."""
        if event.persistent or margin.direction == 0:
            return changes
        # At its own crossing the margin is zero to rounding, and so positive with another gap.
        scaled = (Substitution({GAP: apply("times", GAP, number(k))}) for k in (0.5, 1, 2))
        holds = apply("or", *(apply("geq", one(margin.height), ZERO) for one in scaled))
        return {name: apply("piecewise", new, holds, symbol(name)) for name, new in changes.items()}


def _amount(name: str) -> Formula:
    return symbol(f"amount of {name}")
