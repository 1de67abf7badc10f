"""Integration methods, to pass to `solve_ode` as `method`."""

from .methods import RK4, CentredEuler, Euler, Rosenbrock, SemiImplicitEuler, Tsit5

__all__ = ["RK4", "CentredEuler", "Euler", "Rosenbrock", "SemiImplicitEuler", "Tsit5"]
