"""A table as a spreadsheet may have saved it, with each row's place kept for messages."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..sbml.files import FileError, located, quoted, read_text
from ..sbml.model import suggestion

_MOST_ROWS, _MOST_COLUMNS = 1_000_000, 10_000
_INVISIBLE = " \t\u00a0\u200b\u202f\ufeff\x1a"
NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_SIGNED = re.compile(rf"[-+]?({NUMBER.pattern}|inf|infinity)", re.ASCII | re.IGNORECASE)
NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_MISSING = ("", "nan", "NaN", "NAN", "NA", "N/A", "#N/A")


def is_number(text: str) -> bool:
    return _SIGNED.fullmatch(text) is not None


class Row(NamedTuple):
    """`place` is the file and the row, counted as a spreadsheet does."""

    place: str
    cells: dict[str, str]

    def error(self, cause: str) -> FileError:
        return FileError(f"{self.place}: {cause}")

    def text(self, column: str) -> str:
        """The cell, which is empty if it is missing. NA may be an id, so it is left alone."""
        text = self.cells.get(column, "")
        return "" if text.lower() == "nan" else text

    def name(self, column: str, required: bool = True) -> str:
        text = self.text(column)
        if not NAME.fullmatch(text) and (text or required):
            raise self.error(
                f"`{column}` is {quoted(text) if text else 'empty'}, but must be an id: letters,"
                " digits and underscores, with no digit first."
            )
        return text

    def number(self, column: str, required: bool = False) -> float:
        text = self.cells.get(column, "")
        if text in _MISSING and not required:
            return math.nan
        return self.parse_number(text, column)

    def parse_number(self, text: str, column: str) -> float:
        if not is_number(text := text.replace("\u2212", "-")):
            raise self.error(
                f"`{column}` is {quoted(text) if text else 'empty'}, but must be a number, with a"
                " decimal point and no unit or thousands separator."
            )
        return float(text)

    def choice(self, column: str, choices: Collection[str], default: str) -> str:
        text = self.text(column) or default
        spelled = {choice.lower(): choice for choice in choices}
        if text.lower() not in spelled:
            raise self.error(f"`{column}` is {quoted(text)}, but must be one of {list(choices)}.")
        return spelled[text.lower()]

    def items(self, column: str) -> list[str]:
        text = self.text(column)
        return [item.strip(_INVISIBLE) for item in text.split(";")] if text else []


def read_tables(
    paths: Sequence[Path], required: Sequence[str], optional: Sequence[str] = ()
) -> list[Row]:
    """The rows of all these files. The named columns may be written in any case."""
    rows: list[Row] = []
    for path in paths:
        with located(path):
            rows += _read(path, required, optional)
    return rows


def as_text(rows: Sequence[dict[str, str]]) -> str:
    """A table with tabs, in which a spreadsheet finds nothing to run as a formula."""

    def inert(cell: str) -> str:
        numeric = all(is_number(item.strip()) for item in cell.split(";"))
        return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) and not numeric else cell

    header, text = list(dict.fromkeys(name for row in rows for name in row)), io.StringIO()
    lines = [header, *([row.get(name, "") for name in header] for row in rows)]
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(map(inert, r) for r in lines)
    return text.getvalue()


def _read(path: Path, required: Sequence[str], optional: Sequence[str]) -> Iterator[Row]:
    text = read_text(path)
    if text.count("\n") > _MOST_ROWS or text.count("\r") > _MOST_ROWS:
        raise ValueError(f"It has more than {_MOST_ROWS:,} rows, which is the limit.")
    first = re.search(r"^(?!\W*sep=).*[A-Za-z].*$", text.replace("\r", "\n"), re.MULTILINE)
    if first is None:
        raise ValueError(f"It is empty, but needs a header with {list(required)}.")
    # Tabs may trail a table of any kind, so they only count between two names.
    delimiter = "\t" if "\t" in first[0].strip() else max("\t,;", key=first[0].strip().count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    header: list[str] = []
    count = 0
    try:
        for count, record in enumerate(reader, 1):
            cells, place = [cell.strip(_INVISIBLE) for cell in record], f"{path}, row {count}"
            if not any(cells) or (not header and cells[0].startswith("sep=")):
                continue
            if not header:
                with located(place):
                    header = _read_header(cells, required, optional)
                continue
            # With commas or semicolons, one cell too many may be a decimal or a list, split in two.
            extra = len(cells) > len(header) and delimiter != "\t"
            unnamed = (c for i, c in enumerate(cells) if i >= len(header) or not header[i])
            if any(unnamed) or extra:
                raise FileError(
                    f"{place}: it has a cell with no column name above it. Remove the cell, or put"
                    f" quotes around one that holds {delimiter!r}."
                )
            yield Row(place, {name: c for name, c in zip(header, cells, strict=False) if name})
    except csv.Error as error:
        raise FileError(
            f"{path}, row {count + 1}: its quotes or size are wrong: {error}."
        ) from None


def _read_header(cells: list[str], required: Sequence[str], optional: Sequence[str]) -> list[str]:
    if len(cells) > _MOST_COLUMNS:
        raise ValueError(f"It has {len(cells):,} columns, and the limit is {_MOST_COLUMNS:,}.")
    known = {name.lower(): name for name in (*required, *optional)}
    header = [known.get(re.sub(r"[\s_]", "", cell).lower(), cell) for cell in cells]
    for name in required:
        if name not in header:
            raise ValueError(
                f"The header has no column `{name}`, but {quoted(', '.join(cells), 120)}."
                f"{suggestion(name, cells[:100])} It must be the first row."
            )
    seen = set()
    for name in filter(None, header):
        if name in seen:
            raise ValueError(f"The column {quoted(name)} appears twice.")
        seen.add(name)
    return header
