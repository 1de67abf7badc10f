"""The shape of the package: its public names, its layers, and what importing it does."""

import ast
import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import jaxopt_fr as jo

ROOT = Path(jo.__file__).parent
PINNED = Path(__file__).with_name("public_names.txt")
LAYERS = [
    {"aliases", "extras"},
    {"tracing"},
    {"linalg"},
    {"inputs"},
    {"core"},
    {"cones", "conjugacy", "curvature", "losses", "prox", "radius", "sets", "stopping"},
    {"linesearch"},
    {"solvers"},
    {"driver"},
    {"api"},
    {"ode"},
    {"calibration", "noise"},
    {"sbml"},
    {"petab"},
    {"analysis"},
    {"plot"},
    {"demo", "command"},
    {"compatibility", "__init__", "__main__"},
]
RANK = {name: level for level, names in enumerate(LAYERS) for name in names}
# What a class offers besides its fields. Other methods are the solvers' own business.
WITH_METHODS = (
    jo.Result,
    jo.Fit,
    jo.Multistart,
    jo.TwinExperiment,
    jo.solvers.Solver,
    jo.solvers.State,
    jo.solvers.Problem,
    jo.cones.PSD,
    jo.sbml.Model,
    jo.petab.Problem,
)


def public(module=jo, prefix=""):
    for name in sorted(module.__all__):
        value = getattr(module, name)
        yield from (
            public(value, f"{name}.") if inspect.ismodule(value) else [(prefix + name, value)]
        )


def signature(function):
    """The parameters with their kinds, and a mark on those that have a default."""
    parameters = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...)
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]
    return str(inspect.Signature(parameters)).replace("=Ellipsis", "=")


def surface():
    for name, value in public():
        yield from (
            (f"{name}.{s.name} = {s.value}" for s in value)
            if value is jo.Status
            else [name + signature(value)]
        )
        for attribute, member in sorted(vars(value).items()) if value in WITH_METHODS else ():
            if not attribute.startswith("_") and (
                isinstance(member, property) or inspect.isfunction(member)
            ):
                yield f"{name}.{attribute}" + (signature(member) if callable(member) else "")


def test_public_names_and_signatures_are_pinned():
    """Programs rely on every line. Add lines or trailing options, and never remove one."""
    assert list(surface()) == PINNED.read_text().splitlines()


def test_every_public_name_has_its_own_docstring():
    for name, value in public():
        generated = dataclasses.is_dataclass(value) and value.__doc__.startswith(
            value.__name__ + "("
        )
        assert value.__doc__ and not generated, name


def imported(source, place):
    """The full name of everything that the module at `place` imports, however it spells it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ["jaxopt_fr", *place][: -node.level] if node.level else []
            base += [node.module] if node.module else []
            yield from (".".join([*base, alias.name]) for alias in node.names)


def is_allowed(target, place):
    package, layer, *rest = [*target.split("."), "__init__"]
    if package != "jaxopt_fr":
        machinery = target.startswith(("jax.extend", "jax.interpreters"))
        return not target.startswith("jax._src") and (not machinery or place[0] == "tracing")
    if layer == "api" and place[0] != "api" and rest[1] not in jo.__all__:
        return False
    return RANK.get(layer, RANK["__init__"]) <= RANK[place[0]]


def test_imports_point_one_way():
    for path in ROOT.rglob("*.py"):
        place = path.relative_to(ROOT).with_suffix("").parts
        for target in imported(path.read_text(encoding="utf-8"), place):
            assert is_allowed(target, place), (path, target)


@pytest.mark.parametrize(
    "line",
    [
        "import jaxopt_fr",
        "import jaxopt_fr.plot.fits",
        "from jaxopt_fr import minimize",
        "from jaxopt_fr.calibration.fit import Fit",
        "from .. import calibration",
        "from ..api.minimize import as_scalar",
        "from jax._src import core",
        "from jax.extend.core import Primitive",
    ],
)
def test_a_wrong_import_is_caught(line):
    place = ("ode", "solve")
    assert not all(is_allowed(target, place) for target in imported(line, place))


def test_tests_mirror_the_package():
    """A test file is named after its module, or after its folder if it covers all of that."""
    tests = Path(__file__).parent
    for path in tests.rglob("test_*.py"):
        folder, name = path.parent.relative_to(tests), path.stem.removeprefix("test_")
        if folder.parts:
            assert (ROOT / folder / f"{name}.py").exists() or name == folder.name, path


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxopt_fr;"
        "assert before == jax.config.values;"
        "assert not {'optax', 'matplotlib', 'tqdm', 'pandas', 'scipy.optimize'} & set(sys.modules);"
        "assert not {'libsbml', 'petab', 'yaml', 'jsonschema'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 2); assert jax.device_count('cpu') == 2"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT.parent).returncode == 0
