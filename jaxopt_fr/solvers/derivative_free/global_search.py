"""What the global searches share: the region to explore, and the local solve that ends them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...core.loop import Limits, run
from ...core.problem import Problem
from ...core.solver import Solver, State
from ...core.status import Status, first_that_holds, is_one_of
from ...inputs.options import read_key, require_instance
from ...linalg.basics import epsilon, select
from ...tracing.record import static
from ..unconstrained.default import default_minimiser
from .ledger import Ledger
from .nelder_mead import NelderMead, typical_sizes
from .underflow import refuse_underflow

# A bound this many times beyond the usual region, such as 1e20, only stands for none.
_ABSENT = 1e15


class GlobalSearch(Solver):
    """A random search for the right valley, and a local solver to find its bottom."""

    key: Any = 0
    polish: Solver | bool = static(default=True)

    handles = frozenset({"bounds"})

    def __post_init__(self) -> None:
        read_key(self.key)
        if not isinstance(self.polish, bool):
            require_instance(
                "polish", self.polish, Solver, "jo.solvers.NelderMead(), True or False"
            )
            if "bounds" not in self.polish.handles or self.polish.needs_residuals:
                raise ValueError(
                    "`polish` must minimise within bounds, which"
                    f" {type(self.polish).__name__} cannot: use LBFGS()."
                )

    @property
    def order(self) -> int:
        return 0

    def tolerance(self, x: Array) -> float:
        return 1e-3 if self.polish else 10 * epsilon(x) ** 0.5

    def keys(self, state: State, count: int) -> Array:
        return jax.random.split(jax.random.fold_in(read_key(self.key), state.nfev), count)

    def finish(self, problem: Problem, state: State) -> State:
        if self.polish is not False:
            state = self._polished(problem, state)
        return refuse_underflow(problem, state, Ledger.of(state))

    def _polished(self, problem: Problem, state: State) -> State:
        local = self.polish
        if not isinstance(local, Solver):
            # A black box's derivatives would cost many calls that `nfev` does not show.
            smooth = problem.modes.first and not problem.differenced
            local = default_minimiser(state.x.size, problem.modes) if smooth else NelderMead()
        wanted = is_one_of(state.status, Status.CONVERGED, Status.MAX_ITER)
        limits = Limits(max_iter=jnp.where(wanted, local.budget, 0))
        found, _ = run(local, problem, state.x, limits, review=True)
        status = first_that_holds(
            (state.status == Status.CONVERGED, found.status), otherwise=state.status
        )
        polished = state.replace(x=found.x, fun=found.fun, status=status)
        return select(wanted, polished, state).counted(found.nfev, found.njev, iterated=False)


def search_region(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Where to look: the bounds, or else a few sizes to each side of the start."""
    (lower, upper), half_width = problem.box(x), 2 * jnp.maximum(typical_sizes(problem, x), 1)
    low = jnp.where(x - lower < _ABSENT * half_width, lower, x - half_width)
    return low, jnp.where(upper - x < _ABSENT * half_width, upper, x + half_width)
