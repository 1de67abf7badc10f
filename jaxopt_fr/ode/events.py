"""What happens when a condition on the trajectory crosses zero."""

from collections.abc import Callable

from jax import Array

from ..aliases import PyTree, Scalar
from ..inputs.functions import require_callable
from ..tracing.record import Record, static


class Event(Record):
    """An event of `solve_ode`, which fires where `condition(t, y, *args)` crosses zero.

    Use it to change the state or to stop. A mere switch in the right-hand side needs no event.
    Derivatives account for the moving time of the event.

    A condition that starts at zero does not fire there. Events that cross together all fire, in
    the order of their list and after any break at that time. A jump that carries another event's
    condition across zero fires that event too, but none fires twice in one instant. Events that
    pile up, as a ball's bounces do, end the solve with `Status.ENDLESS_EVENTS`.

    Attributes:
        condition: A function that returns one number.
        jump: `jump(t, y, *args)` returns the new state. An output at that time sees it.
        direction: 1 to fire only on the way up, −1 only on the way down, and 0 for both.
        terminal: Whether the solve stops there, with `Status.STOPPED`. Later outputs are NaN.
        armed: Whether it fires at `t0` if its condition is already past zero in its `direction`.
            This one may be a traced boolean.
    """

    condition: Callable[..., Scalar] = static()
    jump: Callable[..., PyTree] | None = static(default=None)
    direction: int = static(default=0)
    terminal: bool = static(default=False)
    armed: bool | Array = False

    def __post_init__(self) -> None:
        require_callable(self.condition, "condition")
        if self.jump is not None:
            require_callable(self.jump, "jump")
        if self.direction not in (-1, 0, 1):
            raise ValueError(
                f"Event: `direction` must be 1 (up), -1 (down) or 0 (both), not {self.direction!r}."
            )
        if self.direction == 0 and self.armed is not False:
            raise ValueError("Event: `armed` needs a `direction` of 1 or -1, to say what is past.")
