"""Global search on a response surface, by expected improvement."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm as normal_law

from ...aliases import Key
from ...core.problem import Problem
from ...core.solver import State
from ...core.status import Status, first_that_holds
from ...inputs.options import read_key, require, require_count
from ...linalg.basics import divide, epsilon, only_if, put, select, take
from ...tracing.record import static
from .axes import lower_median
from .gaussian_process import fit_kriging
from .global_search import search_region
from .ledger import CountingSolver, evaluate
from .local import SearchMemory
from .newuoa import NEWUOA

# The search ends once this many proposals in a row promise less than this share of the way from the
# least value to the median. Jones, Schonlau and Welch ask for 1% of f, which depends on its zero.
_QUIET_PROPOSALS, _NEGLIGIBLE = 3, 3e-3
# The expected improvement has many peaks. It is sampled in rounds, and the later ones close in.
_CANDIDATES, _WIDE_ROUNDS, _CLOSING_ROUNDS = 256, 3, 4
# The local search starts with steps of at most this share of the region.
_LOCAL_SHARE = 3e-3


class Campaign(NamedTuple):
    """The samples in the unit cube. The first `taken` have values, and the design follows them."""

    points: Array
    values: Array
    taken: Array
    quiet: Array
    exploring: Array
    local: SearchMemory


class Kriging(CountingSolver):
    """Kriging with expected improvement, for a costly f of a few variables, within bounds.

    After a Latin hypercube, each iteration fits a response surface to all the values so far, and
    evaluates f once, where the expected improvement is largest. A point where f fails counts as the
    worst seen. Once little more is expected, `NEWUOA` finds the bottom of the best valley. Without
    bounds it searches around the start. Success means a local minimum, as for `NEWUOA`, and perhaps
    not the best.

    Args:
        key: The PRNG key or seed.
        surrogate: A JAX function `(points, values, known, key)` that fits another surface, such as
            a small network. The points are rows in the unit cube, and the values are rescaled to
            have their least at 0. Rows that are not `known` repeat the first. It returns a function
            from rows to the predictions there, or to these and their standard errors. Without
            errors, the distance to the nearest sample stands for them. The default is a Gaussian
            process with Matérn's correlation. What a surrogate captures is read only once.
        design: The points of the hypercube; by default 3n + 2.
        samples: The most points before the local search; by default the design and 15n + 20 more.
        max_evaluations: The most values of f to ask for, the local search and its test included.

    References:
        Jones, Schonlau and Welch (1998), Efficient global optimization of expensive black-box
        functions, Journal of Global Optimization 13.

    Examples:
        >>> cost = jo.black_box(lambda x: (6 * x - 2) ** 2 * np.sin(12 * x - 4), 0.0)
        >>> found = jo.minimize(cost, 0.1, bounds=(0, 1), solver=jo.solvers.Kriging(key=0))
        >>> print(found.success, f"{found.x:.4f}", found.nfev < 40)
        True 0.7572 True
    """

    key: Key = 0
    surrogate: Callable[..., Callable[[Array], Any]] | None = static(default=None)
    design: int | None = static(default=None)
    samples: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        read_key(self.key)
        require_count(self, "design", "samples")
        require(self, "more than `design`", lambda value: value > (self.design or 1), "samples")
        if not (self.surrogate is None or callable(self.surrogate)):
            raise TypeError(
                "Kriging: `surrogate` must be a function (points, values, known, key) that returns"
                f" a predictor, not {self.surrogate!r}."
            )

    @property
    def max_variables(self) -> int:
        return 30

    @property
    def _local(self) -> NEWUOA:
        return NEWUOA(max_evaluations=self.max_evaluations)

    def tolerance(self, x: Array) -> float:
        return self._local.tolerance(x)

    def _design_size(self, n: int) -> int:
        usual = 3 * n + 2
        return self.design or (usual if self.samples is None else min(usual, self.samples // 2))

    def init(self, problem: Problem, x: Array) -> State:
        state, (low, high) = self._local.init(problem, x), search_region(problem, x)
        design = self._design_size(x.size)
        size = self.samples or design + 15 * x.size + 20
        points = jnp.tile(divide(x - low, high - low)[None, :], (size, 1))
        cube = jnp.where((low < high)[None, :], _hypercube(read_key(self.key), design, x), 0)
        points = lax.dynamic_update_slice_in_dim(points, cube, 1, 0)
        steps = jnp.minimum(state.memory.steps, _LOCAL_SHARE * (high - low))
        none, local = jnp.int32(0), state.memory._replace(steps=steps)
        campaign = Campaign(points, jnp.zeros(size, x.dtype), none, none, jnp.array(True), local)
        return state.replace(memory=campaign)

    def step(self, problem: Problem, state: State) -> State:
        exploring = state.memory.exploring
        # Under `vmap` both branches run, and a state that has stopped evaluates nothing.
        wide, narrow = (
            state.replace(status=first_that_holds((idle, Status.STOPPED), otherwise=state.status))
            for idle in (~exploring, exploring)
        )
        return lax.cond(
            exploring,
            lambda: self._explore(problem, wide),
            lambda: _locally(self._local.step, problem, narrow),
        )

    def resume(self, problem: Problem, state: State) -> State:
        return _locally(self._local.resume, problem, state)

    def finish(self, problem: Problem, state: State) -> State:
        return self._local.finish(problem, state)

    def sensitivity_data(self, state: State) -> Any:
        return self._local.sensitivity_data(state.replace(memory=state.memory.local))

    def _explore(self, problem: Problem, state: State) -> State:
        (low, high), running = (
            search_region(problem, state.origin.x),
            state.status == Status.RUNNING,
        )

        def propose(old: Campaign) -> Campaign:
            keys = jax.random.split(jax.random.fold_in(read_key(self.key), old.taken))
            known = jnp.arange(old.values.size) < old.taken
            points = jnp.where(known[:, None], old.points, old.points[:1])
            values = _rescaled(old.values, known)
            predict = (self.surrogate or fit_kriging)(points, values, known, keys[0])
            point, promise = _most_promising(predict, points, values, low < high, keys[1])
            # While every value is the same, the surface knows nothing of f.
            quiet = ~(promise > _NEGLIGIBLE) & jnp.any(values > 0)
            quiet = jnp.where(quiet, old.quiet + 1, 0)
            return old._replace(points=put(old.points, old.taken, point), quiet=quiet)

        designed = state.memory.taken > self._design_size(low.size)
        campaign = only_if(designed & running, propose, state.memory)
        point = take(campaign.points, campaign.taken)
        x = jnp.where(state.fresh, state.x, jnp.where(point < 1, low + point * (high - low), high))
        ledger, (value,) = evaluate(problem, self.ledger(state).open_if(running), x[None, :])
        count = campaign.taken + 1
        campaign = campaign._replace(
            values=put(campaign.values, campaign.taken, value),
            taken=count,
            exploring=(campaign.quiet < _QUIET_PROPOSALS) & (count < campaign.values.size),
        )
        return self.booked(state, ledger, ledger.nfev > state.nfev).replace(memory=campaign)


def _locally(method: Callable[[Problem, State], State], problem: Problem, state: State) -> State:
    after = method(problem, state.replace(memory=state.memory.local))
    return after.replace(memory=state.memory._replace(local=after.memory))


def _hypercube(key: Array, count: int, x: Array) -> Array:
    """Random points, of which one is in each of `count` slices of each variable's range."""
    order, jitter = jax.random.uniform(key, (2, count, x.size), x.dtype)
    return (jnp.sum(order[None, :, :] < order[:, None, :], axis=1).astype(x.dtype) + jitter) / count


def _rescaled(values: Array, known: Array) -> Array:
    """From 0 at the least to about 1 at the median. A logarithm tames the huge values beyond."""
    finite = known & (values < jnp.inf)
    rises = values - jnp.min(jnp.where(finite, values, jnp.inf))
    rises = jnp.where(finite, rises, jnp.max(jnp.where(finite, rises, 0)))
    scaled = jnp.log1p(rises / lower_median(rises, finite & (rises > 0)))
    scaled = jnp.where(finite, scaled, jnp.maximum(scaled, 1))
    return jnp.where(known, scaled, scaled[0])


def _expected_improvement(predict: Callable[[Array], Any], points: Array, rows: Array) -> Array:
    """The mean amount by which each row would fall below zero, under a normal law."""
    found = predict(rows)
    if not isinstance(found, tuple):
        squares = jnp.sum((rows[:, None, :] - points[None, :, :]) ** 2, axis=2)
        found = found, jnp.sqrt(jnp.min(squares, axis=1))
    if (shapes := [jnp.shape(part) for part in found]) != 2 * [rows.shape[:1]]:
        raise ValueError(
            f"Kriging: for rows of shape {rows.shape}, the predictor from `surrogate` must return"
            f" one or two arrays of shape {rows.shape[:1]}, not {shapes}."
        )
    mean, error = (part.astype(rows.dtype) for part in found)
    error = jnp.maximum(error, epsilon(rows))
    gain = error * normal_law.pdf(mean / error) - mean * normal_law.cdf(-mean / error)
    return jnp.where(jnp.isfinite(gain), gain, 0)


def _most_promising(
    predict: Callable[[Array], Any], points: Array, values: Array, free: Array, key: Array
) -> tuple[Array, Array]:
    """The best of points all over the cube and near the best sample, and then near that one."""
    best, shape = take(points, jnp.argmin(values)), (_CANDIDATES, free.size + 1)

    def attempt(k: Array, leader: tuple[Array, Array]) -> tuple[Array, Array]:
        draws = jax.random.uniform(jax.random.fold_in(key, k), shape, best.dtype)
        anywhere, closing = draws[:, 1:], jnp.maximum(k + 1 - _WIDE_ROUNDS, 0)
        widths = 0.5 ** (1 + closing.astype(best.dtype) + 6 * draws[:, :1])
        near = jnp.where(closing > 0, leader[0], best)[None, :] + widths * (2 * anywhere - 1)
        rows = jnp.where(k < _WIDE_ROUNDS - 1, anywhere, jnp.clip(near, 0, 1))
        rows = jnp.where(free[None, :], rows, 0)
        gains = _expected_improvement(predict, points, rows)
        found = take(rows, jnp.argmax(gains)), jnp.max(gains)
        return select(found[1] > leader[1], found, leader)

    start = best, jnp.full((), -1, best.dtype)
    return lax.fori_loop(0, _WIDE_ROUNDS + _CLOSING_ROUNDS, attempt, start)
