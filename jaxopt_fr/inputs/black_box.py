"""A function that JAX cannot trace, called on the host and differentiated by differences."""

import contextlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..aliases import PyTree
from ..tracing.any_mode import Arrays
from ..tracing.differences import Steps, differenced
from ..tracing.program import Traced, trace
from ..tracing.record import is_concrete, is_plain_call
from .arguments import read_start
from .arrays import as_arrays, is_numeric
from .functions import require_callable
from .trees import Layout

# A solver asks for one point several times, and a Hessian of 30 variables takes 3,600 points.
_REMEMBERED_POINTS, _REMEMBERED_BYTES = 4096, 2**26
# Simulators seldom keep more digits. Assuming too few costs little: a slope is still good to 1e-8.
_DEFAULT_ACCURACY = 1e-12


class _Simulator:
    """The user's function from one NumPy vector to another, with NaN where it fails."""

    def __init__(self, fun: Callable[[PyTree], PyTree], example: PyTree, thread_safe: bool) -> None:
        self.fun, (self.inputs, start) = fun, read_start(example, "example", masks=False)
        if not is_concrete(start):
            raise TypeError("`example` is run at once, so it cannot be traced: pass plain numbers.")
        self.example = np.asarray(start)
        try:
            value = self._run(self.example)
        except Exception as error:
            raise _reported(error, "`example`") from error
        self.outputs = Layout.of(value, "the result of fun")._replace(dtype=self.inputs.dtype)
        if self.outputs.size == 0 or len(self.outputs.arrays) < len(self.outputs.slots):
            raise TypeError(f"`fun` must return numbers, but returned {value!r}.")
        types = [self.inputs.dtype, *(np.asarray(leaf).dtype for leaf in jax.tree.leaves(value))]
        self.accuracy = max(float(np.finfo(t).eps) for t in types if t.kind == "f")
        # What a checkpoint knows the function by.
        self.signature = getattr(fun, "__qualname__", type(fun).__name__), self._vector(value)
        self.failure: Exception | None = None
        self._seen: OrderedDict[bytes, np.ndarray] = OrderedDict()
        self._capacity = min(_REMEMBERED_POINTS, 1 + _REMEMBERED_BYTES // (8 * self.outputs.size))
        self._book = threading.Lock()
        self._turn = contextlib.nullcontext() if thread_safe else threading.RLock()

    def _run(self, x: np.ndarray) -> PyTree:
        given = self.inputs.assemble([part[()] for part in self.inputs.split(np.array(x))])
        return as_arrays(self.fun(given), "the result of fun", gap=np.nan)

    def _vector(self, value: PyTree) -> np.ndarray:
        leaves = self.outputs.structure.flatten_up_to(value)
        shapes, wanted = list(map(np.shape, leaves)), [slot.shape for slot in self.outputs.arrays]
        if shapes != wanted or not all(is_numeric(v) and np.isrealobj(v) for v in leaves):
            raise ValueError(f"it must return real arrays of shapes {wanted}, not {value!r}")
        return self.outputs.join(list(map(np.asarray, leaves)))

    def forget(self) -> None:
        with self._book:
            self._seen.clear()
            self.failure = None

    def strictly(self, x: np.ndarray) -> np.ndarray:
        with self._turn:
            return self._vector(self._run(x))

    def __call__(self, x: Any) -> np.ndarray:
        x = np.asarray(x, self.inputs.dtype)
        with self._book:
            if (key := x.tobytes()) in self._seen:
                self._seen.move_to_end(key)
                return self._seen[key]
        value = np.full(self.outputs.size, np.nan, self.outputs.dtype)
        if np.isfinite(x).all():
            try:
                value = self.strictly(x)
            except Exception as error:  # Whatever the reason, a solver can only step back.
                self.failure = error
        with self._book:
            self._seen[key] = value
            if len(self._seen) > self._capacity:
                self._seen.popitem(last=False)
        return value


def _reported(error: Exception, place: str) -> ValueError:
    return ValueError(
        f"The black box failed at {place} with {type(error).__name__}: {error}. It must work there."
    )


def typical_sizes(start: Any) -> Any:
    """A variable that starts at zero shows no size, and is taken to be of order one."""
    library = np if isinstance(start, np.ndarray) else jnp
    return library.where(start == 0, 1, library.abs(start))


def as_jax_function(
    fun: Callable[[PyTree], PyTree], example: PyTree, accuracy: float | None, thread_safe: bool
) -> Callable[[PyTree], PyTree]:
    require_callable(fun, "fun")
    if accuracy is not None and not (isinstance(accuracy, Real) and 0 < accuracy < 1):
        raise ValueError(f"`accuracy` must be a relative error between 0 and 1, not {accuracy!r}.")
    simulator = _Simulator(fun, example, thread_safe)
    simulator.accuracy = max(simulator.accuracy, accuracy or _DEFAULT_ACCURACY)
    inputs, outputs = simulator.inputs, simulator.outputs
    far: Any = np.full_like(simulator.example, np.inf)

    def call(held: Arrays, x: Array) -> Array:
        return jax.pure_callback(simulator, outputs.vector, x, vmap_method="sequential")

    @jax.jit
    def black_box(x: Array) -> Array:
        steps = Steps(typical_sizes(simulator.example), -far, far)
        return differenced(call, simulator.accuracy)([], x, steps)

    def function(x: PyTree) -> PyTree:
        layout, vector = read_start(x, "x", masks=False)
        found, wanted = ([slot.shape for slot in one.arrays] for one in (layout, inputs))
        if found != wanted or layout.names() != inputs.names():
            raise ValueError(
                f"A black box takes what its `example` was, with the shapes {wanted}, but was given"
                f" {jax.tree.map(np.shape, x)}."
            )
        # Each solve traces its function anew, and must see what `fun` captures as it is now.
        simulator.forget()
        if is_concrete(vector):
            return outputs.unflatten(jnp.asarray(simulator.strictly(np.asarray(vector))))
        return outputs.unflatten(black_box(vector.astype(inputs.dtype)))

    return function


def _simulators(function: Any) -> list[_Simulator]:
    hosts = () if function is None else function.program.host_functions
    return [host for host in hosts if isinstance(host, _Simulator)]


def black_box_accuracy(*functions: Any) -> float | None:
    """The largest relative error of the black boxes that these traced functions call, if any."""
    return max((s.accuracy for f in functions for s in _simulators(f)), default=None)


def attainable(tol: Any, default: float, *functions: Any) -> Any:
    """`tol` if it is given or there is no black box, and otherwise what its accuracy allows.

    Near a minimum f is quadratic, so an error in f hides its square root in x.
    """
    accuracy = black_box_accuracy(*functions) if tol is None else None
    return tol if accuracy is None else max(default, accuracy**0.5)


def confined(
    function: Traced | None, start: Any, lower: Any, upper: Any, positive: Sequence[bool] = ()
) -> Any:
    """A traced function of a vector, with any black box in it checked and kept in the bounds.

    A box cannot know what the bounds mean for its own input, so the whole function is differenced.
    Variables marked `positive`, as those on a log scale are, keep their sign too.
    """
    if function is None or (accuracy := black_box_accuracy(function)) is None:
        return function
    if is_plain_call(function, start, lower, upper):
        _require_start(function, start if lower is None else np.clip(start, lower, upper))
    typical = typical_sizes(start)
    if any(positive):
        far, tiny = np.full(start.shape, np.inf), np.finfo(start.dtype).tiny
        lower, upper = (-far, far) if lower is None else (lower, upper)
        # Such a variable never reaches zero, so its own size is always the one that counts.
        lower = jnp.where(np.array(positive), jnp.maximum(lower, tiny), lower)
        typical = jnp.where(np.array(positive), 0, typical)
    if lower is None:
        return function
    steps = Steps(*(side.astype(start.dtype) for side in (typical, lower, upper)))
    return trace(
        lambda x: _whole(function, x, jax.lax.stop_gradient(steps), accuracy),
        jax.ShapeDtypeStruct(start.shape, start.dtype),
    )


@partial(jax.jit, static_argnames="accuracy")
def _whole(function: Traced, x: Array, steps: Steps, accuracy: float) -> PyTree:
    program = function.program
    plain, structure = jax.tree.flatten(program(*jax.lax.stop_gradient((function.constants, x))))
    smooth = [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in plain]
    layout = Layout.of(list(compress(plain, smooth)), "output")._replace(dtype=x.dtype)

    def flat(held: Arrays, at: Array) -> Array:
        return layout.join(list(compress(jax.tree.leaves(program(held, at)), smooth)))

    vector = differenced(flat, accuracy)(function.constants, x, steps)
    parts = iter(layout.split(vector, cast=False))
    pairs = zip(plain, smooth, strict=True)
    return jax.tree.unflatten(
        structure, [next(parts).astype(v.dtype) if kept else v for v, kept in pairs]
    )


def _require_start(function: Traced, start: Any) -> None:
    simulators = _simulators(function)
    for simulator in simulators:
        simulator.forget()
    jax.block_until_ready(_evaluate(function, start))
    for simulator in simulators:
        if simulator.failure is not None:
            raise _reported(simulator.failure, "the start") from simulator.failure


@jax.jit
def _evaluate(function: Traced, x: Array) -> PyTree:
    return function(x)
