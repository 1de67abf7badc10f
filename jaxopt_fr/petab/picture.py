"""The data and the simulation of each observable."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..sbml.files import from_extra
from .measurements import Measurement

_MOST_PANELS, _MOST_LETTERS = 64, 36


def draw(measurements: Sequence[Measurement], simulated: np.ndarray) -> Any:
    groups: dict[str, dict[Any, list[int]]] = {}
    for index, one in enumerate(measurements):
        groups.setdefault(one.observable, {}).setdefault(one.experiment, []).append(index)
    shown = list(groups)[:_MOST_PANELS]
    columns = math.ceil(len(shown) ** 0.5)
    rows = math.ceil(len(shown) / columns)
    size = 1.5 + 3 * columns, 1 + 2.4 * rows
    figure = from_extra("matplotlib.figure").Figure(figsize=size, layout="constrained")
    title = "Data (dots) and simulation (lines), a colour for each experiment"
    cut = f"\nThe first {len(shown)} of {len(groups)} observables" * (len(groups) > len(shown))
    figure.suptitle(title + cut, fontsize=9)
    times, data = np.array([(one.time, one.value) for one in measurements]).T
    for place, name in enumerate(shown, 1):
        ax, series = figure.add_subplot(rows, columns, place), list(groups[name].values())
        # A steady state has no place in time, and a dose response has one time for each dose.
        timed = np.isfinite(times[np.concatenate(series)]).all()
        timed = timed and any(np.ptp(times[own]) > 0 for own in series)
        for number, own in enumerate(series):
            order = np.array(own)[np.argsort(times[own], kind="stable")]
            x = times[order] if timed else np.full(order.size, number + 1)
            ax.plot(x, data[order], "o", markersize=3, color=f"C{number % 10}")
            ax.plot(x, simulated[order], "-_", linewidth=1, color=f"C{number % 10}")
        ax.set_title(name[:_MOST_LETTERS], fontsize=9)
        ax.set_xlabel("time" if timed else "experiment")
        if measurements[series[0][0]].law.startswith("log"):
            ax.set_yscale("log")
    return figure
