"""Write small SBML models and PEtab problems."""

import shutil
from pathlib import Path

import libsbml
import yaml

EXAMPLE = Path(__file__).parents[2] / "examples" / "dosing"


def _filled(element, **attributes):
    for name, value in attributes.items():
        if name == "Math":
            value = libsbml.parseL3Formula(value)
            assert value is not None, libsbml.getLastParseL3Error()
        getattr(element, f"set{name}")(value)
    return element


def write_sbml(
    path, species=(), parameters=(), reactions=(), size=1.0, rules=(), rates=(), starts=(),
    events=(), functions=(), level=(3, 1), edit=None,
):  # fmt: skip
    """One compartment, `cell`. A reaction is (stoichiometries, law), and maybe local parameters.

    A species is its concentration, or a dict of attributes. An event is (trigger, assignments), and
    maybe attributes of the trigger. `edit(model)` makes any other change.
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    for name, math in dict(functions).items():
        _filled(model.createFunctionDefinition(), Id=name, Math=math)
    _filled(model.createCompartment(), Id="cell", Size=size, Constant=False)
    for name, value in dict(species).items():
        given = value if isinstance(value, dict) else {"InitialConcentration": value}
        flags = dict.fromkeys(["HasOnlySubstanceUnits", "BoundaryCondition", "Constant"], False)
        _filled(model.createSpecies(), Id=name, Compartment="cell", **flags | given)
    for name, value in dict(parameters).items():
        _filled(model.createParameter(), Id=name, Value=value, Constant=False)
    for index, (changes, law, *local) in enumerate(reactions):
        reaction = _filled(model.createReaction(), Id=f"r{index}", Reversible=False, Fast=False)
        for name, count in changes.items():
            side = reaction.createProduct() if count > 0 else reaction.createReactant()
            _filled(side, Species=name, Stoichiometry=abs(count), Constant=True)
        kinetics = _filled(reaction.createKineticLaw(), Math=law)
        create = kinetics.createLocalParameter if level[0] == 3 else kinetics.createParameter
        for name, value in dict(*local).items():
            _filled(create(), Id=name, Value=value)
    for name, math in dict(starts).items():
        _filled(model.createInitialAssignment(), Symbol=name, Math=math)
    for create, formulas in ((model.createAssignmentRule, rules), (model.createRateRule, rates)):
        for name, math in dict(formulas).items():
            _filled(create(), Variable=name, Math=math)
    for trigger, assignments, *flags in events:
        event = _filled(model.createEvent(), UseValuesFromTriggerTime=True)
        flags = {"InitialValue": True, "Persistent": True} | dict(*flags)
        _filled(event.createTrigger(), Math=trigger, **flags)
        for name, math in assignments.items():
            _filled(event.createEventAssignment(), Variable=name, Math=math)
    if edit is not None:
        edit(model)
    path.write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
    return path


def write_problem(folder, version, model, **tables):
    """`model` holds the arguments of `write_sbml`. A table is text, with `|` between its cells."""
    write_sbml(folder / "model.xml", **model)
    for kind, text in tables.items():
        rows = ("\t".join(map(str.strip, line.split("|"))) for line in text.strip().splitlines())
        (folder / f"{kind}.tsv").write_text("\n".join(rows) + "\n", encoding="utf-8")
    files = {f"{kind}_files": [f"{kind}.tsv"] for kind in tables}
    if version == 1:
        parameters = files.pop("parameter_files")[0]
        content = {
            "parameter_file": parameters,
            "problems": [files | {"sbml_files": ["model.xml"]}],
        }
    else:
        content = files | {"model_files": {"m": {"location": "model.xml", "language": "sbml"}}}
    path = folder / "problem.yaml"
    path.write_text(yaml.safe_dump(content | {"format_version": 1 if version == 1 else "2.0.0"}))
    return path


def copy_example(folder):
    shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True)
    return folder / "problem.yaml"


def replace_in(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")
