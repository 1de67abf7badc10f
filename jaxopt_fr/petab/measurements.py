"""The observable and measurement tables, as a formula and a law of noise for each datum."""

import math
import re
from typing import NamedTuple

from ..sbml.files import located
from ..sbml.formula import Formula, Substitution, apply, names_in, number, symbol
from ..sbml.model import suggestion
from .experiments import Experiment, Experiments
from .expressions import parse
from .manifest import Manifest
from .priors import LOG_OF_BASE
from .scope import Scope
from .table import Row, read_tables

# In the formula of a datum's noise, its own simulated value.
PREDICTION = symbol("the prediction")
_KINDS = ("observable", "noise")
_DISTRIBUTIONS = [f"{s}{law}" for s in ("", "log-", "log10-") for law in ("normal", "laplace")]


class Measurement(NamedTuple):
    """`law` is "normal", "laplace" or "log-" with either, and `spread` is on the natural scale."""

    row: Row
    observable: str
    experiment: Experiment
    time: float
    value: float
    formula: Formula
    spread: Formula
    law: str


class _Observable(NamedTuple):
    formula: Formula
    spread: Formula
    law: str
    placeholders: dict[str, list[str]]


def read_measurements(manifest: Manifest, scope: Scope) -> list[Measurement]:
    experiments = Experiments(manifest, scope)
    observables = _read_observables(manifest, scope)
    required = ["observableId", "time", "measurement"]
    optional = ["observableParameters", "noiseParameters", "preequilibrationConditionId"]
    required += ["simulationConditionId"] if manifest.version == 1 else []
    rows = read_tables(
        manifest.tables["measurement"], required, [*optional, "experimentId", "modelId"]
    )
    filled: dict[tuple[str, ...], tuple[Formula, Formula]] = {}
    found = []
    for row in rows:
        if (name := row.name("observableId")) not in observables:
            hint = suggestion(name, observables)
            raise row.error(f"`{name}` is not in the observable table.{hint}")
        observable, experiment = observables[name], experiments.of(row)
        if (key := (name, *(row.text(f"{kind}Parameters") for kind in _KINDS))) not in filled:
            filled[key] = _fill(observable, row, scope)
        time, value = row.number("time", required=True), row.number("measurement")
        if time < (start := experiment.periods[0][0]):
            raise row.error(f"`time` is {time}, but its experiment starts at {start}.")
        if math.isinf(value) or (observable.law.startswith("log") and value <= 0):
            raise row.error(
                f"`measurement` is {value}, which {observable.law} noise cannot produce. Leave the"
                " cell empty to leave the datum out."
            )
        found.append(Measurement(row, name, experiment, time, value, *filled[key], observable.law))
    scope.require_inputs_used()
    return found


def _fill(observable: _Observable, row: Row, scope: Scope) -> tuple[Formula, Formula]:
    values: dict[str, Formula] = {}
    for kind, names in observable.placeholders.items():
        column = f"{kind}Parameters"
        if len(items := row.items(column)) != len(names):
            raise row.error(
                f"`{column}` has {len(items)} entries, but the observable's formula has"
                f" {len(names)} placeholders. Separate them with semicolons."
            )
        values |= {n: scope.formula(row, column, i) for n, i in zip(names, items, strict=True)}
    fill = Substitution.of(values)
    formula = fill(observable.formula)
    spread = fill(observable.spread)
    if spread.is_number and not 0 < spread.value < math.inf:
        raise row.error(f"Its noise level is {spread.value}, but must be positive and finite.")
    return formula, Substitution({} if formula.is_number else {formula: PREDICTION})(spread)


def _read_observables(manifest: Manifest, scope: Scope) -> dict[str, _Observable]:
    optional = ["observableTransformation", "noiseDistribution"]
    optional += [f"{kind}Placeholders" for kind in _KINDS]
    required = "observableId", "observableFormula", "noiseFormula"
    rows: dict[str, Row] = {}
    for row in read_tables(manifest.tables["observable"], required, optional):
        if rows.setdefault(row.name("observableId"), row) is not row:
            raise row.error(f"`{row.name('observableId')}` is listed twice.")

    def read(name: str, row: Row) -> _Observable:
        listed = {kind: row.items(f"{kind}Placeholders") for kind in _KINDS}
        numbered = re.compile(rf"(observable|noise)Parameter([1-9]\d{{0,3}})_{name}")

        def look_up(used: str) -> Formula:
            if manifest.version == 1 and (match := numbered.fullmatch(used)):
                names = [f"{match[1]}Parameter{i + 1}_{name}" for i in range(int(match[2]))]
                listed[match[1]] = max(listed[match[1]], names, key=len)
            if any(used in names for names in listed.values()):
                return symbol(f"placeholder {used}")
            is_other = used in scope.network.symbols or used in scope.parameters
            return (
                symbol(f"observable {used}")
                if used in rows and not is_other
                else scope.look_up(used)
            )

        formulas = []
        for kind in _KINDS:
            with located(f"{row.place}, `{kind}Formula`"):
                formulas.append(parse(row.text(f"{kind}Formula"), look_up))
        scale, _, law = row.choice("noiseDistribution", _DISTRIBUTIONS, "normal").rpartition("-")
        scale = scale or row.choice("observableTransformation", LOG_OF_BASE, "lin")
        if scale != "lin":
            law, formulas[1] = f"log-{law}", apply("times", formulas[1], number(LOG_OF_BASE[scale]))
        placeholders = {k: [f"placeholder {n}" for n in names] for k, names in listed.items()}
        return _Observable(formulas[0], formulas[1], law, placeholders)

    observables = {name: read(name, row) for name, row in rows.items()}
    with located(", ".join(map(str, manifest.tables["observable"]))):
        inline = Substitution.nested({f"observable {n}": o.formula for n, o in observables.items()})
    for name, found in observables.items():
        formula, spread = inline(found.formula), inline(found.spread)
        own = {n for names in found.placeholders.values() for n in names}
        if any(n.startswith("placeholder ") and n not in own for n in names_in(formula, spread)):
            raise rows[name].error("It uses another observable whose placeholders it cannot fill.")
        observables[name] = found._replace(formula=formula, spread=spread)
    return observables
