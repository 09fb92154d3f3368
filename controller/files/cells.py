"""Text in cells: tidied when read, and kept from running as a formula when written."""

import csv
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TextIO

from controller.errors import InputError

_BLANKS = {"na", "n/a", "#n/a", "n/e", "nan", "nat", "null", "none", "\\n", "-", "--", "\u2013"}
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def clean(cell: str) -> str:
    """The cell's text, which is empty for the usual ways of writing "no value"."""
    if cell.startswith("'") and _needs_guard(cell):
        return cell[1:]
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]  # How exports keep a spreadsheet from dropping leading zeros.
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\u00a0", " ").strip("\ufeff\u200b")
    cell = cell.strip().strip("\0")
    return "" if cell.lower() in _BLANKS else cell


def _needs_guard(text: str) -> bool:
    core = text.lstrip("'")
    return core.startswith(_FORMULA_STARTS) or clean(core) != core


def write_csv(file: Path | TextIO, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write CSV to a path, or to a stream opened with `newline=""`. None is an empty cell.

    Text that a spreadsheet would run, or that reading would alter, gets a leading apostrophe,
    which reading removes. Pass numbers as numbers, so that a minus sign stays unguarded.
    """
    if isinstance(file, Path):
        try:
            with file.open("w", encoding="utf-8", errors="replace", newline="") as stream:
                write_csv(stream, header, rows)
        except OSError as error:
            raise InputError(f"{file}: cannot be written: {error.strerror}") from None
        return
    writer = csv.writer(file)
    writer.writerow(map(_guarded, header))
    writer.writerows(map(_guarded, row) for row in rows)


def _guarded(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _needs_guard(cell) else cell
