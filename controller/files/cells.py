"""Text in cells: tidied when read, and kept from running as a formula when written."""

import csv
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TextIO

from controller.errors import InputError

_BLANKS = {"na", "n/a", "#n/a", "n/e", "nan", "nat", "null", "none", "\\n", "-", "--", "\u2013"}
_YES = {"true", "yes", "y", "t", "1", "x", "ja", "j", "oui", "wahr", "vrai", "sann", "waar"}
_NO = {
    "false",
    "no",
    "n",
    "f",
    "0",
    "nein",
    "nei",
    "nee",
    "non",
    "falsch",
    "faux",
    "usann",
    "onwaar",
}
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


@lru_cache(maxsize=4096)
def compact(text: str) -> str:
    """In lower case, without accents, spaces and punctuation."""
    letters = unicodedata.normalize("NFKD", text.casefold()).replace("ø", "o")
    return unicodedata.normalize("NFC", "".join(filter(str.isalnum, letters)))


def yes_or_no(cell: str) -> bool | None:
    """The answer in a cell that holds a flag or a tick."""
    text = cell.lower().removesuffix(".0").removesuffix("\ufe0f")
    if text in _YES or text in {*"\u00d7\u2713\u2714\u2705\u2611\u2612\u221a\u2022\u25cf*+"}:
        return True
    return False if text in _NO or text in {*"\u2610\u274c\u25cb"} else None


def printable(text: str) -> str:
    """A file's text must not reach the terminal as control codes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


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
