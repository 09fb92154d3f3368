"""Whether a column is a field: its header must name the field, and its cells must fit it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from controller.files import times
from controller.files.cells import compact, yes_or_no
from controller.files.numbers import parse_duration_s, parse_number
from controller.files.units import Quantity, Unit, money_scale, parse_header
from controller.files.weekdays import Weekdays

Content = Literal["date", "clock", "stamp", "weekday", "zone", "flag", "number", "text"] | Quantity
"""A stamp is a time of day, with or without a date."""

_VAGUE = (
    "(total|net|amount|charge|charging|session|stay|parking|user|request|battery|of|rating"
    "|stated|estimated|expected|planned|declared|scheduled|desired|target|goal)+"
)
"""Names that need a unit to be an amount: they may as well be money, marks or ids."""
_HOUR_WORDS = "hour|stunde|heure|hora|uur"


@dataclass(frozen=True)
class Field:
    """`patterns` match a whole header as `parse_header` gives it. Earlier ones are preferred."""

    name: str
    content: Content
    patterns: tuple[str, ...]
    is_level: bool = False
    """The value of a series. It may be any number, and its unit may be one of energy."""

    @property
    def has_unit(self) -> bool:
        return self.content in ("energy", "power", "price", "duration", "percent")

    def takes(self, unit: Unit) -> bool:
        if self.content in ("date", "clock", "stamp"):
            return unit.quantity == "duration"
        return unit.quantity == self.content or (self.is_level and unit.quantity == "energy")

    def rank(self, header: str) -> int | None:
        """How well a header names this field: 0 is best, and None is not at all."""
        if compact(header) == compact(self.name):
            return 0
        name, unit = parse_header(header)
        if not (name or unit) or (unit and not self.takes(unit)):
            return None
        ranks = (at for at, form in enumerate(self.patterns, 1) if re.fullmatch(form, name))
        return next(ranks, None)

    def order(self, header: str, sample: Sequence[str]) -> tuple[bool, bool, int | None]:
        """Sorts the columns that fit, best first. A unit says more than a name."""
        lacks_unit = self.has_unit and not parse_header(header)[1]
        return lacks_unit, lacks_unit and are_flags(sample), self.rank(header)

    def fits(self, header: str, sample: Sequence[str]) -> bool:
        """Whether a column with this unit and these cells could be the field."""
        name, unit = parse_header(header)
        if unit and not self.takes(unit) and self.rank(header) != 0:
            return False
        if not self.reads(self.respelled(header, sample) if self.rank(header) else sample):
            return False
        if self.content == "text":
            # A header that is also a cell shows a file with no header.
            is_answers = are_flags(sample) and not any(map(parse_number, sample))
            return not is_answers and header not in sample
        if (
            not self.has_unit
            or unit
            or any(found[1] for found in map(parse_number, sample) if found)
        ):
            return True
        if self.content != "price" and (money_scale(header) == 1 or money_scale(sample[0]) == 1):
            return False
        is_vague = re.fullmatch(_VAGUE, name) and any(map(parse_number, sample))
        return self.is_level or not (is_vague or are_flags(sample))

    def reads(self, sample: Sequence[str]) -> bool:
        return 2 * sum(self._reads(cell.strip("'")[:100]) for cell in sample) >= len(sample) > 0

    def respelled(self, header: str, cells: Sequence[str]) -> list[str]:
        """A column's cells in the form that the readers expect."""
        if self.content == "text":
            return list(cells)
        cells = [cell.strip("'") for cell in cells]
        # In a series, a bare number may as well count seconds.
        if self.content in ("clock", "stamp") and self.name not in ("time_of_day", "end_time"):
            return times.numbers_as_clocks(cells, bool(re.search(_HOUR_WORDS, header.lower())))
        return cells

    def _reads(self, cell: str) -> bool:
        start, _ = times.split_interval(cell)
        match self.content:
            case "text":
                return True
            case "flag":
                return yes_or_no(cell) is not None
            case "weekday":
                return bool(Weekdays().of(cell)) and not (len(cell) == 1 and cell.isalpha())
            case "zone":
                return times.is_zone(cell)
            case "date":
                return times.has_date(start)
            case "stamp":
                return times.split_stamp(start).clock_s is not None
            case "clock":
                # 7.5 could be hours, and 12.25 a number: dots count only as in 07.30 and 7.30.00.
                is_number = re.fullmatch(r"\d\.\d\d", start)
                return times.parse_clock_s(start) is not None and not is_number
        if not (found := parse_number(cell)):
            return self.content == "duration" and parse_duration_s(cell) is not None
        value, own = found
        most = 100 if self.content == "percent" else 1e9  # More is a timestamp or an id.
        return (not own or self.takes(own)) and abs(value) <= most


def are_flags(cells: Sequence[str]) -> bool:
    return all(yes_or_no(cell) is not None for cell in cells)
