"""The evolution strategy with covariance matrix adaptation."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...aliases import Key, Scalar
from ...core.problem import Problem
from ...inputs.options import read_key, require, require_count
from ...linalg.basics import (
    diagonal_matrix,
    divide,
    epsilon,
    matmul,
    norm,
    outer,
    take,
)
from ...linalg.dense import cholesky, solve_upper
from ...tracing.record import static
from .axes import Axes
from .ledger import Ledger, evaluate, rounding_noise
from .local import LocalSearch, Progress, SearchMemory

# Bounds that are more than this many sizes of x apart only stand for no bounds.
_WIDEST_BOX = 1e3
# Where many kinks or edges meet, the usual population shrinks before it has learnt their shape,
# and stops short. A restart that tests such a point has this many times more.
CROWDING = 4


class Rates(NamedTuple):
    """The strategy's parameters, by the formulas in table 1 of Hansen's tutorial.

    In his notation they are the w, μ_eff, c_σ, d_σ, c_c, c₁, c_μ and E‖N(0, I)‖.
    """

    weights: np.ndarray
    parents: float
    step_path: float
    damping: float
    shape_path: float
    rank_one: float
    rank_many: float
    expected_length: float


@functools.cache
def _rates(n: int, population: int) -> Rates:
    raw = math.log((population + 1) / 2) - np.log(np.arange(1, population + 1))
    good, bad = np.maximum(raw, 0), np.maximum(-raw, 0)
    parents, rejected = (float(w.sum() ** 2 / (w**2).sum()) for w in (good, bad))
    step_path = (parents + 2) / (n + parents + 5)
    damping = 1 + 2 * max(0, math.sqrt((parents - 1) / (n + 1)) - 1) + step_path
    shape_path = (4 + parents / n) / (n + 4 + 2 * parents / n)
    one = 2 / ((n + 1.3) ** 2 + parents)
    many = min(1 - one, 2 * (parents - 1.75 + 1 / parents) / ((n + 2) ** 2 + parents))
    # The last of these keeps the covariance positive definite.
    against = min(1 + one / many, 1 + 2 * rejected / (parents + 2), (1 - one - many) / (n * many))
    weights = good / good.sum() - against * bad / bad.sum()
    length = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))
    return Rates(weights, parents, step_path, damping, shape_path, one, many, length)


class Strategy(NamedTuple):
    """Samples are mean + σ·z·root, for a standard normal z, folded into the bounds.

    Attributes:
        root: The upper Cholesky factor of the covariance.
        margins: Over what length the fold at each bound is rounded.
        record, waiting: The best median of a generation, and the generations since.
        crowded: Whether this run tests a rough point, and so has the larger population.
        leader, least: The best sample of the last generation, and its value.
    """

    mean: Array
    sigma: Array
    root: Array
    step_path: Array
    shape_path: Array
    margins: Array
    generation: Array
    record: Array
    waiting: Array
    crowded: Array
    leader: Array
    least: Array


class CMAES(LocalSearch):
    """CMA-ES, for an ill-conditioned, kinked or rugged f that is cheap enough for 100n² values.

    It samples a normal law, and moves its mean, its width and its covariance towards the better
    samples and away from the worse. Only their order counts, and NaN comes last. An iteration is a
    generation. Success means a local minimum: by a Newton step from differences or, at a kink, by a
    restart with four times the usual population that comes back to it.

    Args:
        key: The PRNG key or seed.
        population: The samples in a generation; by default 4 + ⌊3 ln n⌋. With many local minima,
            take ten to a hundred times more.
        initial_size: The first standard deviations, as a share of the distance between the bounds
            or, without those, of the variables' size or `scale`.
        max_evaluations: The most values of f to ask for, the final test included.

    References:
        Hansen (2016), The CMA Evolution Strategy: A Tutorial, arXiv:1604.00772.

    Examples:
        >>> cost = lambda x: 100 * abs(x[0] - x[1]) + (x[0] + x[1] - 2) ** 2
        >>> found = jo.minimize(cost, np.zeros(2), solver=jo.solvers.CMAES(key=0))
        >>> print(found.success, np.round(np.asarray(found.x), 3))
        True [1. 1.]
    """

    key: Key = 0
    population: int | None = static(default=None)
    initial_size: Scalar = 0.3

    budget = 100_000

    def __post_init__(self) -> None:
        super().__post_init__()
        read_key(self.key)
        require_count(self, "population")
        require(self, "at least 4", lambda value: value >= 4, "population")

    @property
    def max_variables(self) -> int:
        return 500

    def first_steps(self, problem: Problem, x: Array) -> Array:
        lower, upper = problem.box(x)
        boxed = upper - lower <= _WIDEST_BOX * jnp.maximum(jnp.abs(x), 1)
        spanning = (self.initial_size * (upper - lower)).astype(x.dtype)
        return jnp.where(boxed, spanning, super().first_steps(problem, x))

    def begin(
        self, problem: Problem, x: Array, fun: Array, axes: Axes, earlier: SearchMemory | None
    ) -> Strategy:
        lower, upper = problem.box(x)
        margins = jnp.minimum(axes.steps, upper - lower) / 4
        root = diagonal_matrix(jnp.where(axes.steps > 0, axes.steps, 1))
        zeros, one, none = jnp.zeros_like(x), jnp.ones_like(fun), jnp.int32(0)
        mean = _unfold(problem, x, margins)
        crowded, endless = jnp.array(False) if earlier is None else earlier.rough, one * jnp.inf
        return Strategy(
            mean, one, root, zeros, zeros, margins, none, endless, none, crowded, x, endless
        )

    def advance(self, problem: Problem, method: Strategy, ledger: Ledger) -> Progress:
        size = self.population or usual_population(ledger.x.size)
        crowd = max(size, CROWDING * usual_population(ledger.x.size))

        def run(count: int, wanted: Array) -> Progress:
            return generation(problem, method, ledger.open_if(wanted), read_key(self.key), count)

        if crowd == size:
            return run(size, jnp.array(True))
        crowded = method.crowded
        return lax.cond(crowded, lambda: run(crowd, crowded), lambda: run(size, ~crowded))

    def vouches(self, memory: SearchMemory, x: Array, fun: Array, reach: Array) -> Array:
        # Where the minimum is not unique, only the value comes back.
        level = memory.method.least - fun <= rounding_noise(fun) + epsilon(x) ** 0.5 * memory.effect
        return level | jnp.all(jnp.abs(memory.method.leader - x) <= reach)


def usual_population(n: int) -> int:
    return 4 + int(3 * math.log(n))


def generation(
    problem: Problem, method: Strategy, ledger: Ledger, key: Array, size: int
) -> Progress:
    """Draw `size` samples, evaluate them, and adapt the law."""
    n, dtype = ledger.x.size, ledger.x.dtype
    key = jax.random.fold_in(key, ledger.nfev)
    normal = jax.random.normal(key, (size, n), dtype)
    samples = method.mean[None, :] + method.sigma * matmul(normal, method.root)
    points = jax.vmap(lambda sample: _fold(problem, sample, method.margins))(samples)
    ledger, values = evaluate(problem, ledger, points)

    # Among equal values, as where f fails, the samples nearer to the best point come first.
    deviations = jnp.sqrt(jnp.sum(method.root**2, axis=0))
    offsets = points - ledger.x[None, :]
    ranks = _ranks(values, jnp.sum((offsets / deviations[None, :]) ** 2, axis=1))
    strategy = _adapt(method, normal, ranks, _rates(n, size))

    # Under noise the law never shrinks, so Hansen's limit on stagnation ends the run.
    median = jnp.sum(jnp.where(ranks == size // 2, values, 0))
    waiting = jnp.where(median < method.record, 0, method.waiting + 1)
    strategy = strategy._replace(record=jnp.fmin(median, method.record), waiting=waiting)
    leader = jnp.argmin(ranks)
    strategy = strategy._replace(leader=take(points, leader), least=take(values, leader))
    over = (waiting > 120 + 30 * n / size) | ~jnp.all(jnp.isfinite(strategy.root))
    widths = jnp.max(points, axis=0) - jnp.min(points, axis=0)
    variation = jnp.max(values) - jnp.min(values)
    return Progress(strategy, ledger, jnp.where(over, 0, widths), variation)


def _ranks(values: Array, seconds: Array) -> Array:
    """Each sample's place by its value, then by its second key, then by its index."""
    index = jnp.arange(values.size)
    before = index[None, :] < index[:, None]
    for keys in (seconds, values):
        before = jnp.where(keys[None, :] == keys[:, None], before, keys[None, :] < keys[:, None])
    return jnp.sum(before, axis=1)


def _adapt(old: Strategy, normal: Array, ranks: Array, rates: Rates) -> Strategy:
    """The tutorial's update, made in the coordinates where the old covariance is the identity."""
    n, weights = old.mean.size, jnp.asarray(rates.weights, normal.dtype)[ranks]
    shift = matmul(jnp.maximum(weights, 0), normal)
    move, count = matmul(shift, old.root), old.generation + 1

    def accumulated(path: Array, rate: float, news: Array) -> Array:
        return (1 - rate) * path + math.sqrt(rate * (2 - rate) * rates.parents) * news

    step_path = accumulated(old.step_path, rates.step_path, shift)
    length = norm(step_path) / rates.expected_length
    # While σ is far too small the path is long, and must not stretch the covariance too.
    warmth = jnp.sqrt(1 - (1 - rates.step_path) ** (2 * count.astype(normal.dtype)))
    steady = length < (1.4 + 2 / (n + 1)) * warmth
    shape_path = accumulated(old.shape_path, rates.shape_path, jnp.where(steady, move, 0))
    path = solve_upper(old.root, shape_path, transpose=True)

    lost = jnp.where(steady, 0, rates.shape_path * (2 - rates.shape_path)).astype(normal.dtype)
    kept = 1 + rates.rank_one * (lost - 1) - rates.rank_many * float(rates.weights.sum())
    weights = jnp.where(weights < 0, weights * divide(n, jnp.sum(normal**2, axis=1)), weights)
    change = (
        diagonal_matrix(jnp.full_like(shift, kept + epsilon(shift) ** 0.5))
        + rates.rank_one * outer(path, path)
        + rates.rank_many * matmul(normal.T * weights[None, :], normal)
    )
    growth = jnp.minimum(rates.step_path / rates.damping * (length - 1), 1)
    return old._replace(
        mean=old.mean + old.sigma * move,
        sigma=old.sigma * jnp.exp(growth),
        root=matmul(cholesky(change), old.root),
        step_path=step_path,
        shape_path=shape_path,
        generation=count,
    )


def _fold(problem: Problem, sample: Array, margins: Array) -> Array:
    """Mirror a sample into the bounds, with a parabola at each, so a minimum there is smooth."""
    if not problem.bounded:
        return sample
    lower, upper = problem.box(sample)
    low, high = lower - margins, upper + margins
    beyond = jnp.maximum(low - sample, sample - high)
    beyond = jnp.where(beyond > high - low, beyond % (2 * (high - low)), beyond)
    beyond = jnp.minimum(beyond, 2 * (high - low) - beyond)
    x = jnp.where(sample < low, low + beyond, jnp.where(sample > high, high - beyond, sample))
    above, below = (divide(gap, 4 * margins) * gap for gap in (x - low, high - x))
    x = jnp.where(
        x < lower + margins, lower + above, jnp.where(x > upper - margins, upper - below, x)
    )
    return jnp.where(lower < upper, x, lower)


def _unfold(problem: Problem, x: Array, margins: Array) -> Array:
    lower, upper = problem.box(x)
    above, below = (2 * jnp.sqrt(margins * gap) - margins for gap in (x - lower, upper - x))
    inner = jnp.where(x > upper - margins, upper - below, x)
    return jnp.where(x < lower + margins, lower + above, inner)
