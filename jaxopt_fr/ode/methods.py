"""One step of each explicit method, and what every method's step returns."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..aliases import Scalar
from ..inputs.options import require_positive
from ..linalg.basics import diagonal, put
from ..tracing.modes import jacobian_columns
from ..tracing.record import Record
from .tableaus import TSIT_ERROR, TSIT_NODES, TSIT_QUARTIC, TSIT_ROWS

Field = Callable[[Array, Array], Array]


class Step(NamedTuple):
    """The new state and the slope there, the way to them, and estimates of the error, one a row.

    `shape` fixes the quartic that interpolates the step: its whole change, its slopes at the two
    ends, and its term of degree 4 in the fraction of the step. `damp` turns the size and a sample
    of the slope's error into the error that it causes in the step, if that is not h times it.
    """

    y: Array
    slope: Array
    shape: tuple[Array, ...]
    error: Array | None = None
    damp: Callable[[Array, Array], Array] | None = None


class Method(Record):
    """The base of the methods. An adaptive one has an error estimate of order `error_order`."""

    error_order: ClassVar[int] = 0
    is_explicit: ClassVar[bool] = True
    locates_switches: ClassVar[bool] = True

    def step(self, f: Field, t: Array, y: Array, slope: Array, h: Array) -> Step:
        """Advance by h from (t, y), where `slope` is f(t, y)."""
        raise TypeError(f"{type(self).__name__} must define step(f, t, y, slope, h).")


class FixedStep(Method):
    """A method whose steps are `dt`, or a little less so as to land on each output time."""

    dt: Scalar

    def __post_init__(self) -> None:
        require_positive(self, "dt")

    def advance(self, f: Field, t: Array, y: Array, slope: Array, h: Array) -> Array:
        raise TypeError(f"{type(self).__name__} must define advance(f, t, y, slope, h).")

    def step(self, f: Field, t: Array, y: Array, slope: Array, h: Array) -> Step:
        end = self.advance(f, t, y, slope, h)
        last = f(t + h, end)
        return Step(end, last, (end - y, slope, last, jnp.zeros_like(y)))


class Euler(FixedStep):
    """The explicit Euler scheme with step `dt`. Order 1: use it to match a discrete model.

    It keeps to its grid, and so does not locate switches.
    """

    locates_switches = False

    def advance(self, f: Field, t: Array, y: Array, slope: Array, h: Array) -> Array:
        return y + h * slope


class SemiImplicitEuler(FixedStep):
    """Euler's scheme with step `dt`, implicit in each state's own rate. Order 1.

    Where yᵢ′ = yᵢ·gᵢ and gᵢ does not depend on yᵢ, it gives yᵢ / (1 − dt·gᵢ), so decaying
    populations stay positive. It keeps to its grid, and so does not locate switches.
    """

    locates_switches = False

    def advance(self, f: Field, t: Array, y: Array, slope: Array, h: Array) -> Array:
        rates = diagonal(jacobian_columns(lambda v: f(t, v), y)[1])
        return y + h * slope / (1 - h * rates)


class CentredEuler(FixedStep):
    """The centred scheme for q″ = a(t, q), with step `dt`, also called Verlet's.

    The state holds the positions and then as many velocities. It has order 2 if the acceleration
    does not depend on the velocity. Use it for oscillators, whose energy does not drift under it.
    """

    def advance(self, f: Field, t: Array, y: Array, slope: Array, h: Array) -> Array:
        if y.size % 2:
            raise ValueError(
                f"CentredEuler needs `y0` to hold positions and as many velocities, but it has"
                f" {y.size} entries. Use jo.ode.RK4(dt) for other systems."
            )
        velocity = jnp.arange(y.size) >= y.size // 2
        y = y + jnp.where(velocity, h / 2 * slope, 0)
        y = y + jnp.where(velocity, 0, h * f(t + h / 2, y))
        return y + jnp.where(velocity, h / 2 * f(t + h, y), 0)


class RK4(FixedStep):
    """The classical Runge–Kutta method of order 4, with step `dt`.

    Use it when you know a good step and want a solution that is exactly smooth in its parameters.
    """

    def advance(self, f: Field, t: Array, y: Array, slope: Array, h: Array) -> Array:
        second = f(t + h / 2, y + h / 2 * slope)
        third = f(t + h / 2, y + h / 2 * second)
        fourth = f(t + h, y + h * third)
        return y + h / 6 * (slope + 2 * (second + third) + fourth)


def _combine(weights: Sequence[float], stages: Sequence[Array]) -> Array:
    terms = [weight * stage for weight, stage in zip(weights, stages, strict=True)]
    return sum(terms[1:], terms[0])


class Tsit5(Method):
    """Tsitouras's adaptive Runge–Kutta pair of orders 5 and 4 (2011), for non-stiff systems.

    The default method starts with it. Naming it saves compiling the stiff method as well. It has no
    options; `solve_ode` takes the tolerances.
    """

    error_order = 5

    def step(self, f: Field, t: Array, y: Array, slope: Array, h: Array) -> Step:
        stages = [slope]
        for node, row in zip(TSIT_NODES, TSIT_ROWS, strict=True):
            change = h * _combine(row, stages)
            stages.append(f(t + node * h, y + change))
        shape = change, slope, stages[-1], h * _combine(TSIT_QUARTIC, stages)
        return Step(y + change, stages[-1], shape, h * _combine(TSIT_ERROR, stages)[None])


class LoopedTsit5(Tsit5):
    """The same pair with its stages in a loop, so that a long right-hand side is compiled once."""

    def step(self, f: Field, t: Array, y: Array, slope: Array, h: Array) -> Step:
        size = len(TSIT_ERROR)
        rows = np.array([[*row, *[0.0] * (size - len(row))] for row in TSIT_ROWS], y.dtype)

        def stage(stages: Array, row: Any) -> Array:
            index, node, weights = row
            return put(stages, index, f(t + node * h, y + h * mix(weights, stages)))

        table = np.arange(1, size, dtype=np.int32), np.array(TSIT_NODES, y.dtype), rows
        stages = in_stages(stage, jnp.pad(slope[None], ((0, size - 1), (0, 0))), table)
        change, quartic, error = (
            h * mix(np.asarray(w, y.dtype), stages) for w in (rows[-1], TSIT_QUARTIC, TSIT_ERROR)
        )
        return Step(y + change, stages[-1], (change, slope, stages[-1], quartic), error[None])


def mix(weights: Array | np.ndarray, stages: Array) -> Array:
    return jnp.sum(weights[:, None] * stages, axis=0)


def in_stages(stage: Callable[[Any, Any], Any], start: Any, table: Any) -> Any:
    """A loop over a tableau's rows. Reverse mode repeats a stage rather than store its terms."""
    repeated = jax.checkpoint(stage, prevent_cse=False)
    return lax.scan(lambda carry, row: (repeated(carry, row), None), start, table)[0]
