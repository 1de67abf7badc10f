"""Which entries of a direction each entry of an array depends on, through one linear operation.

An operand is a `Dependence`, an array that is known now, or None if it may be anything. An
operation that only moves entries is applied to their numbers, and so needs no rule of its own.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from .jaxprs import as_function

# An array may have this many dependences, which take some 400 MB and a second to make.
_MOST_TERMS = 30_000_000
# A convolution moves its entries as float32, which counts exactly up to here.
_EXACT_COUNT = 2**24


class TooDenseError(Exception):
    """An array has more dependences than can be held."""


class Dependence(NamedTuple):
    """A boolean CSR `matrix`, with a row for each entry of an array of this `shape`."""

    matrix: Any
    shape: tuple[int, ...]

    @classmethod
    def of_direction(cls, size: int) -> "Dependence":
        return cls(_sparse().identity(size, bool, "csr"), (size,))

    @property
    def numbers(self) -> np.ndarray:
        return _numbers(self.shape)

    def linked(self, targets: Any, sources: Any, shape: tuple[int, ...]) -> "Dependence":
        """An array whose entries `targets` depend on the `sources` here. Negatives are left out."""
        _require_few(np.broadcast(targets, sources).size)
        targets, sources = (part.ravel() for part in np.broadcast_arrays(targets, sources))
        kept = (targets >= 0) & (sources >= 0)
        targets, sources, starts = targets[kept], sources[kept], self.matrix.indptr
        _require_few(np.sum(starts[sources + 1] - starts[sources], dtype=np.int64))
        size = math.prod(shape), self.matrix.shape[0]
        links = _sparse().csr_matrix((np.ones(sources.size, bool), (targets, sources)), size)
        return Dependence(links @ self.matrix, shape)

    def picked(self, sources: Any) -> "Dependence":
        """The array that holds these entries, or a constant where they are negative."""
        return self.linked(_numbers(np.shape(sources)), sources, np.shape(sources))

    def spread(self, shape: tuple[int, ...]) -> "Dependence":
        return self if shape == self.shape else self.picked(np.broadcast_to(self.numbers, shape))

    def summed(self, axes: Sequence[int]) -> "Dependence":
        """The sum along some axes, which are kept with length one."""
        shape = tuple(1 if axis in axes else size for axis, size in enumerate(self.shape))
        return self.linked(_numbers(shape), self.numbers, shape)


def is_moving(value: Any) -> bool:
    return isinstance(value, Dependence)


def is_known(value: Any) -> bool:
    return not (value is None or is_moving(value))


def union(values: Sequence[Any], shape: tuple[int, ...]) -> Dependence | None:
    matrices = [value.spread(shape).matrix for value in values if is_moving(value)]
    return Dependence(functools.reduce(operator.add, matrices), shape) if matrices else None


def stacked(values: Sequence[Any], shapes: Sequence[Any]) -> tuple[Dependence, list[np.ndarray]]:
    """All the moving entries as one vector, and each value's places in it."""
    numbers, start = [], 0
    for value, shape in zip(values, shapes, strict=True):
        numbers.append(value.numbers + start if is_moving(value) else np.full(shape, -1, np.int32))
        start += math.prod(shape) * is_moving(value)
    matrices = [value.matrix for value in values if is_moving(value)]
    matrix = matrices[0] if len(matrices) == 1 else _sparse().vstack(matrices, "csr")
    return Dependence(matrix, (start,)), numbers


def applied(eqn: JaxprEqn, operands: Sequence[Any]) -> Sequence[Any]:
    """The results for known operands. NumPy spares the commonest operations a compilation."""
    if rule := _IN_NUMPY.get(eqn.primitive.name):
        return [rule(eqn.params, _shape(eqn), *map(np.asarray, operands))]
    return as_function(eqn)(*operands)


def through(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """The results for operands of which some move. Without a rule, all depends on all."""
    name = eqn.primitive.name
    if name in _MOVES and all(map(is_known, operands[_MOVES[name] or len(operands) :])):
        return _moved(eqn, operands, _MOVES[name] or len(operands))
    if name in _RULES and (found := _RULES[name](eqn, *operands)) is not None:
        return [found]
    everything = stacked(operands, [atom.aval.shape for atom in eqn.invars])[0].summed([0])
    return [everything.picked(np.zeros(var.aval.shape, np.int32)) for var in eqn.outvars]


def _sparse() -> Any:
    import scipy.sparse

    return scipy.sparse


def _numbers(shape: Sequence[int]) -> np.ndarray:
    _require_few(math.prod(shape))
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _require_few(terms: Any) -> None:
    if terms > _MOST_TERMS:
        raise TooDenseError


def _shape(eqn: Any) -> tuple[int, ...]:
    return eqn.outvars[0].aval.shape


def _moved(eqn: Any, operands: Sequence[Any], count: int) -> list[Dependence]:
    """The first `count` operands hold the entries, and the others say where they go."""
    whole, numbers = stacked(operands[:count], [atom.aval.shape for atom in eqn.invars[:count]])
    params, args = eqn.params, [*numbers, *operands[count:]]
    if eqn.primitive.name in _IN_NUMPY:
        results = applied(eqn, args)
    else:
        params = params | {"fill_value": -1} if "fill_value" in params else params
        results = eqn.primitive.bind(*map(jnp.asarray, args), **params)
        results = results if eqn.primitive.multiple_results else [results]
    return [whole.picked(np.asarray(result)) for result in results]


def _broadcast(params: Any, shape: tuple[int, ...], x: np.ndarray) -> np.ndarray:
    sizes = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(params: Any, _: Any, x: np.ndarray) -> np.ndarray:
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


def _entrywise(eqn: JaxprEqn, *operands: Any) -> Dependence | None:
    return union(operands, _shape(eqn))


def _where(condition: Any, value: Any, shape: tuple[int, ...]) -> Dependence | None:
    if not is_moving(value):
        return None
    return value.picked(np.broadcast_to(np.where(condition, value.numbers, -1), shape))


def _product(eqn: JaxprEqn, *factors: Any) -> Dependence | None:
    for fixed, other in (factors, factors[::-1]):
        if is_known(fixed) and not np.all(np.asarray(fixed)):
            return _where(np.asarray(fixed) != 0, other, _shape(eqn))
    return union(factors, _shape(eqn))


def _selection(eqn: JaxprEqn, which: Any, *cases: Any) -> Dependence | None:
    if is_known(which):
        cases = tuple(_where(np.asarray(which) == k, v, _shape(eqn)) for k, v in enumerate(cases))
    return union(cases, _shape(eqn))


def _sum(eqn: JaxprEqn, x: Dependence) -> Dependence:
    return x.summed(eqn.params["axes"])._replace(shape=_shape(eqn))


def _mixed(eqn: JaxprEqn, *operands: Any) -> Dependence | None:
    """Each entry depends on all those along some axes of the last operand."""
    params, (*others, x) = eqn.params, operands
    if any(map(is_moving, others)):
        return None
    if "fft_lengths" in params:
        axes = [-1 - k for k in range(len(params["fft_lengths"]))]
    else:
        axes = [params["axis"] if "axis" in params else -1 - params["left_side"]]
    return x.summed([axis % len(x.shape) for axis in axes]).spread(_shape(eqn))


def _contraction(eqn: Any, *sides: Any) -> Dependence | None:
    contracted, batched = eqn.params["dimension_numbers"]
    if all(map(is_moving, sides)):
        return None

    def arranged(array: np.ndarray, side: int) -> np.ndarray:
        """With three axes: batch, free and contracted."""
        ends = batched[side], contracted[side]
        groups = ends[0], [k for k in range(array.ndim) if k not in (*ends[0], *ends[1])], ends[1]
        sizes = [math.prod(array.shape[k] for k in group) for group in groups]
        return array.transpose([k for group in groups for k in group]).reshape(sizes)

    side = int(is_moving(sides[1]))
    x, fixed, sources = sides[side], sides[1 - side], arranged(sides[side].numbers, side)
    if not math.prod(_shape(eqn)) * sources.size:
        return x.picked(np.full(_shape(eqn), -1))
    batch, own = sources.shape[:2]
    targets = _numbers(_shape(eqn)).reshape((batch, -1, own) if side else (batch, own, -1))
    targets = targets.transpose(0, 2, 1) if side else targets
    if is_known(fixed) and not np.all(fixed := np.asarray(fixed)):
        _require_few(np.count_nonzero(fixed) * own)
        member, free, term = np.nonzero(arranged(fixed, 1 - side))
        return x.linked(targets[member, :, free], sources[member, :, term], _shape(eqn))
    sums = x.picked(sources).summed([2])
    return sums.linked(targets, sums.numbers, _shape(eqn))


def _sparse_product(eqn: JaxprEqn, data: Any, places: Any, x: Any) -> Dependence | None:
    (across, down), batched = eqn.params["dimension_numbers"]
    plain = is_known(places) and places.shape[1:] == (2,) and len(across) == 1 and not batched[0]
    if not plain or is_moving(data):
        return None
    sources, targets = np.moveaxis(x.numbers, down[0], 0), _numbers(_shape(eqn))
    terms, rows = (np.asarray(places)[:, k] for k in (across[0], 1 - across[0]))
    inside = (terms < len(sources)) & (rows < len(targets))
    return x.linked(targets[rows[inside]], sources[terms[inside]], _shape(eqn))


def _scatter(eqn: Any, base: Any, places: Any, updates: Any) -> Dependence | None:
    if not is_moving(updates):
        return base
    if not is_known(places):
        return None
    # The gather that is this scatter's transpose says where each update goes.
    layout, shape = eqn.params["dimension_numbers"], _shape(eqn)
    collapsed, windows = layout.inserted_window_dims, iter(layout.update_window_dims)
    single = *collapsed, *layout.operand_batching_dims
    sizes = [1 if axis in single else updates.shape[next(windows)] for axis in range(len(shape))]
    reverse, mode = lax.GatherDimensionNumbers(*layout), eqn.params["mode"]
    targets = np.asarray(
        lax.gather(_numbers(shape), places, reverse, sizes, mode=mode, fill_value=-1)
    )  # type: ignore[arg-type]
    if eqn.primitive.name == "scatter" and is_moving(base):
        base = _where(~np.isin(base.numbers, targets), base, shape)
    return union([base, updates.linked(targets, updates.numbers, shape)], shape)


def _convolution(eqn: Any, x: Any, kernel: Any) -> Dependence | None:
    """A kernel with one entry for each output channel only moves entries."""
    if is_moving(kernel) or math.prod(x.shape) >= _EXACT_COUNT:
        return None
    params, shape = eqn.params | {"preferred_element_type": None}, eqn.invars[1].aval.shape
    channel = params["dimension_numbers"].rhs_spec[0]
    taps = _numbers([1 if axis == channel else size for axis, size in enumerate(shape)])
    _require_few(taps.size * max(math.prod(shape), math.prod(_shape(eqn))))
    used = np.asarray(kernel) != 0 if is_known(kernel) else np.ones(shape, bool)
    kernels = np.stack([used & (taps == tap) for tap in range(taps.size)]).astype(np.float32)
    numbers = jnp.asarray(x.numbers + 1, np.float32)
    found = jax.vmap(lambda one: eqn.primitive.bind(numbers, one, **params))(kernels)
    return x.linked(_numbers(_shape(eqn)), np.rint(found).astype(np.int32) - 1, _shape(eqn))


_IN_NUMPY: dict[str, Callable[..., np.ndarray]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "squeeze": lambda _, shape, x: x.reshape(shape),
    "reshape": lambda p, shape, x: x.transpose(p["dimensions"] or range(x.ndim)).reshape(shape),
    "transpose": lambda p, _, x: x.transpose(p["permutation"]),
    "concatenate": lambda p, _, *parts: np.concatenate(parts, p["dimension"]),
}
# How many operands hold entries, if not all.
_MOVES = dict.fromkeys([*_IN_NUMPY, "pad", "rev", "split", "stack", "unstack", "tile"], 0)
_MOVES |= {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}
_ENTRYWISE = (
    "add", "add_any", "sub", "neg", "div", "convert_element_type", "reduce_precision", "copy",
    "real", "imag", "conj", "complex", "name", "device_put", "sharding_constraint", "reshard",
)  # fmt: skip
_RULES: dict[str, Callable[..., Dependence | None]] = {
    **dict.fromkeys(_ENTRYWISE, _entrywise),
    **dict.fromkeys(("cumsum", "fft", "triangular_solve"), _mixed),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul"), _scatter),
    "mul": _product,
    "select_n": _selection,
    "reduce_sum": _sum,
    "dot_general": _contraction,
    "bcoo_dot_general": _sparse_product,
    "conv_general_dilated": _convolution,
}
