"""Open an SBML file with libSBML, once it is known to be safe for it."""

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

from .files import MOST_DEPTH, from_extra, read_text

# libSBML turns a long sum into nested pairs, and follows nesting on the C stack.
_MOST_TERMS = 5000
_MOST_ELEMENTS = 2_000_000
# The elements that enclose a formula, such as the model, a reaction and their lists.
_ENCLOSING = 8
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_COSMETIC_PACKAGES = ("layout", "render", "groups")


def read_document(path: Path) -> Any:
    """A valid libSBML document, of level 2 or 3 core."""
    libsbml = from_extra("libsbml")
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", "", read_text(path))
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    _screen(text)
    document = libsbml.readSBMLFromString(text)
    _require_no_error(document)
    if document.getLevel() not in (2, 3):
        raise ValueError(f"SBML level {document.getLevel()} is not supported: convert it to 3.")
    if document.getModel() is None:
        raise ValueError("The document holds no model.")
    # Faults of units, annotations or style do not change the equations, and are common.
    for check in ("UNITS_CONSISTENCY", "SBO_CONSISTENCY", "MODELING_PRACTICE", "MATHML_CONSISTENCY",
                  "OVERDETERMINED_MODEL", "GENERAL_CONSISTENCY"):  # fmt: skip
        document.setConsistencyChecks(getattr(libsbml, f"LIBSBML_CAT_{check}"), False)
    document.checkConsistency()
    _require_no_error(document)
    return document


def _require_no_error(document: Any) -> None:
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())[:300]
            raise ValueError(
                f"Line {error.getLine()} is not valid SBML. {error.getShortMessage()}: {detail}"
            )


def _screen(text: str) -> None:
    """Refuse entities, packages that change the mathematics, and sizes beyond the limits."""
    parser = expat.ParserCreate(namespace_separator=" ")
    children, total = [0], 0

    def refuse(reason: str) -> None:
        raise ValueError(f"Line {parser.CurrentLineNumber}: {reason}")

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal total
        total, children[-1] = total + 1, children[-1] + 1
        children.append(0)
        if len(children) > MOST_DEPTH + _ENCLOSING:
            refuse(f"a formula is nested more than {MOST_DEPTH} deep, which is the limit.")
        if total > _MOST_ELEMENTS:
            refuse(f"the file has more than {_MOST_ELEMENTS:,} elements, which is the limit.")
        for used in (name, *(a for a in attributes if not a.endswith(" required"))):
            package = _PACKAGE.match(used)
            if package and package[1] not in _COSMETIC_PACKAGES:
                refuse(
                    f"the SBML package `{package[1]}` is not supported. Flatten or export the"
                    " model as core SBML."
                )

    def end(name: str) -> None:
        if children.pop() > _MOST_TERMS and name.endswith((" apply", " piecewise")):
            refuse(f"a formula has more than {_MOST_TERMS:,} terms, which is the limit.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "a DOCTYPE is not allowed, since XML entities are never read. Remove it."
    )
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ValueError(f"This is not well-formed XML ({error}).") from None
