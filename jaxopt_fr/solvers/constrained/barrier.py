"""The logarithmic barrier, which calls f only where the inequalities hold."""

import jax.numpy as jnp
from jax import Array, lax

from ...aliases import Scalar
from ...core.convergence import kkt
from ...core.convergence.lengths import default_tolerance, typical_size
from ...core.loop import Limits, run
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import Status, first_that_holds
from ...inputs.options import require_fraction, require_positive
from ...linalg.basics import dot, epsilon, only_if, select
from ..unconstrained.default import default_minimiser
from .sequential import SequentialSolver, Weights, quadratic_penalty

# A start is moved this far inside, as a share of each constraint's scale. Each later attempt asks
# for as much less again, in case the feasible set is thin.
_MARGIN = 0.01
# The budget of that search, as for any subproblem.
_ENTRY_ITERATIONS = 500


class Barrier(SequentialSolver):
    """The logarithmic barrier: minimises f − t·Σ log(−ineq) as t falls, from inside.

    f is evaluated only where every inequality holds, so it need not be defined elsewhere. A start
    outside is first moved inside, from the constraints alone. That needs a feasible set with an
    interior. The differences of a `black_box` know only the bounds, and may cross an inequality.
    Equalities get an augmented Lagrangian, and hold only at the end. Where f is defined
    everywhere, `InteriorPoint` is faster. Its default `tol` is 1e-7.

    Attributes:
        inner: The solver of the subproblems; by default that of `minimize`.
        weight: The first t, for f scaled to the start.
        decrease: What t is multiplied by.
    """

    weight: Scalar = 0.02
    decrease: Scalar = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "weight")
        require_fraction(self, "decrease")

    @property
    def handles(self) -> frozenset[str]:  # type: ignore[override]
        return super().handles - {"multipliers"}

    def tolerance(self, x: Array) -> float:
        return default_tolerance(x) ** 0.875

    def first_strength(self) -> Scalar:
        return 1 / self.weight

    def term(self, weights: Weights, values: Array, equality: Array) -> tuple[Array, Array]:
        t = 1 / weights.strength
        # Very near the boundary the logarithm continues as a parabola, which rounding can follow.
        edge = t / (100 * (1 + jnp.abs(weights.multipliers)))
        inside = -values > edge
        gap, beyond = jnp.where(inside, -values, edge), jnp.where(inside, 0, values / edge + 1)
        # The linear term keeps the logarithm from rewarding an endless gap.
        terms = t * (beyond + beyond**2 / 2 - jnp.log(gap) + 1e-2 * gap)
        slopes = t * jnp.maximum((1 + beyond) / gap - 1e-2, 0)
        # A penalty that followed 1/t without end would drown the curvature of f.
        strength = jnp.minimum(weights.strength, epsilon(values) ** -0.5)
        penalty = quadratic_penalty(strength, values + weights.multipliers / strength, equality)
        return select(equality, penalty, (terms, slopes))

    def tighten(self, weights: Weights, slopes: Array, miss: Array) -> Weights:
        return weights._replace(
            multipliers=slopes, strength=(weights.strength / self.decrease).astype(miss.dtype)
        )

    def begin(self, problem: Problem, state: State, attempt: Array) -> State:
        if problem.ineq is not None:
            margin = _MARGIN ** (1 + attempt.astype(state.x.dtype))
            touching = jnp.any(problem.ineq(state.x) >= 0)
            state = state.replace(
                x=only_if(touching, lambda x: _inside(problem, x, margin), state.x)
            )
        return super().begin(problem, state, attempt)

    def advance(self, problem: Problem, state: State) -> State:
        return super().advance(_walled(problem, state.x), state)

    def verify(self, problem: Problem, state: State) -> State:
        return super().verify(_walled(problem, state.x), state)

    def resume(self, problem: Problem, state: State) -> State:
        """With no point inside yet, f is infinite. Restoration then decides if there is one."""
        outside = jnp.any(problem.constraints(state.x)[1] > 0)
        status = first_that_holds((outside, Status.STALLED), otherwise=state.status)
        state = state.replace(status=status, settled=state.settled & ~outside)
        return super().resume(_walled(problem, state.x), state)


def _walled(problem: Problem, anchor: Array) -> Problem:
    """The problem with f infinite, and not evaluated, where an inequality fails.

    Under `vmap` both branches run, so a member that is outside is given the anchor instead.
    """
    if (ineq := problem.ineq) is None:
        return problem

    def value(x: Array) -> Array:
        inside = jnp.all(ineq(lax.stop_gradient(x)) <= 0)
        endless = jnp.full((), jnp.inf, x.dtype)
        return lax.cond(inside, problem.value, lambda _: endless, jnp.where(inside, x, anchor))

    return problem.replace(fun=value, residuals=None)


def _inside(problem: Problem, start: Array, margin: Array) -> Array:
    """A point where the inequalities hold with a margin, or else the best try, found without f."""
    ineq = problem.ineq
    assert ineq is not None
    slopes = kkt.absolute_product(problem.jacobian_product(ineq, start), typical_size(start, start))
    rows = jnp.maximum(jnp.nan_to_num(slopes, posinf=0), jnp.abs(ineq(start)))
    rows = jnp.where(rows > 0, rows, 1)

    def shortfall(x: Array) -> Array:
        excess = ineq(x) / rows + margin
        excess = jnp.where(excess <= 0, 0, excess)
        return dot(excess, excess) / 2

    entry = Problem(shortfall, lower=problem.lower, upper=problem.upper, modes=problem.modes)
    solver = default_minimiser(start.size, problem.modes)
    found = run(solver, entry, start, Limits(max_iter=_ENTRY_ITERATIONS), verify=False)[0].x
    return jnp.where(jnp.all(ineq(start) <= 0) & ~jnp.all(ineq(found) <= 0), start, found)
