"""Reading and rewriting jaxprs."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun

_JAXPRS = Jaxpr, ClosedJaxpr


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, _JAXPRS)


def opened(jaxpr: Any) -> Jaxpr:
    """The jaxpr itself. JAX 0.10 wraps it with its constants, and later versions do not."""
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def equations(
    jaxpr: Any, skip: Callable[[JaxprEqn], bool] = lambda eqn: False
) -> Iterator[JaxprEqn]:
    """Every equation at any depth, leaving out whole those that `skip` picks."""
    seen, pending = set(), [jaxpr]
    while pending:
        for eqn in opened(pending.pop()).eqns:
            if skip(eqn):
                continue
            yield eqn
            for inner in inner_jaxprs(eqn):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    pending.append(inner)


def inner_jaxprs(eqn: JaxprEqn) -> list[Any]:
    return [
        value
        for param in eqn.params.values()
        for value in (param if isinstance(param, tuple) else (param,))
        if isinstance(value, _JAXPRS)
    ]


def is_jit(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in ("jit", "pjit")


def host_function(eqn: JaxprEqn) -> Any:
    """The Python function that a callback calls, or None for any other equation."""
    if not eqn.primitive.name.endswith("_callback"):
        return None
    callback = eqn.params.get("callback")
    return getattr(callback, "callback_func", callback)


def call_of(
    function: Callable[..., Any], operands: Sequence[Any], results: Sequence[Any]
) -> JaxprEqn:
    """An equation that computes these variables from those by a function."""
    with jax.disable_jit(False):
        traced = jax.make_jaxpr(jax.jit(function))(*(atom.aval for atom in operands))
    (call,) = opened(traced).eqns
    return call.replace(invars=list(operands), outvars=list(results))


def scan_sizes(eqn: JaxprEqn) -> tuple[int, int] | None:
    """How many of a scan's operands are constants and how many are carried, if that is plain."""
    body = opened(eqn.params["jaxpr"])
    if (len(body.invars), len(body.outvars)) != (len(eqn.invars), len(eqn.outvars)):
        return None

    # What the loop does not slice or stack keeps its rank.
    def unsliced(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    carried = unsliced(eqn.outvars, body.outvars)
    return unsliced(eqn.invars, body.invars) - carried, carried


def as_function(eqn: JaxprEqn) -> Callable[..., list[Any]]:
    """The function that one equation applies to its inputs."""
    inputs, outputs = ([Var(atom.aval) for atom in atoms] for atoms in (eqn.invars, eqn.outvars))
    alone = eqn.replace(invars=[*inputs], outvars=outputs)
    return jaxpr_as_fun(
        ClosedJaxpr(Jaxpr([], inputs, outputs, [alone], eqn.effects, _anonymous()), [])
    )


@functools.cache
def _anonymous() -> Any:
    return opened(jax.make_jaxpr(lambda: None)()).debug_info.with_unknown_names()


def as_call(function: Callable[..., Any], eqn: JaxprEqn) -> JaxprEqn:
    """An equation that computes the outputs of `eqn` from its inputs by a function."""
    return call_of(function, eqn.invars, eqn.outvars)


def with_equations(jaxpr: Any, eqns: list[JaxprEqn], outputs: Sequence[Any] | None = None) -> Any:
    """The jaxpr with another body."""
    inner = opened(jaxpr)
    changed = inner.replace(eqns=eqns, outvars=inner.outvars if outputs is None else outputs)
    return changed if inner is jaxpr else ClosedJaxpr(changed, jaxpr.consts)


def with_inner(eqn: JaxprEqn, rewrite: Callable[[Any], Any]) -> JaxprEqn:
    """The equation with each jaxpr that it holds rewritten, or itself if none of them changes."""

    def visit(value: Any) -> Any:
        if not isinstance(value, tuple):
            return rewrite(value) if is_jaxpr(value) else value
        parts = tuple(map(visit, value))
        same = all(map(operator.is_, parts, value))
        return value if same else getattr(value, "_make", tuple)(parts)

    params = {name: visit(value) for name, value in eqn.params.items()}
    same = all(map(operator.is_, params.values(), eqn.params.values()))
    return eqn if same else eqn.replace(params=params)


def rewritten(jaxpr: Any, substitute: Callable[[JaxprEqn], JaxprEqn | None]) -> Any:
    """The jaxpr with equations replaced at any depth. Unchanged parts keep their identity."""
    done: dict[int, Any] = {}

    def visit(value: Any) -> Any:
        if id(value) not in done:
            before = opened(value).eqns
            eqns = [substitute(eqn) or with_inner(eqn, visit) for eqn in before]
            same = all(map(operator.is_, eqns, before))
            done[id(value)] = value if same else with_equations(value, eqns)
        return done[id(value)]

    return visit(jaxpr)
