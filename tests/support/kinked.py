"""Generated problems whose minimum is known, and lies where some kinks or edges of NaN meet."""

import jax.numpy as jnp
import numpy as np

import jaxopt_fr as jo

from .families import Frame, draw_frame

# The weights of a sum of absolute values, of a maximum, and of a slope that ends at an edge.
SHAPES = {"smooth": (0, 0, 0), "sum": (1, 0, 0), "maximum": (0, 1, 0), "edge": (0, 0, 1)}


def cost(x, frame, solution, rotation, weights, tilts, active):
    d = rotation @ (frame.plain(x) - solution)
    terms = [
        jnp.sum(active * (jnp.abs(d) + tilts * d)),
        jnp.max(jnp.r_[jnp.where(active, d / (1.2 + tilts), -jnp.inf), -jnp.sum(active * d)]),
        jnp.sum(active * d * (1.2 + tilts)),
    ]
    value = jnp.sum(jnp.sqrt(1 + d**2) + d**4 / 4) + weights @ jnp.stack(terms)
    return frame.factor * jnp.where((weights[2] > 0) & jnp.any(active & (d < 0)), jnp.nan, value)


def solve(solver, shape, n, seed, *, any_frame=False):
    """Whether it claims success, and its error as a multiple of what is allowed."""
    rng = np.random.default_rng(seed)
    plain = Frame(np.zeros(n), np.ones(n), np.eye(n), np.array(1.0))
    frame = draw_frame(rng, n) if any_frame else plain
    solution, rotation = rng.uniform(-2, 2, n), np.linalg.qr(rng.normal(size=(n, n)))[0]
    start, active = solution + rng.uniform(0.2, 1, n) @ rotation, np.arange(n) <= seed % n
    data = solution, rotation, np.array(SHAPES[shape], float), rng.uniform(-0.9, 0.9, n), active
    found = jo.minimize(cost, frame.seen(start), (frame, *data), solver=solver)
    error = np.max(np.abs(frame.plain(np.asarray(found.x)) - solution))
    # Along a kink f is quadratic, so a grain across it hides its square root.
    return bool(found.success), error / (1e-5 + frame.grain**0.5)
