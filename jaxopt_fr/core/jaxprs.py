"""Reading and rewriting jaxprs."""

from collections.abc import Callable, Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

# The name of the jitted call that integrates an ODE, by which programs recognise one.
INTEGRATOR = "jaxopt_fr_integrate"


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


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
            for value in eqn.params.values():
                for inner in value if isinstance(value, tuple) else (value,):
                    if is_jaxpr(inner) and id(inner) not in seen:
                        seen.add(id(inner))
                        pending.append(inner)


def is_integration(eqn: JaxprEqn) -> bool:
    """Whether this is an ODE solve wrapped in its derivative rule."""
    if eqn.primitive.name != "custom_jvp_call":
        return False
    inner = opened(eqn.params["call_jaxpr"])
    return (
        len(inner.eqns) == 1
        and inner.eqns[0].params.get("name") == INTEGRATOR
        and list(inner.outvars) == list(inner.eqns[0].outvars)
        and list(inner.invars) == list(inner.eqns[0].invars)
    )


def without_adjoints(jaxpr: Any) -> Any:
    """The same computation with bare integration loops.

    Forward mode then carries states and sensitivities in one pass, where the rule that also
    serves reverse mode needs two.
    """
    if isinstance(jaxpr, tuple) and type(jaxpr) is tuple:
        return tuple(map(without_adjoints, jaxpr))
    if not is_jaxpr(jaxpr) or not any(map(is_integration, equations(jaxpr))):
        return jaxpr
    if not isinstance(jaxpr, Jaxpr):
        return ClosedJaxpr(without_adjoints(jaxpr.jaxpr), jaxpr.consts)

    def rewrite(eqn: JaxprEqn) -> JaxprEqn:
        if is_integration(eqn):
            loop = opened(eqn.params["call_jaxpr"]).eqns[0]
            return loop.replace(invars=eqn.invars, outvars=eqn.outvars)
        return eqn.replace(params={k: without_adjoints(v) for k, v in eqn.params.items()})

    return jaxpr.replace(eqns=[rewrite(eqn) for eqn in jaxpr.eqns])
