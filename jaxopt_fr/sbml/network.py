"""The equations of an SBML model, in terms of the values that its ids have in formulas."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from .document import read_document
from .files import located
from .formula import ZERO, Formula, apply, number, symbol
from .mathml import MathReader

# The stiff method holds a dense Jacobian, and each event is compiled on its own.
_MOST = {"Species": 4000, "Reactions": 50_000, "Rules": 50_000, "Events": 500}


class ModelEvent(NamedTuple):
    """`was_true` is the trigger before the start. `early` takes the values at the trigger."""

    name: str
    trigger: Formula
    assignments: dict[str, Formula]
    was_true: bool
    persistent: bool
    early: bool


@dataclass
class Network:
    """Each mapping is by id.

    Attributes:
        names: The compartments, species and global parameters.
        symbols: Those, the reactions and the named stoichiometries.
        starts: The value at the start, from an attribute or an initial assignment.
        rules: The value at all times: assignment rules, and the rates of reactions.
        rates: The rate of change, from a rate rule.
        fluxes: The rate of change of a species' amount, from reactions.
        volumes: The compartment of each species whose id stands for a concentration.
    """

    names: list[str]
    symbols: set[str]
    starts: dict[str, Formula] = field(default_factory=dict)
    rules: dict[str, Formula] = field(default_factory=dict)
    rates: dict[str, Formula] = field(default_factory=dict)
    fluxes: dict[str, Formula] = field(default_factory=dict)
    volumes: dict[str, str] = field(default_factory=dict)
    events: list[ModelEvent] = field(default_factory=list)


def read_network(path: Path) -> Network:
    with located(path):
        document = read_document(path)
        return _Reader(document.getModel(), path).network


class _Reader:
    def __init__(self, model: Any, path: Path) -> None:
        self.model, self.path = model, path
        for kind, most in _MOST.items():
            if (count := getattr(model, f"getNum{kind}")()) > most:
                raise ValueError(f"The model has {count:,} {kind.lower()}; the limit is {most:,}.")
        lists = model.getListOfCompartments(), model.getListOfSpecies(), model.getListOfParameters()
        names = [element.getId() for elements in lists for element in elements]
        references = [r for one in model.getListOfReactions() for r, _ in _participants(one)]
        named = [e.getId() for e in (*model.getListOfReactions(), *references) if e.isSetId()]
        self.network = Network(names, {*names, *named})
        self.math = MathReader(model, self.network.symbols)
        self.changes: dict[str, list[Formula]] = {}
        for elements, read in (
            (model.getListOfConstraints(), self.constraint),
            (model.getListOfCompartments(), self.compartment),
            (model.getListOfSpecies(), self.species),
            (model.getListOfParameters(), self.parameter),
            (model.getListOfReactions(), self.reaction),
            (model.getListOfInitialAssignments(), self.initial_assignment),
            (model.getListOfRules(), self.rule),
            (model.getListOfEvents(), self.event),
        ):
            for element in elements:
                label = f"{element.getElementName()} {element.getId()}".strip()
                with located(f"{path}, line {element.getLine()} ({label})"):
                    read(element)
        for name, terms in self.changes.items():
            species = model.getSpecies(name)
            factor = species.getConversionFactor() or model.getConversionFactor()
            factors = [symbol(self.target(factor))] if factor else []
            self.network.fluxes[name] = apply("times", apply("plus", *terms), *factors)

    def target(self, name: str) -> str:
        if name not in self.network.symbols or self.model.getReaction(name) is not None:
            raise ValueError(f"`{name}` is no compartment, species or parameter of the model.")
        return name

    def constraint(self, element: Any) -> None:
        if element.isSetMath():
            raise ValueError("A constraint is not supported, as it would go unchecked. Remove it.")

    def compartment(self, element: Any) -> None:
        if element.isSetSize():
            self.network.starts[element.getId()] = number(element.getSize())

    def parameter(self, element: Any) -> None:
        if element.isSetValue():
            self.network.starts[element.getId()] = number(element.getValue())

    def species(self, element: Any) -> None:
        name, home = element.getId(), self.model.getCompartment(element.getCompartment())
        if home is None:
            raise ValueError(f"Its compartment `{element.getCompartment()}` is not in the model.")
        is_point = home.getSpatialDimensionsAsDouble() == 0
        is_point = is_point and (self.model.getLevel() < 3 or not home.isSetSize())
        is_amount, size = element.getHasOnlySubstanceUnits() or is_point, symbol(home.getId())
        if not is_amount:
            self.network.volumes[name] = home.getId()
        if element.isSetInitialAmount():
            value = number(element.getInitialAmount())
            self.network.starts[name] = value if is_amount else apply("divide", value, size)
        elif element.isSetInitialConcentration():
            value = number(element.getInitialConcentration())
            self.network.starts[name] = apply("times", value, size) if is_amount else value

    def reaction(self, element: Any) -> None:
        if element.isSetFast() and element.getFast():
            raise ValueError("A fast reaction is not supported. Give it a large rate instead.")
        law, rate = element.getKineticLaw(), symbol(element.getId())
        if law is None or not law.isSetMath():
            warnings.warn(
                f"{self.path}: reaction {rate.name} has no kinetic law, so its rate is zero.",
                stacklevel=2,
            )
            self.network.rules[rate.name] = ZERO
        else:
            local = {}
            for parameter in map(law.getParameter, range(law.getNumParameters())):
                if not parameter.isSetValue():
                    raise ValueError(f"The local parameter `{parameter.getId()}` has no value.")
                local[parameter.getId()] = number(parameter.getValue())
            self.network.rules[rate.name] = self.math(law.getMath(), local)
        for reference, sign in _participants(element):
            species = self.model.getSpecies(reference.getSpecies())
            if species is None:
                raise ValueError(f"Its species `{reference.getSpecies()}` is not in the model.")
            term = apply("times", self.stoichiometry(reference), rate)
            if species.getBoundaryCondition():
                continue
            if species.getConstant():
                raise ValueError(
                    f"It changes the constant species `{species.getId()}`. Set that species'"
                    " boundaryCondition to true."
                )
            terms = self.changes.setdefault(species.getId(), [])
            terms.append(term if sign > 0 else apply("minus", term))

    def stoichiometry(self, reference: Any) -> Formula:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self.math(reference.getStoichiometryMath().getMath())
        given = reference.isSetStoichiometry() or self.model.getLevel() < 3
        if reference.isSetId():
            if given:
                self.network.starts[reference.getId()] = number(reference.getStoichiometry())
            return symbol(reference.getId())
        if not given:
            raise ValueError(f"The stoichiometry of `{reference.getSpecies()}` has no value.")
        return number(reference.getStoichiometry())

    def initial_assignment(self, element: Any) -> None:
        if element.isSetMath():
            self.network.starts[self.target(element.getSymbol())] = self.math(element.getMath())

    def rule(self, element: Any) -> None:
        if not element.isSetMath():
            return
        if element.isAlgebraic():
            raise ValueError("An algebraic rule is not supported. Make it an assignment rule.")
        name = self.target(element.getVariable())
        if name in self.changes:
            raise ValueError(
                f"`{name}` has both a rule and reactions. Set its boundaryCondition to true."
            )
        formulas = self.network.rates if element.isRate() else self.network.rules
        formulas[name] = self.math(element.getMath())

    def event(self, element: Any) -> None:
        for feature, part in (("delay", element.getDelay()), ("priority", element.getPriority())):
            if part is not None and part.isSetMath():
                raise ValueError(f"An event with a {feature} is not supported.")
        trigger = element.getTrigger()
        if trigger is None or not trigger.isSetMath():
            return
        assignments = {
            self.target(a.getVariable()): self.math(a.getMath())
            for a in element.getListOfEventAssignments()
            if a.isSetMath()
        }
        if ruled := sorted(assignments.keys() & self.network.rules.keys()):
            raise ValueError(f"It assigns `{ruled[0]}`, which has an assignment rule.")
        is_old = self.model.getLevel() < 3
        flags = is_old or trigger.getInitialValue(), is_old or trigger.getPersistent()
        early = element.getUseValuesFromTriggerTime()
        name = element.getId() or f"number {len(self.network.events) + 1}"
        event = ModelEvent(name, self.math(trigger.getMath()), assignments, *flags, early)
        self.network.events += [event] if assignments else []


def _participants(reaction: Any) -> list[tuple[Any, int]]:
    sides = (reaction.getListOfReactants(), -1), (reaction.getListOfProducts(), 1)
    return [(reference, sign) for references, sign in sides for reference in references]
