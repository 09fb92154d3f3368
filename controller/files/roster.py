"""Vehicles' departures from a table: by weekday, and on single dates."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path

from controller.errors import InputError
from controller.files import fields
from controller.files.amounts import numbers
from controller.files.cells import compact, yes_or_no
from controller.files.dates import Dates
from controller.files.grids import read_grids
from controller.files.layout import Across
from controller.files.matching import are_flags
from controller.files.numbers import parse_duration_s
from controller.files.report import NO_FLAGS, Report, SkipError, Spelling
from controller.files.table import Table
from controller.files.times import has_clock, has_date, split_stamp
from controller.files.weekdays import Weekdays, weekday_headers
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
    spelling: Spelling = NO_FLAGS,
    *,
    data: bytes | None = None,
) -> RosterFile:
    """Read a roster. With `data`, such as an upload, `path` only names it in messages."""
    file = RosterFile(path=Path(path))
    grids = read_grids(file, spelling, data)
    table = Table(file, grids, fields.ROSTER, columns, spelling, _days_across)
    file.lines = _Roster(table).lines()
    if not file.lines:
        raise file.nothing_usable() if file.skipped else InputError(f"{path}: no trip runs")
    return file


def _days_across(headers: Sequence[str]) -> Across | None:
    """The columns of a grid, whose headers are dates or weekdays."""
    if any(map(has_clock, headers)):
        return None
    if len(dated := {at: (cell, "value") for at, cell in enumerate(headers) if has_date(cell)}) > 1:
        return Across("date", dated)
    named = {at: (days, rest or "value") for at, (days, rest) in weekday_headers(headers).items()}
    return Across("weekday", named) if named else None


class _Roster:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._ticks = [""] * len(table)
        if table.folded is not None:
            # A grid's cell holds the departure, or else a tick for the one in its own column.
            self._ticks = table.cells(table.folded)
            if "departure" not in table:
                table.assign("departure", table.folded)
        if absent := [name for name in ("vehicle_id", "departure") if name not in table]:
            raise table.missing(*absent)
        self._texts = texts = {each.name: table.texts(each.name) for each in fields.ROSTER}
        if table.report.columns["departure"] != "value":
            texts["departure"] = [
                tick if tick and yes_or_no(tick) is None else cell
                for tick, cell in zip(self._ticks, texts["departure"], strict=True)
            ]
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
        self._dates = Dates(table, None, self._dated)
        self._far_arrivals: list[int] = []
        self._weekdays = Weekdays(texts["weekday"])
        self._arrivals = list(map(_minute, texts["arrival"]))
        table.warn_of_unread("arrival", self._arrivals)
        self._numbers = {
            name: numbers(table, name, guess_unit=True)
            for name in ("energy_kwh", "target_soc_percent", "priority")
        }
        for name, values in self._numbers.items():
            table.warn_of_unread(name, values)
        _warn_of_unused(table)

    def lines(self) -> list[RosterLine]:
        table = self._table
        found: list[tuple[int, RosterLine]] = []
        for row in range(len(table)):
            try:
                found += [(row, line) for line in self._lines_of(row)]
            except SkipError as reason:
                table.skip(row, reason)
        table.warn(
            "the arrival is read as within a day of the departure, whatever its date",
            self._far_arrivals,
        )
        seen, repeats = set(), []
        for row, line in found:
            if (key := (line.vehicle_id, line.weekday, line.day, line.departure_minute)) in seen:
                repeats.append(row)
            seen.add(key)
        table.warn("the vehicle already has this departure", dict.fromkeys(repeats))
        return _without_days_off([line for _, line in found])

    def _lines_of(self, row: int) -> Iterator[RosterLine]:
        cells = {name: texts[row] for name, texts in self._texts.items()}
        energy_kwh, target_percent, priority = (each[row] for each in self._numbers.values())
        if not cells["vehicle_id"]:
            raise SkipError("no vehicle_id")
        day, weekdays = self._days(row)
        if (
            _is_off(cells["departure"])
            or _is_off(cells["status"])
            or yes_or_no(cells["cancelled"])
            or False in (yes_or_no(cells["active"]), yes_or_no(self._ticks[row]))
        ):
            # A weekly trip that is switched off says nothing of the vehicle's other trips.
            if day or _is_off(cells["departure"]):
                yield from (
                    RosterLine(cells["vehicle_id"], each, 0, day=day, cancelled=True)
                    for each in weekdays
                )
            return
        if day and (due := self._dates.day(cells["arrival"])) and not 0 <= (day - due).days <= 1:
            self._far_arrivals.append(row)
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


def _warn_of_unused(table: Table) -> None:
    named = [at for at in table.spare_columns("weekday") if not table.sample(at)[0].isdecimal()]
    table.warn_of_spare("date", "arrival", *(["weekday"] if named and "date" not in table else []))
    table.warn_of_unfit("date", "weekday", "energy_kwh", "target_soc_percent", "priority")
    ticked = [at for at in table.unused() if table.sample(at) and are_flags(table.sample(at))]
    if len(ticked) > 1 and not table.has_any("weekday", "date"):
        headers = ", ".join(repr(table.headers[at]) for at in ticked)
        table.report.warnings.append(
            f"the ticks under {headers} are not used; if they are days, name them Mon to Sun"
        )
    for name in ("departure", "arrival"):
        stamps = enumerate(map(split_stamp, table.texts(name)))
        table.warn(
            f"what follows the time of the {name}, such as a zone or a return, is not used",
            (row for row, stamp in stamps if stamp.zone),
        )


def _without_days_off(lines: list[RosterLine]) -> list[RosterLine]:
    """Only a whole date off stays a line. A weekday off is taken out of the daily lines."""
    running = {(line.vehicle_id, line.day) for line in lines if not line.cancelled}
    off = {(line.vehicle_id, line.weekday) for line in lines if line.cancelled and not line.day}
    kept = []
    for line in lines:
        days = [day for day in range(7) if (line.vehicle_id, day) not in off]
        if line.cancelled:
            kept += [line] if line.day and (line.vehicle_id, line.day) not in running else []
        elif line.weekday is None and len(days) < 7:
            kept += [replace(line, weekday=day) for day in days]
        else:
            kept.append(line)
    return kept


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
