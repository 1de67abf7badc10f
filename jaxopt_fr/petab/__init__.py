"""Estimation problems from PEtab files, with the `petab` extra."""

from .problem import Problem, load

__all__ = ["Problem", "load"]
