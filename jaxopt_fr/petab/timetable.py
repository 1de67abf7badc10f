"""The experiments as arrays of one shape, and each measurement's place in their output."""

import bisect
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .experiments import NO_CHANGE, Changes
from .measurements import Measurement

_MOST_PLACES = 20_000_000


class Plans(NamedTuple):
    """Arrays over the experiments, then their periods, then the output times.

    Attributes:
        opening: Which of the openings starts it.
        settling: Which of the pre-equilibrations comes first, or −1.
        changes: Which of the changes each period begins with.
        starts, times: Each period's start and outputs, padded with its end.
    """

    opening: np.ndarray
    settling: np.ndarray
    changes: np.ndarray
    starts: np.ndarray
    times: np.ndarray


class Timetable:
    """Experiments that set the same values at the same times are simulated once.

    Attributes:
        openings: The sets of changes that replace initial values.
        changes: Those that apply to a running simulation.
        settlings: Which of the openings are pre-equilibrated.
        steady: The experiments that are measured at their steady state.
        times: The time of each place: those of `plans.times`, then one for each steady state.
        places: The place of each measurement.
    """

    def __init__(self, measurements: Sequence[Measurement]) -> None:
        numbers: dict[Any, int] = {}
        members = [_number(numbers, one.experiment) for one in measurements]
        starts = [[time for time, _ in experiment.periods] for experiment in numbers]
        grids: list[list[set[float]]] = [[set() for _ in own] for own in starts]
        periods, steady = [], dict[int, int]()
        for one, member in zip(measurements, members, strict=True):
            periods.append(bisect.bisect_right(starts[member], one.time) - 1)
            if one.time < np.inf:
                grids[member][periods[-1]].add(one.time)
            else:
                _number(steady, member)
        self.is_steady = not any(map(any, grids)) and all(e.settling is None for e in numbers)
        self.plans = self._plan(list(numbers), starts, grids)
        self.steady = np.array(list(steady), np.int32)

        times = self.plans.times
        self.times = np.append(times, np.full(len(steady), np.inf))
        first = np.arange(times.size).reshape(times.shape)[:, :, 0]
        self.places = np.array([
            first[member, period] + times[member, period].searchsorted(one.time)
            if one.time < np.inf else times.size + steady[member]
            for one, member, period in zip(measurements, members, periods, strict=True)
        ], np.int32)  # fmt: skip

    def _plan(self, experiments: list[Any], starts: list[list[float]], grids: list[Any]) -> Plans:
        for own, grid in zip(starts, grids, strict=True):
            for period, end in zip(grid, own[1:], strict=False):
                period.add(end)
        shape = len(grids), max(map(len, grids)), max(1, *(len(p) for g in grids for p in g))
        if np.prod(shape) > _MOST_PLACES:
            raise ValueError(
                f"{shape[0]} experiments of up to {shape[1]} periods with {shape[2]} times each"
                f" exceed the limit of {_MOST_PLACES:,} outputs. Split the problem."
            )
        openings, settlings = dict[Changes, int](), dict[int, int]()
        changes = {NO_CHANGE: 0}
        none = np.full(shape[0], -1, np.int32)
        plans = Plans(
            none, none.copy(), np.zeros(shape[:2], np.int32), np.zeros(shape[:2]), np.zeros(shape)
        )
        for i, (experiment, grid) in enumerate(zip(experiments, grids, strict=True)):
            plans.opening[i] = _number(openings, experiment.periods[0][1])
            if experiment.settling is not None:
                plans.settling[i] = _number(settlings, _number(openings, experiment.settling))
            for j, (start, change) in enumerate(experiment.periods):
                if j > 0 or experiment.settling is not None:
                    plans.changes[i, j] = _number(changes, change)
                times = sorted(grid[j]) or [start]
                plans.starts[i, j], plans.starts[i, j + 1 :] = start, times[-1]
                plans.times[i, j:] = times[-1]
                plans.times[i, j, : len(times)] = times
        self.openings, self.changes = list(openings), list(changes)
        self.settlings = np.array(list(settlings), np.int32)
        return plans


def _number(numbers: dict[Any, int], item: Any) -> int:
    return numbers.setdefault(item, len(numbers))
