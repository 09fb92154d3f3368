"""Numbers with either decimal mark, grouped digits and units."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal, NamedTuple

Quantity = Literal["energy", "power", "price", "duration", "percent", "other"]


class Unit(NamedTuple):
    name: str
    quantity: Quantity
    scale: float
    """To kWh, kW, price per kWh, or seconds."""


def _word(pattern: str) -> str:
    return f"(?<![a-z])(?:{pattern})(?![a-z])"


_PER = r"(?:/|per|eur|usd|gbp|nok|sek|dkk|chf)[\W_]*"
_CENTS = _word("c|ct|cents?|p|pence|[oø]re|rp") + "|¢"
# The first match counts. Names end in a unit without a break, as in "ConsumedkWh".
_UNITS = {
    rf"(?:{_CENTS})[\W_]*(?:/|per)?[\W_]*k ?wh": Unit("cents/kWh", "price", 0.01),
    _PER + "m ?wh": Unit("per MWh", "price", 0.001),
    _PER + "k ?wh": Unit("per kWh", "price", 1),
    "kwh|" + _word(r"k[\W_]?w[\W_]?h|kilowatt[\W_]?hours?"): Unit("kWh", "energy", 1),
    "mwh|" + _word(r"m[\W_]?w[\W_]?h"): Unit("MWh", "energy", 1000),
    "wh(?![a-z])|" + _word(r"w[\W_]h|watt[\W_]?hours?"): Unit("Wh", "energy", 0.001),
    "kw(?![a-z])|" + _word(r"k[\W_]w|kilowatts?"): Unit("kW", "power", 1),
    _word(r"m[\W_]?w|megawatts?"): Unit("MW", "power", 1000),
    _word("w|watts?"): Unit("W", "power", 0.001),
    "%|percent|" + _word("pct|prozent|prosent"): Unit("%", "percent", 1),
    _word("k?var?h?|amps?|volts?|kg|km|miles") + r"|[(\[][av][)\]]": Unit("other", "other", 1),
    _word(r"hh?[\W_]mm(?:[\W_]ss)?"): Unit("h:mm", "duration", 3600),
    _word("h|hrs?|hours"): Unit("hours", "duration", 3600),
    _word("mins|minutes") + r"|(?<=[\W_\d])min\W*$|^min$": Unit("minutes", "duration", 60),
    _word("s|secs?|seconds"): Unit("seconds", "duration", 1),
}
_NUMBER = re.compile(
    r"[$€£]?\s*([-+]?)[$€£]?((?:\d{1,3}(?:[ '\u2019]\d{3})+|\d|(?=[.,]\d))[\d.,]*)"
    r"(e[-+]?\d+)?\s*(\D{0,12})",
    re.IGNORECASE,
)
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}
_CURRENCY = re.compile("[$€£]|eur|usd|gbp|kr|nok|sek|dkk|chf", re.IGNORECASE)


@lru_cache(maxsize=1024)
def split_unit(label: str) -> tuple[str, Unit | None]:
    """A lower-case label without its unit, and the unit."""
    for pattern, unit in _UNITS.items():
        if found := re.search(pattern, label):
            return f"{label[: found.start()]} {label[found.end() :]}", unit
    return label, None


def as_unit(text: str) -> Unit | None:
    """The unit, if the text is one and nothing more."""
    rest, unit = split_unit(text.lower())
    return None if re.search(r"\w", _CURRENCY.sub("", rest)) else unit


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
    if suffix and not unit and not _CURRENCY.fullmatch(suffix):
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
