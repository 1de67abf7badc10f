"""Find out why an integration inside a model failed."""

import jax
import jax.numpy as jnp
import numpy as np

from ..core.result import Result
from ..core.status import Status
from ..inputs.trees import Layout
from ..tracing.calls import results_of
from ..tracing.program import Traced
from ..tracing.record import is_concrete
from .legs import solve_legs
from .solution import Solution


def with_failure_explained(result: Result, model: Traced, layout: Layout) -> Result:
    """The result, with the status and time of the first integration that fails in the model at x.

    A model only returns its states, so this runs it again. That needs concrete values.
    """
    if not (result.integrates and is_concrete(result, model) and result.status.ndim == 0):
        return result
    if int(result.status) != Status.NON_FINITE or result.integration is None:
        return result
    arguments = [*model.constants, layout.flatten(result.x)]
    for outputs in results_of(getattr(solve_legs, "__name__", ""), model.program.jaxpr, arguments):
        found = Solution(*jax.device_get(outputs))
        statuses, times = map(np.ravel, np.broadcast_arrays(found.status, found.t_end))
        # A terminal event is only a failure if it leaves outputs undefined.
        undefined = np.isnan(found.ys).any()
        for status, time in zip(statuses, times, strict=True):
            if undefined and status != Status.CONVERGED:
                ending = jnp.array([status, time], result.integration.dtype)
                return result.replace(integration=ending)
    return result
