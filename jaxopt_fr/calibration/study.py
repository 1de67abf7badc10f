"""A calibration as one pytree, and the tasks that it poses."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..aliases import PyTree
from ..core.loop import Limits
from ..core.solver import Solver
from ..driver.task import Task
from ..tracing.program import Composed, Traced
from ..tracing.record import Record, static
from .coordinates import BoundedCoordinates, Coordinates
from .likelihood.whole import Likelihood
from .objective import Cost, Objective, Residuals, Scoring


class Study(Record):
    """Everything that defines a calibration. The bounds cover the free parameters.

    Functions are not stored, so a study from a pickle or a file names those that it `lacks`.
    """

    model: Traced
    objective: Objective
    coordinates: Coordinates
    lower: Array | None
    upper: Array | None
    eq: Traced | None
    ineq: Traced | None
    direct: bool = static()
    fast: bool = static()
    solver: Solver = Solver()
    limits: Limits = Limits()
    lacks: tuple[str, ...] = static(default=())

    @property
    def likelihood(self) -> Likelihood:
        return self.objective.likelihood

    def with_likelihood(self, likelihood: Likelihood) -> "Study":
        return self.replace(objective=self.objective.replace(likelihood=likelihood))

    def require_likelihood(self, what: str) -> None:
        if self.likelihood.norm == float("inf"):
            raise ValueError(
                f"A minimax fit maximises no likelihood, so it has no {what}. Use fit.bootstrap()."
            )

    def box(self) -> tuple[Array, Array]:
        if self.lower is None or self.upper is None:
            endless = jnp.full(sum(self.coordinates.free), jnp.inf, self.coordinates.guess.dtype)
            return -endless, endless
        return self.lower, self.upper

    def cost(self, x: Array) -> Array:
        """The objective at some free parameters."""
        params = self.coordinates(x)
        return self.objective.cost(params, self.model(params)[0].astype(x.dtype))

    def form(self, scoring: bool) -> Residuals | Scoring | Cost:
        """The objective as a solver sees it. `scoring` is for one that needs residuals."""
        if self.objective.is_least_squares:
            return Residuals(self.objective)
        if scoring:
            return Scoring(self.objective, self.coordinates.free, self.coordinates.log)
        return Cost(self.objective)

    def task(self, anchor: Array | None = None, *, scoring: bool = False) -> Task:
        """The task in the free parameters, or in the variables of an anchor."""
        coordinates, form = self.coordinates.replace(anchor=anchor), self.form(scoring)
        before: Any = coordinates
        lower, upper = self.lower, self.upper
        if anchor is not None and lower is not None and upper is not None:
            before = BoundedCoordinates(coordinates, lower, upper)
            lower, upper = coordinates.encode(lower), coordinates.encode(upper)
        return Task(
            Composed(self.model, before, form),
            "scalar" if isinstance(form, Cost) else "residuals",
            self.direct,
            None if self.eq is None else Composed(self.eq, before),
            None if self.ineq is None else Composed(self.ineq, before),
            lower=lower,
            upper=upper,
            norm=self.likelihood.norm,
        )


def frozen(tree: PyTree) -> PyTree:
    """The pytree cut off from differentiation, with what is on the host left there."""
    return jax.tree.map(
        lambda v: lax.stop_gradient(v) if isinstance(v, jax.core.Tracer) else v, tree
    )
