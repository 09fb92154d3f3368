"""Vehicles' weekly departures from a table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from controller.errors import InputError
from controller.files import fields
from controller.files.grids import read_grids
from controller.files.report import AS_FOUND, Report, Spelling
from controller.files.table import Table
from controller.files.times import parse_clock_s
from controller.site.records import RosterLine

# English, German, Norwegian, Dutch, French and ISO 8601. Any start that fits one day will do.
_DAYS = (
    "monday montag mandag maandag lundi 1",
    "tuesday dienstag tirsdag dinsdag mardi 2",
    "wednesday mittwoch onsdag woensdag mercredi 3",
    "thursday donnerstag torsdag donderdag jeudi 4",
    "friday freitag fredag vrijdag vendredi 5",
    "saturday samstag lordag zaterdag samedi 6",
    "sunday sonntag sondag zondag dimanche 7",
)
_EVERY_DAY = {"", "daily", "all", "any", "everyday", "alldays", "taglich"}
_GROUPS = {"weekday": range(5), "workday": range(5), "weekend": range(5, 7)}


@dataclass(kw_only=True)
class RosterFile(Report):
    lines: list[RosterLine] = field(default_factory=list)
    """A row with several weekdays gives a line for each."""


def read_roster(
    path: Path | str, columns: Mapping[str, str] | None = None, spelling: Spelling = AS_FOUND
) -> RosterFile:
    file = RosterFile(path=Path(path))
    table = Table(file, read_grids(file, spelling), fields.ROSTER, columns, spelling)
    if absent := [name for name in ("vehicle_id", "departure") if name not in table]:
        raise table.missing(*absent)
    vehicles, days, clocks = map(table.texts, ("vehicle_id", "weekday", "departure"))
    if "0" in days:
        raise InputError(
            f"{file.path}, {table.place(days.index('0'))}: weekday 0 could be Sunday or Monday; "
            "write the days' names, or 1 for Monday to 7 for Sunday"
        )
    numbers = {"energy_kwh": table.numbers("energy_kwh", guess_unit=True)}
    numbers["priority"] = table.numbers("priority")
    for name, values in numbers.items():
        table.warn_of_unread(name, values)

    seen, repeats = set(), []
    for row, (energy_kwh, priority) in enumerate(zip(*numbers.values(), strict=True)):
        if not vehicles[row]:
            table.skip_for("vehicle_id", row, "vehicle_id")
        elif (clock_s := parse_clock_s(clocks[row])) is None:
            table.skip_for("departure", row, "departure")
        elif not (weekdays := _weekdays(days[row])):
            table.skip_for("weekday", row, "weekday")
        elif energy_kwh is not None and energy_kwh < 0:
            file.skip("negative energy", table.place(row))
        else:
            days_later, minute = divmod(int(clock_s // 60), 1440)  # 24:00 starts the next day.
            for weekday in weekdays:
                day = None if weekday is None else (weekday + days_later) % 7
                if (key := (vehicles[row], day, minute)) in seen:
                    repeats.append(row)
                seen.add(key)
                file.lines.append(RosterLine(*key, energy_kwh, round(priority or 0)))
    table.warn("the vehicle already has this departure", dict.fromkeys(repeats))
    if not file.lines:
        raise file.nothing_usable()
    return file


def _weekdays(cell: str) -> list[int | None]:
    """The days of "Mon", "Mon-Fri", "Sat, Sun" or "weekdays". Empty if it cannot be read."""
    if fields.compact(cell) in _EVERY_DAY:
        return [None]
    days: list[int] = []
    text = re.sub(r"\s*(?:[-\u2013]|\bto\b|\bbis\b)\s*", "-", cell.lower().removesuffix(".0"))
    for part in filter(None, re.split(r"(?:[\s,;/&+|]|\b(?:and|und|og|en|et)\b)+", text)):
        ends = [_weekday(name) for name in part.split("-")]
        if group := _GROUPS.get(fields.compact(part).removesuffix("s")):
            days += group
        elif len(ends) <= 2 and (first := ends[0]) is not None and (last := ends[-1]) is not None:
            days += [(first + step) % 7 for step in range((last - first) % 7 + 1)]
        else:
            return []
    return list(dict.fromkeys(days))


def _weekday(name: str) -> int | None:
    start = fields.compact(name).replace("days", "day")
    fitting = [day for day, names in enumerate(_DAYS) if f" {start}" in f" {names}"]
    return fitting[0] if len(fitting) == 1 else None
