"""Read a user's file as text, within limits, and say which file an error comes from."""

import codecs
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..extras import import_extra

# The largest curated models of BioModels are under 20 MB, and their formulas under 50 deep.
MOST_BYTES, MOST_DEPTH = 64 << 20, 200

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def from_extra(module: str) -> Any:
    return import_extra(module, "petab", "Reading SBML or PEtab")


class FileError(ValueError):
    """An error that already names its file."""


@contextlib.contextmanager
def located(place: Any) -> Iterator[None]:
    """Put a file's name, and perhaps a row, before any `ValueError` that has none."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        raise FileError(f"{place}: {error}") from None


def read_text(path: Path, most_bytes: int = MOST_BYTES) -> str:
    """The text, whichever of the usual encodings it has."""
    if not path.is_file():
        kind = "is a folder or a device, not a file" if path.exists() else "does not exist"
        raise (FileError if path.exists() else FileNotFoundError)(f"{path} {kind}.")
    if (size := path.stat().st_size) > most_bytes:
        raise FileError(f"{path}: it has {size:,} bytes, and the limit is {most_bytes:,}.")
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise FileError(f"{path}: this is an archive or a workbook. Unpack it, or save it as text.")
    # The formats start with ASCII, so a zero among the first two bytes is UTF-16 with no mark.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Ids and numbers are ASCII, so a wrong guess of the code page can only spoil a label.
        text = data.decode("cp1252", errors="replace") if encoding == "utf-8" else "\0"
    if "\0" in text:
        raise FileError(f"{path}: this is not text, or it is damaged. Save it as UTF-8.")
    return text


def quoted(text: Any, most: int = 60) -> str:
    """Text from a file, cut short and with its control characters escaped, for a message."""
    text = str(text)
    return repr(text if len(text) <= most else text[:most] + "…")
