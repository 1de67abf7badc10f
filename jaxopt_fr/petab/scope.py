"""What an id in a table stands for."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ..sbml.files import located
from ..sbml.formula import TIME, Formula, number, symbol
from ..sbml.model import given, suggestion
from ..sbml.network import Network
from .expressions import parse
from .parameters import Parameter
from .table import Row, is_number, read_tables


class Scope:
    """The ids of the model, of the parameter table, and of the mapping table.

    `inputs` are ids that conditions set for the observables alone. They join the model.
    """

    def __init__(
        self, network: Network, parameters: Mapping[str, Parameter], mappings: Sequence[Path]
    ) -> None:
        self.network, self.inputs, self.used = network, dict[str, Row](), set[str]()
        self.aliases = {
            row.name("petabEntityId"): row.text("modelEntityId")
            for row in read_tables(mappings, ("petabEntityId",), ("modelEntityId",))
            if row.text("modelEntityId")
        }
        self.parameters: dict[str, Formula] = {}
        for name, parameter in parameters.items():
            if (target := self.in_model(name)) in network.rules:
                raise parameter.row.error(
                    f"`{name}` has an assignment rule in the model, so it cannot be listed here."
                )
            value = given(name) if parameter.estimated else number(parameter.nominal)
            self.parameters[target] = value

    def in_model(self, name: str) -> str:
        return self.aliases.get(name, name)

    def look_up(self, name: str) -> Formula:
        self.used.add(target := self.in_model(name))
        if target in self.network.symbols and not self.is_constant_parameter(target):
            return symbol(target)
        if target in self.parameters:
            return self.parameters[target]
        if name == "time":
            return TIME
        hint = suggestion(name, [*self.parameters, *self.network.names])
        raise ValueError(f"`{name}` is in neither the model nor the parameter table.{hint}")

    def is_constant_parameter(self, name: str) -> bool:
        """Whether the table's value is the id's value at all times, and not only its first."""
        network = self.network
        changing = name in network.rates or name in network.fluxes or name in network.volumes
        assigned = any(name in event.assignments for event in network.events)
        return name in self.parameters and not (changing or assigned)

    def target(self, name: str, row: Row) -> str:
        """The id that a condition changes."""
        if (target := self.in_model(name)) in self.parameters:
            raise row.error(f"`{name}` is in the parameter table, so a condition cannot set it.")
        if target in self.network.rules:
            raise row.error(f"`{name}` has an assignment rule, so a condition cannot set it.")
        if target not in self.network.symbols:
            self.inputs[target] = row
            self.network.symbols.add(target)
        return target

    def require_inputs_used(self) -> None:
        for name, row in self.inputs.items():
            if name not in self.used:
                raise row.error(
                    f"`{name}` is set, but is in neither the model nor an observable."
                    + suggestion(name, self.network.names)
                )

    def formula(self, row: Row, column: str, text: str) -> Formula:
        if is_number(text):
            return number(float(text))
        with located(f"{row.place}, `{column}`"):
            return parse(text, self.look_up)
