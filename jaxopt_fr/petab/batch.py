"""Many formulas, computed as one vector for each shape that they have.

The rows of a table mostly differ in their numbers and ids alone, so the program's size follows the
number of shapes, and not of rows.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..sbml.formula import Formula, Substitution, evaluate, symbol, walk


class _Shape(NamedTuple):
    """A formula with numbered slots, its rows, and the leaf that each row puts in each slot."""

    template: Formula
    rows: np.ndarray
    leaves: list[list[Formula]]
    choices: np.ndarray


class FormulaBatch:
    def __init__(self, formulas: Sequence[Formula]) -> None:
        self.size = len(formulas)
        split = {formula: _split(formula) for formula in dict.fromkeys(formulas)}
        members: dict[Formula, list[int]] = {}
        for row, formula in enumerate(formulas):
            members.setdefault(split[formula][0], []).append(row)
        self.shapes = []
        for template, rows in members.items():
            columns = list(zip(*(split[formulas[row]][1] for row in rows), strict=True))
            numbered = [{leaf: i for i, leaf in enumerate(dict.fromkeys(c))} for c in columns]
            choices = [[n[leaf] for leaf in c] for n, c in zip(numbered, columns, strict=True)]
            leaves = [list(found) for found in numbered]
            self.shapes.append(
                _Shape(template, np.array(rows), leaves, np.array(choices, np.int32))
            )

    def every_row(self, scope: Mapping[str, Any], places: np.ndarray | None = None) -> Array:
        """A value in `scope` is a scalar, or a vector from which each row takes its `places`."""
        parts = []
        for template, rows, leaves, choices in self.shapes:
            columns = []
            for found, chosen in zip(leaves, choices, strict=True):
                values = [leaf.value if leaf.is_number else scope[leaf.name] for leaf in found]
                columns.append(_gathered(values, chosen, None if places is None else places[rows]))
            parts.append(jnp.broadcast_to(_filled(template, columns), rows.shape))
        order = np.argsort(np.concatenate([shape.rows for shape in self.shapes]))
        return parts[0] if len(parts) == 1 else jnp.concatenate(parts)[order]

    def one_row(self, scope: Mapping[str, Any], row: Any) -> Array:
        """The value of a row whose index may be traced."""
        value = None
        for template, rows, leaves, choices in self.shapes:
            positions = np.full(self.size, -1, np.int32)
            positions[rows] = np.arange(rows.size)
            position, columns = jnp.asarray(positions)[row], []
            for found, chosen in zip(leaves, choices, strict=True):
                values = [leaf.value if leaf.is_number else scope[leaf.name] for leaf in found]
                column = _gathered(values, chosen, None)
                column = jnp.asarray(column)[position] if np.ndim(column) else column
                # Another shape's formula may have no derivative here.
                columns.append(
                    column if len(self.shapes) == 1 else jnp.where(position < 0, 1, column)
                )
            own = jnp.asarray(_filled(template, columns), float)
            value = own if value is None else jnp.where(position < 0, value, own)
        assert value is not None
        return value


def _split(formula: Formula) -> tuple[Formula, list[Formula]]:
    """The formula with a slot for each leaf, and the leaves. A constant exponent stays."""
    parts = walk([formula])
    kept = {p.arguments[p.operation == "power"] for p in parts if p.operation in ("power", "root")}
    leaves = [p for p in parts if p.name or (p.is_number and p not in kept)]
    slots = {leaf: symbol(f"slot {i}") for i, leaf in enumerate(leaves)}
    return Substitution(slots)(formula), leaves


def _filled(template: Formula, columns: list[Any]) -> Any:
    return evaluate([template], lambda slot: columns[int(slot.split()[1])])[0]


def _gathered(values: list[Any], chosen: np.ndarray, places: np.ndarray | None) -> Any:
    if all(isinstance(value, float) for value in values):
        return values[0] if len(values) == 1 else np.array(values)[chosen]
    if len(values) == 1 and not np.ndim(values[0]):
        return values[0]
    # The numbers go first, as one constant.
    numbers = [i for i, value in enumerate(values) if isinstance(value, float)]
    others = [i for i, value in enumerate(values) if not isinstance(value, float)]
    starts = np.zeros(len(values), np.int32)
    starts[numbers + others] = np.cumsum([0, *(np.size(values[i]) for i in numbers + others)])[:-1]
    is_vector = np.array([np.ndim(value) > 0 for value in values])
    index = starts[chosen] + (0 if places is None else places * is_vector[chosen])
    pool: list[Any] = [np.array([values[i] for i in numbers])]
    pool += [jnp.ravel(values[i]) for i in others]
    return jnp.concatenate(pool[not numbers :])[index]
