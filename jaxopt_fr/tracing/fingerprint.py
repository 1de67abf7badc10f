"""A hashable key that is equal for two jaxprs only if they have the same values and derivatives.

A custom derivative rule is opaque Python, so it enters the key as the derivative that it traces
to, with the values that it closes over.
"""

import hashlib
import weakref
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from .identity import Behaviour, Identity, hashable
from .jaxprs import equations, host_function, is_jaxpr, is_jit, opened
from .modes import trace_forward, trace_reverse

_RULE_PRIMITIVES = ("custom_jvp_call", "custom_vjp_call")
# A rule may call functions that have rules. Solvers take two derivatives, so two levels count.
_ORDERS = 2
# The derivative of a whole loop is long, and the rules in it have mostly been met in the loop.
_MAX_SECOND_ORDER_EQUATIONS = 200
# A library's solver holds scores of rules. One trace of the whole call then costs less.
_MAX_SEPARATE_RULES = 8
_PACKAGE = str(Path(__file__).parents[1])
# The rules of JAX's mathematical functions close over nothing.
_FIXED_RULES = tuple(
    str(Path(jax.__file__).parent / "_src" / part)
    for part in ("nn", "numpy", "lax/other.py", "scipy/special.py")
)
_KNOWN: list[weakref.WeakKeyDictionary[Any, Hashable]] = [
    weakref.WeakKeyDictionary() for _ in range(_ORDERS + 1)
]
_RULES: weakref.WeakKeyDictionary[Any, list[str]] = weakref.WeakKeyDictionary()
_WHOLE: weakref.WeakKeyDictionary[Any, Hashable] = weakref.WeakKeyDictionary()


def fingerprint(jaxpr: Any, orders: int = _ORDERS) -> Hashable:
    """The key, which covers the rules of this many derivatives."""
    inner = opened(jaxpr)
    numbers: dict[Any, int] = {var: i for i, var in enumerate([*inner.constvars, *inner.invars])}

    def atom(var: Any) -> Hashable:
        if isinstance(var, Literal):
            aval: Any = var.aval
            return aval.dtype, _value_key(np.asarray(var.val), 0)
        return numbers[var]

    key: list[Hashable] = [tuple(_type_key(var.aval) for var in numbers)]
    key.append(_value_key(tuple(getattr(jaxpr, "consts", ())), 0))
    for eqn in inner.eqns:
        key.append((eqn.primitive, tuple(map(atom, eqn.invars)), parameters_key(eqn, orders)))
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    return (*key, tuple(map(atom, inner.outvars)))


def _type_key(aval: Any) -> Hashable:
    return aval.update(weak_type=False) if getattr(aval, "weak_type", False) else aval


def parameters_key(eqn: JaxprEqn, orders: int = _ORDERS) -> Hashable:
    if eqn.primitive.name in _RULE_PRIMITIVES:
        body = eqn.params["call_jaxpr"]
        # Under a rule, the rules of the body count through the rule's own calls, if at all.
        return _value_key(body, 0), _rule_key(eqn, orders)
    if is_jit(eqn) and (key := _call_key(eqn, orders)) is not None:
        return key
    params = eqn.params
    if (host := host_function(eqn)) is not None:
        params = params | {"callback": (Behaviour(host), getattr(params["callback"], "in_tree", 0))}
    return tuple((name, _value_key(value, orders)) for name, value in params.items())


def _call_key(eqn: JaxprEqn, orders: int) -> Hashable | None:
    """The key of a `jit` whose rules are not taken one by one, or else None."""
    body = eqn.params["jaxpr"]
    if body not in _RULES:
        # What lies under one of our calls is in the key of that call.
        inner = equations(body, skip=lambda e: not is_ours(eqn) and is_ours(e))
        _RULES[body] = [e.primitive.name for e in inner if e.primitive.name in _RULE_PRIMITIVES]
    if _RULES[body] and is_ours(eqn):
        # Our own calls are cached on these same keys, so equal ones hold the same jaxpr.
        return Identity(body)
    if orders == 0 or len(_RULES[body]) <= _MAX_SEPARATE_RULES:
        return None
    if body not in _WHOLE:
        reverse = "custom_vjp_call" in _RULES[body]
        _WHOLE[body] = _derivative_key(eqn, _floating(eqn), 1, reverse) or object()
    return _value_key(body, 0), _WHOLE[body]


def is_ours(eqn: JaxprEqn) -> bool:
    return is_jit(eqn) and _source(opened(eqn.params["jaxpr"])).startswith(_PACKAGE)


def _source(holder: Any) -> str:
    """The file and line of the Python function behind a jaxpr or a rule."""
    information = getattr(holder, "debug_info", None)
    return (getattr(information, "func_src_info", None) or "").partition(" at ")[2]


def _rule_key(eqn: JaxprEqn, orders: int) -> Hashable:
    source = _source(eqn.params.get("jvp_jaxpr_fun"))
    if orders == 0 or source.startswith(_FIXED_RULES):
        return source
    floating, reverse = _floating(eqn), eqn.primitive.name == "custom_vjp_call"
    if (key := _derivative_key(eqn, floating, orders, reverse)) is not None:
        return key
    if len(floating) > _MAX_SEPARATE_RULES:
        return object()  # Equal to nothing: it is better to compile again than to be stale.
    # A rule may refuse some of its arguments, and still serve the others.
    return tuple(_derivative_key(eqn, [i], orders, reverse) for i in floating)


def _floating(eqn: JaxprEqn) -> list[int]:
    """The places of the arguments that a derivative can be taken in."""
    avals: list[Any] = [var.aval for var in eqn.invars]
    places = range(eqn.params.get("num_consts", 0), len(avals))
    return [i for i in places if jnp.issubdtype(getattr(avals[i], "dtype", bool), jnp.inexact)]


def _derivative_key(
    eqn: JaxprEqn, moving: Sequence[int], orders: int, reverse: bool
) -> Hashable | None:
    def call(held: list[Any], moved: list[Any]) -> list[Any]:
        args = (dict(enumerate(held)) | dict(zip(moving, moved, strict=True))).values()
        outputs = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
        return [out for out in outputs if jnp.issubdtype(jax.typeof(out).dtype, jnp.inexact)]

    avals = [var.aval for var in eqn.invars]
    mode = trace_reverse if reverse else trace_forward
    derivative = mode(call, avals, [avals[i] for i in moving])
    if derivative is None:
        return None
    is_short = all(i < _MAX_SECOND_ORDER_EQUATIONS for i, _ in enumerate(equations(derivative)))
    return fingerprint(derivative, orders - 1 if is_short else 0)


def _value_key(value: Any, orders: int) -> Hashable:
    if is_jaxpr(value):
        if value not in _KNOWN[orders]:
            _KNOWN[orders][value] = fingerprint(value, orders)
        return _KNOWN[orders][value]
    if isinstance(value, tuple | list):
        return tuple(_value_key(part, orders) for part in value)
    if isinstance(value, jax.core.Tracer):
        return Identity(value)
    if hasattr(value, "__array__") and not isinstance(value, type):
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.blake2b(array.tobytes(), digest_size=16).digest()
    return hashable(value)
