"""Models from SBML files, with the `petab` extra."""

from .model import Model, load

__all__ = ["Model", "load"]
