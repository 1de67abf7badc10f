"""Times as people give them, turned into offsets from t0 that lose none of their precision."""

import datetime
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.arrays import as_array
from ..tracing.record import Record, is_concrete, static

# The states' precision serves for the time too while t0 is within this many spans of zero.
_NEAR_ZERO = 16


class Schedule(Record):
    """The output times and breaks as offsets from t0, and the ways in which they may lie from it.

    `ordered` says that both are known to run away from t0 already.
    """

    t0: Array
    offsets: Array
    breaks: Array | None
    signs: tuple[int, ...] = static()
    ordered: bool = static()


def read_schedule(
    ts: Any, t0: Any, breaks: Any, unit: Any, dtype: np.dtype, increasing: bool = False
) -> Schedule:
    given = {"ts": ts, "t0": t0, "breaks": None if _is_empty(breaks) else breaks}
    values = _in_units({k: v for k, v in given.items() if v is not None}, unit)
    times = {name: _read_times(value, name) for name, value in values.items()}
    origin = times.get("t0", times["ts"][0])
    offsets = _since(times["ts"], origin, dtype)
    stops = _since(times["breaks"], origin, dtype) if "breaks" in times else None

    signs: tuple[int, ...] = (1, -1)
    ordered, far = False, origin.dtype.itemsize > dtype.itemsize
    if offsets.size == 1 and t0 is None:
        signs = (1,)
    if increasing:
        xp: Any = np if is_concrete(offsets) else jnp
        offsets = xp.where(xp.all(xp.diff(offsets, prepend=0) >= 0), offsets, np.nan).astype(dtype)
        signs, ordered = (1,), stops is None
    elif is_concrete(offsets):
        signs = (1,) if offsets.min() >= 0 else (-1,) if offsets.max() <= 0 else signs
        lists = [offsets] if stops is None else [offsets, stops]
        ordered = len(signs) == 1 and is_concrete(stops)
        ordered = ordered and all(np.all(signs[0] * np.diff(v) >= 0) for v in lists)
    if is_concrete(offsets):
        far = far and abs(origin) > _NEAR_ZERO * np.abs(offsets).max()
    clock = jnp.result_type(float) if far else dtype
    return Schedule(origin.astype(clock), offsets, stops, signs, bool(ordered))


def _is_empty(value: Any) -> bool:
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0 and len(value) == 0


def _read_times(value: Any, name: str) -> Any:
    times, rank = as_array(value, name), int(name != "t0")
    if times.ndim != rank or times.size == 0 or times.dtype.kind not in "iuf":
        wanted = "a vector of at least one time" if rank else "one number"
        raise ValueError(f"`{name}` must be {wanted}, but has shape {times.shape} ({times.dtype}).")
    if not is_concrete(times):
        return times
    if not np.isfinite(times := np.asarray(times)).all():
        raise ValueError(f"`{name}` must be finite, but is {times}.")
    return times


def _since(times: Any, origin: Any, dtype: np.dtype) -> Any:
    """The differences, taken before any precision is given up."""
    if is_concrete(times, origin):
        wide = np.int64 if times.dtype.kind != "f" and origin.dtype.kind != "f" else np.float64
        return (times.astype(wide) - origin.astype(wide)).astype(dtype)
    if times.dtype.kind == origin.dtype.kind == "i":
        return jnp.subtract(times, origin).astype(dtype)
    return (jnp.asarray(times, float) - jnp.asarray(origin, float)).astype(dtype)


def _in_units(values: dict[str, Any], unit: Any) -> dict[str, Any]:
    """Dates and durations as numbers of `unit`. Dates count from the initial time."""
    calendar = {name: _as_calendar(value) for name, value in values.items()}
    dated = {name: array for name, array in calendar.items() if array is not None}
    if not dated:
        if unit is not None:
            raise ValueError("`time_unit` is for dates and timedeltas, but the times are numbers.")
        return values
    if unit is None:
        raise TypeError(
            f"`{next(iter(dated))}` holds dates or timedeltas, which do not give the unit of time"
            ' that the rates are in. Pass it, such as time_unit="D" for days or "h" for hours.'
        )
    length, dates = _read_unit(unit), {n: a for n, a in dated.items() if a.dtype.kind == "M"}
    if dates:
        origin = "t0" if "t0" in values else "ts"
        if origin not in dates or len(dates) != len(dated):
            raise TypeError(
                f"`{next(iter(dates))}` holds dates, so `{origin}` must too, and no time may be a"
                " timedelta. Plain numbers count in `time_unit` from the initial time."
            )
        dated = {name: array - dates[origin].flat[0] for name, array in dates.items()}
    return values | {name: np.asarray(array / length) for name, array in dated.items()}


def _as_calendar(value: Any) -> np.ndarray | None:
    if isinstance(value, Array) or not is_concrete(value):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    first = array.flat[0] if array.dtype == object and array.size else None
    if isinstance(first, datetime.timedelta):
        return array.astype("timedelta64[us]")
    if isinstance(first, datetime.date):
        return np.array([_in_utc(d) for d in array.flat], "datetime64[us]").reshape(array.shape)
    return array if array.dtype.kind in "mM" else None


def _in_utc(date: Any) -> Any:
    aware = getattr(date, "tzinfo", None) is not None
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if aware else date


def _read_unit(unit: Any) -> np.timedelta64:
    fixed = isinstance(unit, str) and unit in ("W", "D", "h", "m", "s", "ms", "us", "ns")
    if fixed or isinstance(unit, datetime.timedelta | np.timedelta64):
        length = np.timedelta64(1, unit) if fixed else np.timedelta64(unit)
        if length > np.timedelta64(0, "s"):
            return length
    raise ValueError(
        '`time_unit` must be "W", "D", "h", "m", "s", "ms", "us", "ns" or a positive timedelta,'
        f" not {unit!r}. For years, pass datetime.timedelta(days=365.25)."
    )
