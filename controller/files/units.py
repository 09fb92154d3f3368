"""Units, and how they are named in headers, cells and titles."""

import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache
from typing import Literal, NamedTuple

from controller.files.cells import compact

Quantity = Literal["energy", "power", "price", "duration", "percent", "other"]


class Unit(NamedTuple):
    name: str
    quantity: Quantity
    scale: float
    """To kWh, kW, price per kWh, seconds or percent."""


def _word(pattern: str) -> str:
    return f"(?<![a-zà-ÿ])(?:{pattern})(?![a-zà-ÿ])"


_CODES = "eur|usd|gbp|nok|sek|dkk|chf|aud|cad|nzd"
_CURRENCY = re.compile("[$€£]|" + _word(f"{_CODES}|euros?|kr|dollars?"), re.IGNORECASE)
_CENTS = "¢|" + _word(
    r"(?:eur|euro|us)?(?:cts?|cents?)|centimes?|ceur|pence|[oøö]re|rp|rappen|gbx"
    r"|[cp](?=[\W_]*(?:per)?[\W_]*k ?wh|[)\]])|^[cp]$"
)
_PER = rf"(?:/|per|{_CODES})[\W_]*"
# The first match counts. Names end in a unit without a break, as in "ConsumedkWh".
_UNITS = {
    _PER + "m ?wh": Unit("per MWh", "price", 0.001),
    rf"(?:{_PER}|(?:{_CENTS})[\W_]*)k ?wh": Unit("per kWh", "price", 1),
    _word("kwh/h"): Unit("kW", "power", 1),
    "kwh|" + _word(r"k[\W_]?w[\W_]?h|kilowatt[\W_]?hours?"): Unit("kWh", "energy", 1),
    "mwh|" + _word(r"m[\W_]?w[\W_]?h|megawatt[\W_]?hours?"): Unit("MWh", "energy", 1000),
    _word("gwh"): Unit("GWh", "energy", 1e6),
    "wh(?![a-z])|" + _word(r"w[\W_]h|watt[\W_]?hours?"): Unit("Wh", "energy", 0.001),
    "kw(?![a-z])|" + _word(r"k[\W_]w|kilowatts?"): Unit("kW", "power", 1),
    _word(r"m[\W_]?w|megawatts?"): Unit("MW", "power", 1000),
    _word("w|watts?"): Unit("W", "power", 0.001),
    "%|percent|" + _word("pct|prozent|prosent"): Unit("%", "percent", 1),
    _word("k?var?h?|amps?|volts?|kg|km|miles|[kmg]j|therms?|m3") + r"|[(\[][av][)\]]": Unit(
        "other", "other", 1
    ),
    _word(r"hh?[\W_]mm(?:[\W_]ss)?"): Unit("h:mm", "duration", 3600),
    _word("h|hrs?|hours"): Unit("hours", "duration", 3600),
    _word("mins|minutes") + r"|(?<=[\W_\d])min\W*$|^min(ute)?$": Unit("minutes", "duration", 60),
    _word("s|secs?|seconds"): Unit("seconds", "duration", 1),
}
_AMOUNT = re.compile(
    r"(?<![\d.,])(?!20\d\d )\d[\d.,]*\s*(?:[km]?wh?\b|\S{0,4}/\w)"
    r"|wh?\W*:\s*-?[\d.,]+\s*$"
    r"|(?:total|sum|gesamt|max|peak|capacity|contract|limit)\D*[\d.,]+: [km]?wh?\b"
)
"""A title such as "Total: 512 kWh" gives an amount, and not the unit of the table."""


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
    return unit if is_money(rest.strip(" /")) or not compact(rest) else None


def is_money(text: str) -> bool:
    """Whether the text is a currency and nothing more."""
    return bool(text) and not compact(_CURRENCY.sub("", re.sub(_CENTS, "", text.lower())))


@lru_cache(maxsize=1024)
def money_scale(text: str) -> float | None:
    """0.01 if the text names cents or pence, 1 if it names a currency, and else None."""
    words = re.sub("(?<=[a-z])(?=[A-Z][a-z]{2})", " ", text.replace("GBp", "pence")).lower()
    return 0.01 if re.search(_CENTS, words) else 1 if _CURRENCY.search(words) else None


@lru_cache(maxsize=4096)
def parse_header(header: str) -> tuple[str, Unit | None]:
    """The name as patterns see it, and the unit."""
    words = unicodedata.normalize("NFKC", header[:200])
    words = re.sub(r"(?<=[a-z]{2})(?=(?:M?W|Hrs|Hours|Mins?|Minutes|Seconds)$)", " ", words)
    brackets = r"\(.*?\)|\[.*?\]"
    outside = re.sub(brackets, " ", words.lower())
    label, unit = split_unit(outside if compact(outside) else words.lower())
    name = compact(re.sub(r"\bin\s*$", "", label) if unit else label)
    unit = split_unit(" ".join(re.findall(brackets, words.lower())))[1] or unit
    return re.sub("^(utc|local)(?=.)|(?<=.)(utc|gmt|local)$", "", name), unit


def is_amount(text: str) -> bool:
    return bool(_AMOUNT.search(text[:200].lower()))


def units_in_title(text: str) -> Iterator[Unit]:
    """The units of energy, power and price that a title such as "All values in Wh" states."""
    rest, unit = split_unit(text := text[:200].lower())
    # A lone W may as well be part of a name or an address.
    is_marked = re.search(r"watt|(?:^|\b(?:in|en|i) |[:=(\[]\s*)m?w\s*(?:$|[^\w\s])", text)
    while unit:
        if unit.quantity in ("energy", "power", "price") and (is_marked or unit.name not in "MW"):
            yield unit
        rest, unit = split_unit(rest)
