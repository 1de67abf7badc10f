"""Find out which modes of differentiation a function allows, and use those."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from .jaxprs import equations
from .kernel import SAFE_PRIMITIVES

# Primitives that are known to have every derivative, in both modes. Any other is put to the test.
_SMOOTH = SAFE_PRIMITIVES - {"while", "custom_vjp_call"} | {
    "cholesky", "complex", "conj", "conv_general_dilated", "cumlogsumexp", "eigh", "fft", "imag",
    "log2", "lu", "polygamma", "pvary", "qr", "real", "reshard",
    "reduce_window_sum", "sort", "svd", "top_k",
    "triangular_solve",
}  # fmt: skip


class Modes(NamedTuple):
    """The derivatives that a model offers. `second` says that it can be differentiated twice."""

    forward: bool = True
    reverse: bool = True
    second: bool = True

    @property
    def first(self) -> bool:
        return self.forward or self.reverse


def is_smooth(eqn: JaxprEqn) -> bool:
    """Whether it surely has all derivatives, or needs none because it sees or makes no float."""
    name = eqn.primitive.name
    if name in _SMOOTH or name.startswith("debug"):
        return True
    if name == "while" or name.endswith("callback"):
        return False
    sides: list[list[Any]] = [[v.aval for v in side] for side in (eqn.invars, eqn.outvars)]
    return not all(
        any(jnp.issubdtype(getattr(aval, "dtype", bool), jnp.inexact) for aval in side)
        for side in sides
    )


def try_trace(function: Callable[..., Any], *args: Any) -> Any:
    """The jaxpr of a derivative, or None if JAX cannot take it."""
    try:
        jaxpr = jax.make_jaxpr(function)(*args)
    except Exception:  # Each library refuses a mode with an exception of its own.
        return None
    # Forward mode through a custom_vjp traces, and only fails when it is compiled.
    return None if any(eqn.primitive.name == "custom_lin" for eqn in equations(jaxpr)) else jaxpr


def trace_forward(function: Callable[..., Any], rest: Any, x: Any) -> Any:
    """Try forward mode in x on `function(rest, x)`."""
    return try_trace(lambda r, v: jax.jvp(lambda u: function(r, u), (v,), (v,)), rest, x)


def trace_reverse(function: Callable[..., Any], rest: Any, x: Any) -> Any:
    """Try reverse mode in x on `function(rest, x)`."""

    def reverse(r: Any, v: Any) -> Any:
        out, pullback = jax.vjp(lambda u: function(r, u), v)
        return pullback(out)

    return try_trace(reverse, rest, x)


def probe(function: Callable[[Any, Array], Any], rest: Any, x: Any) -> Modes:
    """The modes in x of `function(rest, x)`, which returns floating arrays."""
    forward = trace_forward(function, rest, x) is not None
    reverse = trace_reverse(function, rest, x) is not None

    def slope(r: Any, v: Array) -> Array:
        def total(u: Array) -> Array:
            return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(function(r, u)))  # type: ignore[return-value]

        return jax.jvp(total, (v,), (v,))[1] if forward else jax.grad(total)(v)

    second = (forward or reverse) and (
        trace_forward(slope, rest, x) is not None or trace_reverse(slope, rest, x) is not None
    )
    return Modes(forward, reverse, second)


def jacobian_columns(
    function: Callable[[Array], Array], x: Array, forward: bool = True
) -> tuple[Array, Array]:
    """The value and the transposed Jacobian, from one pass."""
    if forward:
        basis = jnp.eye(x.size, dtype=x.dtype)
        return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(basis)
    value, pullback = jax.vjp(function, x)
    return value, jax.vmap(pullback, out_axes=1)(jnp.eye(value.size, dtype=value.dtype))[0]


def deferred_gradient(
    function: Callable[[Array], Array], x: Array, reverse: bool, differenced: bool
) -> tuple[Array, Callable[[], Array]]:
    """The value, and a function that does the rest of the work of the gradient when it is called.

    That is the backward pass, unless the forward one would already ask the host for derivatives.
    """

    def host_calls(f: Callable[[Array], Any]) -> int:
        return sum(e.primitive.name.endswith("callback") for e in equations(jax.make_jaxpr(f)(x)))

    if not reverse:
        return function(x), lambda: jacobian_columns(function, x)[1]
    if differenced or host_calls(lambda v: jax.vjp(function, v)[0]) > host_calls(function):
        return function(x), lambda: jax.grad(function)(x)
    value, pullback = jax.vjp(function, x)
    return value, lambda: pullback(jnp.ones_like(value))[0]
