"""Every example of the README, the manual and the docstrings runs, and prints what it says."""

import doctest
import inspect
import re
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_fr as jo

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.M | re.S)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.fixture
def beside_the_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
    ],
)
def test_page(page, capsys, beside_the_examples):
    names = {"__name__": __name__}
    for code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(compile(code, page.name, "exec", dont_inherit=True), names)
        assert capsys.readouterr().out == shown, code


def public(module=jo, prefix=""):
    """Each public module, function, class and method, by its name."""
    for name in module.__all__:
        value = getattr(module, name)
        yield prefix + name, value
        if inspect.ismodule(value):
            yield from public(value, f"{name}.")
        elif inspect.isclass(value):
            for attribute, member in vars(value).items():
                is_method = inspect.isfunction(member) or isinstance(member, property)
                if is_method and not attribute.startswith("_"):
                    yield f"{prefix}{name}.{attribute}", member


PUBLIC = dict(public())
FUNCTIONS = [name for name in jo.__all__ if inspect.isfunction(PUBLIC[name])]


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n, v in PUBLIC.items() if ">>>" in (v.__doc__ or "")])
def test_docstring_example(name, beside_the_examples):
    names = {"jax": jax, "jnp": jnp, "np": np, "jo": jo}
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    outcome = runner.run(test, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)


def test_each_public_function_has_its_arguments_result_reference_and_example():
    lacking = [
        f"{name}: {section}"
        for name in FUNCTIONS
        for section in ("Args", "Returns", "References", "Examples")
        if f"\n{section}:\n" not in inspect.getdoc(PUBLIC[name])
    ]
    assert not lacking
