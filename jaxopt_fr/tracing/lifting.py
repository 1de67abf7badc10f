"""Turn the floats written in a program into inputs, so that new values reuse its compiled code."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from .jaxprs import call_of, is_jit, opened

# Each lifted number is one more argument to dispatch, so a long unrolled program keeps its own.
_MAX_LIFTED_NUMBERS = 64

# Gives equations that read new variables, and the value of each of those.
Lift = Callable[[Sequence[JaxprEqn]], tuple[list[JaxprEqn], dict[Var, Any]]]


def lifted(closed: Any) -> tuple[Any, list[Any]]:
    """A jaxpr whose first inputs are the captured values and floats of this one, and those."""
    jaxpr = opened(closed)
    eqns, numbers = _lift(jaxpr.eqns)
    if len(numbers) > _MAX_LIFTED_NUMBERS:
        eqns, numbers = _lift(jaxpr.eqns, nested=False)
    if len(numbers) > _MAX_LIFTED_NUMBERS:
        eqns, numbers = list(jaxpr.eqns), {}
    inputs = [*jaxpr.constvars, *numbers, *jaxpr.invars]
    information = jaxpr.debug_info.with_unknown_names()
    body = Jaxpr([], inputs, jaxpr.outvars, eqns, jaxpr.effects, information)
    return ClosedJaxpr(body, []), [*closed.consts, *numbers.values()]


def _lift(eqns: Sequence[JaxprEqn], nested: bool = True) -> tuple[list[JaxprEqn], dict[Var, Any]]:
    """The equations with a new variable for each float, and the value of each of those."""
    numbers: dict[Var, Any] = {}

    def variable(aval: Any, value: Any) -> Var:
        numbers[var := Var(aval)] = value
        return var

    def operand(eqn: JaxprEqn, i: int, atom: Any) -> Any:
        # A known exponent compiles to products or roots, and an unknown one does not.
        if not isinstance(atom, Literal) or (eqn.primitive.name, i) == ("pow", 1):
            return atom
        aval: Any = atom.aval
        is_float = getattr(aval.dtype, "kind", "") == "f"
        return variable(aval, np.asarray(atom.val, aval.dtype)) if is_float else atom

    changed = []
    for eqn in eqns:
        operands = [operand(eqn, i, atom) for i, atom in enumerate(eqn.invars)]
        if any(a is not b for a, b in zip(operands, eqn.invars, strict=True)):
            eqn = eqn.replace(invars=operands)
        changed.append(threaded(eqn, _lift, numbers) if nested and not is_jit(eqn) else eqn)
    return changed, numbers


def threaded(eqn: JaxprEqn, lift: Lift, numbers: dict[Var, Any]) -> JaxprEqn:
    """A loop, branch or call that takes what is lifted out of it, which joins `numbers`."""

    def operands(found: dict[Var, Any]) -> list[Var]:
        outer = {Var(var.aval): value for var, value in found.items()}
        numbers.update(outer)
        return list(outer)

    if eqn.effects:
        return eqn
    if is_jit(eqn):
        body, found = lift_body(eqn.params["jaxpr"], lift)
        inputs = [*operands(found), *eqn.invars]
        return call_of(jaxpr_as_fun(body), inputs, eqn.outvars) if found else eqn
    if eqn.primitive.name not in _THREADERS:
        return eqn
    params, places, inner = _THREADERS[eqn.primitive.name](eqn.params, lift)
    inputs = list(eqn.invars)
    for at, found in zip(places, inner, strict=True):
        inputs[at:at] = operands(found)
    return eqn.replace(invars=inputs, params=params) if any(inner) else eqn


def _with_first_inputs(body: Any, eqns: list[JaxprEqn], first: Sequence[Var]) -> Any:
    inner = opened(body)
    information = inner.debug_info.with_unknown_names()
    inputs = [*first, *inner.invars]
    changed = Jaxpr(inner.constvars, inputs, inner.outvars, eqns, inner.effects, information)
    return ClosedJaxpr(changed, body.consts)


def lift_body(body: Any, lift: Lift) -> tuple[Any, dict[Var, Any]]:
    eqns, numbers = lift(opened(body).eqns)
    return (_with_first_inputs(body, eqns, list(numbers)) if numbers else body), numbers


# Each of these returns the new parameters, where to insert operands (last place first), and which.
_Threaded = tuple[dict[str, Any], list[int], list[dict[Var, Any]]]


def _through_while(params: dict[str, Any], lift: Lift) -> _Threaded:
    test, tested = lift_body(params["cond_jaxpr"], lift)
    body, used = lift_body(params["body_jaxpr"], lift)
    counts = params["cond_nconsts"] + len(tested), params["body_nconsts"] + len(used)
    changes = {
        "cond_jaxpr": test,
        "body_jaxpr": body,
        "cond_nconsts": counts[0],
        "body_nconsts": counts[1],
    }
    return params | changes, [params["cond_nconsts"], 0], [used, tested]


def _through_cond(params: dict[str, Any], lift: Lift) -> _Threaded:
    parts = [lift(opened(branch).eqns) for branch in params["branches"]]
    numbers = {var: value for _, found in parts for var, value in found.items()}
    branches = tuple(
        _with_first_inputs(branch, eqns, [v if v in own else Var(v.aval) for v in numbers])
        for branch, (eqns, own) in zip(params["branches"], parts, strict=True)
    )
    return params | {"branches": branches}, [1], [numbers]


def _through_scan(params: dict[str, Any], lift: Lift) -> _Threaded:
    body, numbers = lift_body(params["jaxpr"], lift)
    if "num_consts" in params and "linear" not in params:
        changes = {"num_consts": params["num_consts"] + len(numbers)}
    elif numbers and hasattr(params.get("ft_in"), "unpack"):
        constants, carried, scanned = (len(list(group)) for group in params["ft_in"].unpack())
        changes = {"ft_in": _scan_inputs(constants + len(numbers), carried, scanned)}
    else:
        return params, [], []
    return params | changes | {"jaxpr": body}, [0], [numbers]


@functools.cache
def _scan_inputs(constants: int, carried: int, scanned: int) -> Any:
    """JAX 0.12's private record of the inputs of a scan, taken from a scan that has as many."""

    def model(fixed: list[Any], carry: list[Any], rows: list[Any]) -> Any:
        def step(state: list[Any], row: list[Any]) -> Any:
            total = sum([*fixed, *state, *row])
            return [total + s for s in state], total

        return lax.scan(step, carry, rows, length=2)

    number, column = (jax.ShapeDtypeStruct(shape, "float32") for shape in ((), (2,)))
    with jax.disable_jit(False):
        traced = jax.make_jaxpr(model)([number] * constants, [number] * carried, [column] * scanned)
    return opened(traced).eqns[-1].params["ft_in"]


_THREADERS = {"while": _through_while, "cond": _through_cond, "scan": _through_scan}
