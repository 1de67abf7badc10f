"""Import the library of an extra when it is first used, or say how to install it."""

import importlib
from typing import Any


def import_extra(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {error.name or module}, from the `{extra}` extra:"
            f' pip install "jaxopt_fr[{extra}]", or pip install ".[{extra}]" in a clone.'
        ) from error
