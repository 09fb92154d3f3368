"""Numbers with either decimal mark, grouped digits and a unit beside them."""

import re
import unicodedata
from collections.abc import Iterable

from controller.files.units import Unit, as_unit, is_money

_NUMBER = re.compile(
    r"[$€£]?\s*([-+]?)[$€£]?((?:\d{1,3}(?:[ '\u2019]\d{3})+|\d|(?=[.,]\d))[\d.,]*)"
    r"(e[-+]?\d+)?\s*(\D{0,16})",
    re.IGNORECASE,
)
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}


def _match(cell: str) -> re.Match[str] | None:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
    if cell.endswith((")", "-")):  # Accountants' negatives: (12.5) and 12.5-
        cell = re.sub(r"^\((.*)\)$|^(.*)-$", r"-\1\2", cell)
    return _NUMBER.fullmatch(cell)


def decimal_marks(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The decimal marks that the cells prove, and a cell such as 1,234 that could have either."""
    proven, doubtful = set(), None
    for cell in cells:
        if ("." in cell or "," in cell) and (found := _match(cell)):
            fitting = [mark for mark, form in _GROUPED.items() if form.fullmatch(found[2])]
            if len(fitting) == 1:
                proven.add(fitting[0])
            elif _EITHER_MARK.fullmatch(found[2]) and not found[3]:
                doubtful = doubtful or cell
    return proven, doubtful


def parse_number(cell: str, mark: str = ".") -> tuple[float, Unit | None] | None:
    """The number in a cell, and any unit beside it. `mark` decides only cases of doubt."""
    found = _match(cell)
    if not found:
        return None
    sign, digits, exponent, suffix = found.groups("")
    unit = as_unit(suffix) if suffix else None
    if suffix and not unit and not is_money(suffix):
        return None
    digits = digits.replace(" ", "").replace("'", "").replace("\u2019", "")
    if exponent:
        mark = "," if "," in digits else "."
    for decimal, group in (".,", ",.") if mark == "." else (",.", ".,"):
        if _GROUPED[decimal].fullmatch(digits):
            value = float(sign + digits.replace(group, "").replace(decimal, ".") + exponent)
            return (value, unit) if abs(value) < 1e15 else None
    return None


def parse_duration_s(cell: str) -> float | None:
    """A duration that shows its own units: 26:10:00, 1 day, 2:10:00, 2h 10m or PT2H10M."""
    number = r"(\d+(?:\.\d+)?)"
    days = rf"p?(?:{number}\s*d[a-z]*[ ,]*)?t?"
    words = "".join(rf"(?:{number}\s*{letter}[a-z]*[ ,]*)?" for letter in "hms")
    text = cell.lower()
    found = re.fullmatch(rf"{days}(\d+):(\d\d)(?::{number})?", text)
    found = found or re.fullmatch(days + words, text)
    if not found or not any(found.groups()):
        return None
    parts = zip(found.groups("0"), (86400, 3600, 60, 1), strict=True)
    return sum(float(count) * length_s for count, length_s in parts)
