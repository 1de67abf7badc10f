"""Compile the review of doubtful stops only for a call that needs one.

The review takes longer to compile than a small solve does, and most solves never use it. A plain
call can look at its result, so it first runs without. A traced call cannot, and always has it.
"""

from collections.abc import Callable

import numpy as np

from ..aliases import PyTree
from ..core.loop import Limits, TentativeLimits
from ..core.result import Result
from ..core.status import Status
from ..tracing.record import is_plain_call


def with_review_on_demand(solve: Callable[..., Result], limits: Limits, inputs: PyTree) -> Result:
    """`solve(limits)`, where `inputs` is all else that it depends on. The result may be a batch.

    A second try is `solve(limits, first)`, and need only redo the members that are `RUNNING`.
    """
    # A callback would see the first iterations twice.
    if limits.callback is None and is_plain_call(inputs, limits):
        found = solve(TentativeLimits(**vars(limits)))
        if not np.any(np.asarray(found.status) == Status.RUNNING):
            return found
        return solve(limits, found)
    return solve(limits)
