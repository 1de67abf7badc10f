"""The libraries of the `sparse` extra, which are imported when they are first used."""

import functools
import importlib
import importlib.util
from types import ModuleType

INSTALL = 'pip install "jaxopt_fr[sparse]"'


@functools.cache
def is_installed() -> bool:
    return all(importlib.util.find_spec(name) for name in ("qdldl", "numba"))


def library(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"A large sparse problem needs {name}, from the `sparse` extra: {INSTALL}"
        ) from error
