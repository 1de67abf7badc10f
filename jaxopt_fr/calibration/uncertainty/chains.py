"""Run BlackJAX's No-U-Turn sampler in short blocks, with a chain on each core.

Blocks keep the progress bar moving and let Ctrl-C through. One compiled block serves the whole run.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...driver.chunks import progress_bar
from ...driver.parallel import map_in_parallel
from ...extras import import_extra
from ...linalg.basics import dot, select
from ...tracing.record import Record
from .target import Approximation, Target, located

_BLOCK = 25
# Stan's warm-up in miniature: by these shares of it the chains have settled, and then have twice
# learnt their covariance, in windows that double. The rest tunes the step alone.
_SETTLED, _WINDOW_ENDS = 0.15, (0.4, 0.85)
# How many draws the earlier covariance is worth, for each variable, when a window is added to it.
_PRIOR_DRAWS = 3
# A chain starts at a draw from the fit's normal law, times the first of these that is possible.
_START_SHARES = (1.0, 0.3, -1.0, -0.3, 0.03, -0.03, 0.0)


class Plan(NamedTuple):
    draws: int
    chains: int
    warmup: int
    target_acceptance: float
    progress: bool


class Draws(NamedTuple):
    """Arrays whose first axes are the chains and the draws."""

    z: Any
    log_density: Any
    diverging: Any
    energy: Any


def require_extra(name: str) -> Any:
    return import_extra(name, "sample", "Sampling")


class _Block(Record):
    """The job of one chain for one block. `restart` begins the tuning of the step again."""

    target: Target
    approximation: Approximation
    key: Array
    acceptance: Array
    tuning: Array
    restart: Array

    def __call__(self, chain: tuple[Array, Array, Array]) -> tuple[Draws, Array]:
        import blackjax
        from blackjax.adaptation.step_size import dual_averaging_adaptation

        index, start, memory = chain

        @jax.custom_jvp
        def log_density(w: Array) -> Array:
            return self.target.value_and_grad(located(self.approximation, w))[0]

        @log_density.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            value, grad = self.target.value_and_grad(located(self.approximation, primals[0]))
            return value, dot(grad @ self.approximation.root, tangents[0])

        begin, learn, finish = dual_averaging_adaptation(self.acceptance)
        fresh = jax.tree.map(lambda v: jnp.asarray(v, start.dtype), begin(jnp.exp(memory[1])))
        tuner = select(self.restart, fresh, type(fresh)(*memory))

        def draw(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], Draws]:
            state, tuner = carry
            step = jnp.where(self.tuning, jnp.exp(tuner.log_step_size), finish(tuner))
            state, info = blackjax.nuts(log_density, step, jnp.ones_like(start)).step(key, state)
            tuner = select(self.tuning, learn(tuner, info.acceptance_rate), tuner)
            return (state, tuner), Draws(
                state.position, state.logdensity, info.is_divergent, info.energy
            )

        keys = jax.random.split(jax.random.fold_in(self.key, index), _BLOCK)
        (_, tuner), draws = lax.scan(draw, (blackjax.nuts.init(start, log_density), tuner), keys)
        return draws, jnp.stack(tuner)


@jax.jit
def _possible(target: Target, approximation: Approximation, points: Array) -> Array:
    return jnp.isfinite(
        jax.vmap(lambda w: target.value_and_grad(located(approximation, w))[0])(points)
    )


def _starts(target: Target, approximation: Approximation, chains: int, key: Array) -> np.ndarray:
    centre = approximation.centre
    draws = np.asarray(jax.random.normal(key, (chains, centre.size), centre.dtype))
    points = np.concatenate([share * draws for share in _START_SHARES])
    possible = np.asarray(_possible(target, approximation, points))
    if not possible.any():
        raise ValueError(
            "The posterior has no finite density and gradient near the fit, so no chain can start."
            " Check `fit.success`, and that the prior and the constraints leave some room."
        )
    own = possible.reshape(-1, chains)
    return points[
        np.where(
            own.any(axis=0), own.argmax(axis=0) * chains + np.arange(chains), possible.argmax()
        )
    ]


def _learnt_root(window: np.ndarray) -> np.ndarray:
    """A root of the covariance within the chains, shrunk towards the identity."""
    size = window.shape[-1]
    centred = (window - window.mean(axis=1, keepdims=True)).reshape(-1, size).astype(float)
    variances = np.mean(centred**2, axis=0)
    earlier = np.diag(np.where(variances > 0, variances, 1))
    weight = _PRIOR_DRAWS * size
    return np.linalg.cholesky((centred.T @ centred + weight * earlier) / (len(centred) + weight))


def run(target: Target, approximation: Approximation, key: Array, plan: Plan) -> Draws:
    """The draws after the warm-up, in the target's variables."""
    tuning, kept = math.ceil(plan.warmup / _BLOCK), math.ceil(plan.draws / _BLOCK)
    settled, ends = round(_SETTLED * tuning), {int(share * tuning) for share in _WINDOW_ENDS}
    keys = jax.random.split(key, tuning + kept + 1)
    w = _starts(target, approximation, plan.chains, keys[-1])
    centre, root = jax.device_get(approximation)
    # The state of the dual averaging. Its second entry is the logarithm of the step, and in d
    # dimensions of a normal law that should be about d^(−1/4).
    memory = np.full((plan.chains, 5), -math.log(w.shape[1]) / 4, w.dtype)
    indices, acceptance = (
        np.arange(plan.chains, dtype=np.uint32),
        w.dtype.type(plan.target_acceptance),
    )

    done, window, restart = [], list[np.ndarray](), tuning > 0
    with progress_bar((tuning + kept) * _BLOCK, 0, "draw", plan.progress) as advance:
        for block in range(tuning + kept):
            flags: tuple[Any, Any] = np.bool_(block < tuning), np.bool_(restart)
            job = _Block(target, Approximation(centre, root), keys[block], acceptance, *flags)
            found = map_in_parallel(job, (indices, w, memory), progress=False)
            draws, memory = jax.device_get(found)
            w, restart = draws.z[:, -1], False
            if block >= tuning:
                done.append(draws._replace(z=centre + draws.z @ root.T))
            elif block >= settled:
                window.append(draws.z)
            if block + 1 in ends and window:
                learnt = _learnt_root(np.concatenate(window, axis=1)).astype(w.dtype)
                root, w = root @ learnt, np.linalg.solve(learnt, w.T).T
                window, restart = [], True
            advance(_BLOCK)
    joined = (np.concatenate(parts, axis=1) for parts in zip(*done, strict=True))
    return Draws(*(part[:, : plan.draws] for part in joined))
