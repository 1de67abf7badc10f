"""The shape of the package: its public names, its layers, and what importing it does."""

import ast
import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import jaxopt_fr as jo

ROOT = Path(jo.__file__).parent
PINNED = Path(__file__).with_name("public_names.txt")
LAYERS = [
    {"linalg"},
    {"core"},
    {"cones", "conjugacy", "curvature", "losses", "prox", "radius", "sets", "stopping"},
    {"linesearch"},
    {"solvers"},
    {"api"},
    {"ode"},
    {"calibration"},
    {"analysis"},
    {"plot"},
    {"demo"},
    {"__init__", "__main__"},
]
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


def test_imports_point_one_way():
    rank = {name: level for level, names in enumerate(LAYERS) for name in names}
    for path in ROOT.rglob("*.py"):
        place = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(place):
                targets = (
                    [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                )
                assert all(rank[target] <= rank[place[0]] for target in targets), (path, targets)
            elif isinstance(node, ast.ImportFrom):
                assert not (node.module or "").startswith("jax._src"), path


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jaxopt_fr;"
        "assert before == jax.config.values;"
        "assert not {'optax', 'matplotlib', 'tqdm', 'pandas', 'scipy.optimize'} & set(sys.modules);"
        "jax.config.update('jax_num_cpu_devices', 2); assert jax.device_count('cpu') == 2"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT.parent).returncode == 0
