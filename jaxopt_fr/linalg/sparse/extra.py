"""The libraries of the `sparse` extra, which are imported when they are first used."""

import functools
import importlib.util
from types import ModuleType

from ...extras import import_extra

INSTALL = 'pip install "jaxopt_fr[sparse]"'


@functools.cache
def is_installed() -> bool:
    return all(importlib.util.find_spec(name) for name in ("qdldl", "numba"))


def library(name: str) -> ModuleType:
    return import_extra(name, "sparse", "A large sparse problem")


@functools.cache
def native() -> ModuleType:
    """The compiled loops, whose module imports Numba."""
    return importlib.import_module(".native", __package__)
