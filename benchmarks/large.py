"""L-BFGS on a million variables, with 10 pairs, until the gradient's norm is below 1e-4."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_fr as jo

from .timing import isolated, measure_cpu, peak_megabytes, scratch_bytes, table

SIZE, PAIRS, TOLERANCE = 1_000_000, 10, 1e-4


def objective(x):
    """A chain of springs in uneven, stiffening wells."""
    place = jnp.arange(SIZE) / SIZE
    offset = x - place
    return jnp.sum((0.2 + 5 * place) * offset**2 + offset**4) + 5 * jnp.sum(jnp.diff(x) ** 2)


def _ours(x0):
    return jo.minimize(
        objective, x0, solver=jo.solvers.LBFGS(memory=PAIRS), tol=jo.stopping.Gradient(TOLERANCE)
    ).x


def _optax(x0):
    import optax

    optimizer, evaluate = optax.lbfgs(memory_size=PAIRS), optax.value_and_grad_from_state(objective)

    def step(carry):
        x, state = carry
        value, grad = evaluate(x, state=state)
        update, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=objective)
        return x + update, state

    def unfinished(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < 1000) & (jnp.linalg.norm(grad) >= TOLERANCE))

    return jax.lax.while_loop(unfinished, step, (x0, optimizer.init(x0)))[0]


def _jaxopt(x0):
    import jaxopt

    return jaxopt.LBFGS(objective, history_size=PAIRS, tol=TOLERANCE, maxiter=1000).run(x0).params


def _scipy(x0, both=jax.jit(jax.value_and_grad(objective))):
    import scipy.optimize

    last = {}

    def evaluate(x):
        value, last["grad"] = jax.device_get(both(x))
        return value, last["grad"]

    def stop(x):
        if np.linalg.norm(last["grad"]) < TOLERANCE:
            raise StopIteration

    options = {"maxcor": PAIRS, "ftol": 0, "gtol": 0}
    return scipy.optimize.minimize(
        evaluate, np.asarray(x0), jac=True, method="L-BFGS-B", callback=stop, options=options
    ).x


SOLVERS = {
    "jaxopt_fr": jax.jit(_ours),
    "optax": jax.jit(_optax),
    "JAXopt": jax.jit(_jaxopt),
    "SciPy": _scipy,
}


def run_one(name):
    x0, solve = jnp.asarray(np.random.default_rng(0).normal(size=SIZE)), SOLVERS[name]
    _, warm, x = measure_cpu(lambda: solve(x0), repeats=3)
    scratch = (
        ""
        if name == "SciPy"
        else f"{scratch_bytes(solve.lower(x0).compile()) / (16 * PAIRS * SIZE):.2f}"
    )
    return (
        warm,
        f"{jnp.linalg.norm(jax.grad(objective)(x)):.0e}",
        scratch,
        f"{peak_megabytes():.0f}",
    )


def main():
    found = {name: isolated(__name__, "run_one", name) for name in SOLVERS}
    rows = [
        [name, r]
        if isinstance(r, str)
        else [name, f"{r[0]:.2f}", f"{r[0] / found['jaxopt_fr'][0]:.1f}", *r[1:]]
        for name, r in found.items()
    ]
    table(
        "L-BFGS, a million variables",
        [
            "solver",
            "warm CPU s",
            "over ours",
            "gradient",
            "working memory over the stored vectors",
            "peak MB",
        ],
        rows,
    )
