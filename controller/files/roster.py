"""Vehicles' departures from a table: by weekday, and on single dates."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, date, timedelta
from pathlib import Path

from controller.errors import InputError
from controller.files import fields
from controller.files.cells import compact, yes_or_no
from controller.files.dates import Dates
from controller.files.grids import read_grids
from controller.files.numbers import parse_duration_s
from controller.files.report import AS_FOUND, Report, SkipError, Spelling
from controller.files.table import Table
from controller.files.times import has_date, split_stamp
from controller.files.weekdays import Weekdays
from controller.site.records import RosterLine

_OFF = re.compile(
    "cancel+ed|cancel|(day)?off|noservice|holiday|frei|entfallt|fri|innstilt|vrij|repos|annule"
)


@dataclass(kw_only=True)
class RosterFile(Report):
    lines: list[RosterLine] = field(default_factory=list)
    """A row with several weekdays or departures gives a line for each."""


def read_roster(
    path: Path | str,
    columns: Mapping[str, str] | None = None,
    spelling: Spelling = AS_FOUND,
    *,
    data: bytes | None = None,
) -> RosterFile:
    """Read a roster. With `data`, such as an upload, `path` only names it in messages."""
    file = RosterFile(path=Path(path))
    table = Table(file, read_grids(file, spelling, data), fields.ROSTER, columns, spelling)
    file.lines = _Roster(table).lines()
    if not file.lines:
        raise file.nothing_usable()
    return file


class _Roster:
    def __init__(self, table: Table) -> None:
        if absent := [name for name in ("vehicle_id", "departure") if name not in table]:
            raise table.missing(*absent)
        self._table = table
        self._texts = texts = {each.name: table.texts(each.name) for each in fields.ROSTER}
        if "0" in texts["weekday"]:
            raise InputError(
                f"{table.report.path}, {table.place(texts['weekday'].index('0'))}: weekday 0 could "
                "be Sunday or Monday; write the days' names, or 1 for Monday to 7 for Sunday"
            )
        # A date may also stand in place of a weekday, or before the time of the departure.
        self._dated = [
            day or next(filter(has_date, others), "")
            for day, *others in zip(
                texts["date"], texts["weekday"], texts["departure"], strict=True
            )
        ]
        self._dates = Dates(table, UTC, self._dated)
        self._weekdays = Weekdays(texts["weekday"])
        self._arrivals = list(map(_minute, texts["arrival"]))
        table.warn_of_unread("arrival", self._arrivals)
        self._numbers = {
            name: table.numbers(name, guess_unit=True)
            for name in ("energy_kwh", "target_soc_percent", "priority")
        }
        for name, values in self._numbers.items():
            table.warn_of_unread(name, values)

    def lines(self) -> list[RosterLine]:
        table = self._table
        found: list[tuple[int, RosterLine]] = []
        for row in range(len(table)):
            try:
                found += [(row, line) for line in self._lines_of(row)]
            except SkipError as reason:
                table.skip(row, reason)
        seen, repeats = set(), []
        for row, line in found:
            if (key := (line.vehicle_id, line.weekday, line.day, line.departure_minute)) in seen:
                repeats.append(row)
            seen.add(key)
        table.warn("the vehicle already has this departure", dict.fromkeys(repeats))
        # A cancelled trip does not keep the vehicle from the others of that date.
        running = {(line.vehicle_id, line.day) for _, line in found if not line.cancelled}
        return [x for _, x in found if not (x.cancelled and (x.vehicle_id, x.day) in running)]

    def _lines_of(self, row: int) -> Iterator[RosterLine]:
        cells = {name: texts[row] for name, texts in self._texts.items()}
        energy_kwh, target_percent, priority = (each[row] for each in self._numbers.values())
        if not cells["vehicle_id"]:
            raise SkipError("no vehicle_id")
        day, weekdays = self._days(row)
        if _is_off(cells["departure"]) or _is_off(cells["status"]) or yes_or_no(cells["cancelled"]):
            if day is None:
                raise SkipError("cancelled, with no date")
            yield RosterLine(cells["vehicle_id"], day.weekday(), 0, day=day, cancelled=True)
            return
        if energy_kwh is not None and energy_kwh < 0:
            raise SkipError("negative energy")
        arrival = self._arrivals[row]
        line = RosterLine(
            cells["vehicle_id"],
            None,
            0,
            energy_kwh,
            round(priority or 0),
            arrival_minute=None if arrival is None else arrival % 1440,
            target_soc_percent=target_percent,
        )
        for departure in _departures(cells["departure"]):
            days_later, minute = divmod(departure, 1440)  # 24:00 starts the next day.
            for weekday in weekdays:
                yield replace(
                    line,
                    weekday=None if weekday is None else (weekday + days_later) % 7,
                    departure_minute=minute,
                    day=day and day + timedelta(days_later),
                )

    def _days(self, row: int) -> tuple[date | None, list[int] | list[None]]:
        cell, dated = self._texts["weekday"][row], self._dated[row]
        weekdays = self._weekdays.of(cell)
        if dated:
            if not (day := self._dates.day(dated)):
                raise SkipError.of("date", dated)
            if weekdays and day.weekday() not in weekdays:
                raise SkipError("the date is not on the weekday beside it")
            return day, [day.weekday()]
        if cell and not weekdays:
            raise SkipError.of("weekday", cell)
        return None, weekdays if 0 < len(weekdays) < 7 else [None]


def _is_off(cell: str) -> bool:
    return bool(_OFF.fullmatch(compact(cell)))


def _minute(cell: str) -> int | None:
    day, clock_s, _ = split_stamp(cell)
    if re.fullmatch(r"[23]\d:[0-5]\d(:\d\d)?", cell):  # Timetables run on past midnight: 25:30.
        clock_s = parse_duration_s(cell)
    elif day and not has_date(day):
        return None
    return None if clock_s is None else int(clock_s // 60)


def _departures(cell: str) -> list[int]:
    """The minutes of one time of day, or of a list of them."""
    parts = [cell] if has_date(cell) else re.split(r"\s*[,;/&+\n]\s*|(?<=:\d\d) +(?=\d)", cell)
    minutes = [minute for part in parts if (minute := _minute(part)) is not None]
    if len(minutes) < len(parts):
        raise SkipError.of("departure", cell)
    return minutes
