"""Matplotlib, imported only when something is drawn."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "jo.plot needs matplotlib, the `plot` extra: pip install matplotlib"
        ) from None
    return pyplot.subplots(layout="constrained")[1]


def literal(text: Any) -> str:
    """A name that matplotlib will not read as a formula."""
    return str(text).replace("$", r"\$")
