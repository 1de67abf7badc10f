"""Detection and colouring together must give the matrix that dense differentiation gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse

from jaxopt_fr.linalg.sparse.detection import detect

N = 120
RNG = np.random.default_rng(0)
X, EDGES = RNG.uniform(0.5, 1.5, N), RNG.integers(N, size=(2, 2 * N))
BAND = np.eye(N) - 2 * np.eye(N, k=3)


@jax.custom_jvp
def shifted(x):
    return lax.stop_gradient(jnp.roll(x, 1))


shifted.defjvp(lambda primals, tangents: (shifted(*primals), jnp.roll(*tangents, 1)))


def block_solves(x):
    blocks = x.reshape(-1, 6)
    matrices = blocks[:, :4].reshape(-1, 2, 2) + 3 * jnp.eye(2)
    return jnp.linalg.solve(matrices, blocks[:, 4:, None]).ravel()


QUICK = {
    "dense row and column": lambda x: jnp.r_[jnp.diff(x) * x[0], jnp.sum(x**2)],
    "both branches": lambda x: jnp.where(x > 1, jnp.roll(x, 2), jnp.maximum(x, x[::-1])),
    "graph": lambda x: jnp.zeros(N).at[EDGES[0]].add(x[EDGES[1]] ** 2),
    "custom rule": lambda x: shifted(x) * x,
}
OTHERS = {
    "captured matrix": lambda x: BAND @ jnp.sin(x),
    "sparse matrix": lambda x: sparse.BCOO.fromdense(BAND, nse=2 * N - 3) @ jnp.sin(x),
    "convolution": lambda x: jnp.convolve(x**2, jnp.array([1.0, -2, 1]), "valid"),
    "shooting": lambda x: lax.fori_loop(0, 4, lambda _, y: jnp.sin(y[::-1]) * y, x),
    "while loop": lambda x: lax.while_loop(lambda y: y[0] < 9, lambda y: y * (1 + y[::-1]), x),
    "condition": lambda x: lax.cond(x[0] > 9, jnp.sin, lambda y: y[::-1] ** 2, x),
    "checkpoint": jax.checkpoint(lambda x: jnp.diff(x) ** 2),
    "map": lambda x: lax.map(lambda y: jnp.sin(y) * y[0], x.reshape(-1, 4)).ravel(),
    "scan": lambda x: lax.scan(lambda c, y: (y**2, c * y), x[0], x, reverse=True)[1],
    "indexed loop": lambda x: lax.fori_loop(1, N, lambda k, y: y.at[k].set(x[k] * x[k - 1]), x),
    "stencil": lambda x: jax.scipy.signal.convolve(
        x.reshape(10, 12) ** 2, BAND[:3, :4], "same"
    ).ravel(),
    "overwriting": lambda x: x.at[EDGES[0]].set(x[EDGES[1]] ** 2).at[2:9:2].mul(x[:4]),
    "out of range": lambda x: x.at[3 * EDGES[0]].get(mode="fill", fill_value=0.0) ** 2,
    "tiles": lambda x: jnp.stack([jnp.tile(x, 2), jnp.repeat(x, 2), jnp.pad(x, N // 2)], 1).ravel(),
    "batched product": lambda x: jnp.einsum("bij,bkj->kbi", *x.reshape(2, -1, 3, 2)).ravel(),
    "known product": lambda x: (BAND[:12, :10] @ x.reshape(10, 12) ** 2 @ BAND[:12, :7]).ravel(),
    "short sums": lambda x: (
        jnp.cumsum(x.reshape(-1, 4), 1) * jnp.fft.fft(x.reshape(-1, 4)).real
    ).ravel(),
    "gradient": jax.grad(lambda x: jnp.sum(jnp.prod(x[EDGES], 0) ** 2) + jnp.diff(x) @ x[1:] ** 3),
    "block solves": block_solves,
    "small network": lambda x: (jnp.tanh(x.reshape(-1, 3) @ X[:15].reshape(3, 5))).ravel(),
}


def colouring_of(function):
    jaxpr = jax.make_jaxpr(lambda x, v: jax.linearize(function, x)[1](v))(X, X)
    return detect(jaxpr, [None], False)


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.exhaustive) for name in OTHERS)]
)
def test_a_few_products_give_the_whole_jacobian(name):
    function = (QUICK | OTHERS)[name]
    colouring = colouring_of(function)
    assert colouring.count + colouring.dense_rows.size <= 20

    @jax.jit
    def both(x):
        matrix = colouring.matrix(
            lambda v: jax.jvp(function, (x,), (v,))[1],
            lambda y: jax.vjp(function, x)[1](y)[0],
            x.dtype,
        )
        return matrix.to_dense(), jax.jacfwd(function)(x)

    for x in (X, 10 * X[::-1]):
        np.testing.assert_allclose(*both(x), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("function", [jnp.cumsum, lambda x: x / jnp.sum(x), jnp.sort])
def test_a_dense_jacobian_is_told_apart(function):
    assert colouring_of(function) is None
