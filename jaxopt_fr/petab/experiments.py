"""The condition and experiment tables of either format, as experiments made of periods."""

import math
from typing import NamedTuple

from ..sbml.formula import Formula
from ..sbml.model import suggestion
from .manifest import Manifest
from .scope import Scope
from .table import Row, read_tables

# The new value of each id that is set.
Changes = frozenset[tuple[str, Formula]]
NO_CHANGE: Changes = frozenset()


class Experiment(NamedTuple):
    """`periods` are start times with their changes. `settling` is set to pre-equilibrate."""

    periods: tuple[tuple[float, Changes], ...]
    settling: Changes | None = None


class Experiments:
    """Finds the experiment of each row of the measurement table."""

    def __init__(self, manifest: Manifest, scope: Scope) -> None:
        self.version, self.model_id = manifest.version, manifest.model_id
        self.conditions: dict[str, dict[str, Formula]] = {}
        self.known: dict[tuple[str, ...], Experiment] = {}
        paths = manifest.tables["condition"]
        if self.version == 1:
            self._read_wide(read_tables(paths, ("conditionId",), ("conditionName",)), scope)
            return
        for row in read_tables(paths, ("conditionId", "targetId", "targetValue")):
            value = scope.formula(row, "targetValue", row.text("targetValue"))
            changes = self.conditions.setdefault(row.name("conditionId"), {})
            _set_once(changes, scope.target(row.name("targetId"), row), value, row)
        timelines: dict[str, dict[float, dict[str, Formula]]] = {"": {0.0: {}}}
        required = "experimentId", "time"
        for row in read_tables(manifest.tables["experiment"], required, ("conditionId",)):
            if (time := row.number("time", required=True)) == math.inf:
                raise row.error("A period cannot start at an infinite time.")
            changes = timelines.setdefault(row.name("experimentId"), {}).setdefault(time, {})
            for target, value in self._condition(row, "conditionId") or ():
                _set_once(changes, target, value, row)
        for name, timeline in timelines.items():
            periods = {time: frozenset(timeline[time].items()) for time in sorted(timeline)}
            settling = periods.pop(-math.inf, None)
            self.known[name,] = Experiment(tuple(periods.items()) or ((0.0, NO_CHANGE),), settling)

    def _read_wide(self, rows: list[Row], scope: Scope) -> None:
        for row in rows:
            if (name := row.text("conditionId")) in self.conditions or not name:
                raise row.error(f"`conditionId` is {'listed twice' if name else 'empty'}.")
            self.conditions[name] = {
                scope.target(column, row): scope.formula(row, column, row.text(column))
                for column in row.cells
                if column not in ("conditionId", "conditionName") and row.text(column)
            }

    def _condition(self, row: Row, column: str) -> Changes | None:
        if not (name := row.text(column)):
            return None
        if name not in self.conditions:
            raise row.error(
                f"`{column}` is {name!r}, which is not in the condition table."
                + suggestion(name, self.conditions)
            )
        return frozenset(self.conditions[name].items())

    def of(self, row: Row) -> Experiment:
        if self.version > 1:
            if row.text("modelId") not in ("", self.model_id):
                raise row.error(f"`modelId` must be empty or {self.model_id!r}.")
            if (name := row.name("experimentId", required=False),) not in self.known:
                raise row.error(f"The experiment `{name}` is not in the experiment table.")
            return self.known[name,]
        columns = "simulationConditionId", "preequilibrationConditionId"
        if (key := tuple(map(row.text, columns))) not in self.known:
            changes, settling = (self._condition(row, column) for column in columns)
            if changes is None:
                raise row.error("`simulationConditionId` is empty.")
            self.known[key] = Experiment(((0.0, changes),), settling)
        return self.known[key]


def _set_once(changes: dict[str, Formula], target: str, value: Formula, row: Row) -> None:
    if target in changes:
        raise row.error(f"`{target}` is set twice at the same time.")
    changes[target] = value
