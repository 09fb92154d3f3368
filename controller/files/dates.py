"""A table's dates and times as instants, with one date order for the whole file."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime, time, timedelta, tzinfo

from controller.errors import InputError
from controller.files import times
from controller.files.amounts import Amounts
from controller.files.numbers import parse_duration_s
from controller.files.report import DateOrder
from controller.files.table import Table
from controller.files.times import Instant


class Dates:
    """`cells` are all the table's dates, and `zone` is for those that have none."""

    def __init__(self, table: Table, zone: tzinfo | None, cells: Iterable[str]) -> None:
        self._table, self._report = table, table.report
        self._zone = zone or self._title_zone()
        if zone and (titled := self._title_zone()) and str(titled) != str(zone):
            edit = f"add ({titled}) to the header"
            self._report.warnings.append(
                f"the title names the zone {titled}, but times without one are read in {zone}; "
                f"if the title is right, {table.spelling.advice(f'--timezone {titled}', edit)}"
            )
        self._stamps: dict[str, times.Stamp] = {}
        self._order = table.spelling.date_order or self._find_order(cells)

    def instants(
        self, name: str, cells: Sequence[str], clocks: Sequence[str] = ()
    ) -> list[Instant | None]:
        """The time of day and the zone may stand in the cells or beside them.

        An offset in the cell comes first, then the zone beside it, the header's and the user's.
        """
        table, own_zones = self._table, f"{name.removesuffix('_time')}_timezone"
        zone_field = own_zones if own_zones in table else "timezone"
        zones = table.texts(zone_field) if zone_field in table else None
        clocks = clocks if any(clocks) else ()
        default = times.header_zone(self._report.columns.get(name, "")) or self._zone
        found: list[Instant | None] = []
        for row, cell in enumerate(cells):
            moment, label = self._moment(cell, clocks[row] if clocks else None)
            if moment is None:
                found.append(None)
            elif moment.tzinfo:
                time_s = moment.timestamp()
                found.append(Instant(time_s, time_s))
            elif label:
                found.append(times.locate_named(moment, label, default))
            elif zones and (named := times.locate_named(moment, zones[row].lower(), default)):
                found.append(named)
            elif default:
                found.append(times.locate(moment, default))
            else:
                raise InputError(
                    f"{self._report.path}: the time {cell!r} in {name} has no time zone or offset; "
                    "give the zone with --timezone, such as --timezone Europe/Oslo"
                )
        return found

    def next_times(
        self,
        name: str,
        days: Sequence[str],
        starts: Sequence[Instant | None],
        clocks: Sequence[str],
    ) -> list[Instant | None]:
        """When each time of day next comes after its start, which is on one of the `days`."""
        dates = list(map(self.day, days))
        same_day, next_day = (
            self.instants(name, [str(day + later) if day else "" for day in dates], clocks)
            for later in (timedelta(0), timedelta(1))
        )
        return [
            later if start and same and max(same) < start.first_s else same
            for start, same, later in zip(starts, same_day, next_day, strict=True)
        ]

    def day(self, cell: str) -> date | None:
        """The date alone of a cell."""
        moment, _ = self._moment(cell, None)
        return moment.date() if moment else None

    def _title_zone(self) -> tzinfo | None:
        """A zone beside a date is that of the export, not of the rows."""
        texts = (" ".join(cells) for cells in self._table.titles)
        zones = (times.header_zone(text) for text in texts if not re.search(r"\d{4}", text))
        return next(filter(None, zones), None)

    def _moment(self, cell: str, clock: str | None) -> tuple[datetime | None, str]:
        moment, zone = times.parse_plain(cell), ""
        if cell and not moment:
            day, clock_s, zone = self._stamps.get(cell) or times.split_stamp(cell)
            moment = times.parse_day(day, self._order)
            moment = moment and moment + timedelta(seconds=clock_s or 0)
        if moment and clock is not None and moment.time() == time():
            if (clock_s := times.parse_clock_s(clock)) is None:
                return None, ""
            # A date's own offset belongs to its midnight, which is mere padding here.
            moment = moment.replace(tzinfo=None) + timedelta(seconds=clock_s)
            zone = times.split_stamp(clock).zone
        return moment, zone

    def _find_order(self, cells: Iterable[str]) -> DateOrder:
        spelled = (cell for cell in dict.fromkeys(cells) if cell and not times.parse_plain(cell))
        self._stamps = {cell: times.split_stamp(cell) for cell in spelled}
        days = dict.fromkeys(stamp.day for stamp in self._stamps.values())
        proofs, doubtful = times.date_orders(days)
        if len(proofs) > 1:
            cause = f"{proofs['dmy']} has the day first but {proofs['mdy']} the month"
        elif doubtful and not proofs:
            cause = f"the date {doubtful} is ambiguous: it could have the day or the month first"
        else:
            for order in proofs:
                first = "day" if order == "dmy" else "month"
                self._report.notes.append(f"dates have the {first} first")
            return next(iter(proofs), "dmy")
        advice = self._table.spelling.advice(
            "--date-order dmy or --date-order mdy", "write dates as in 2026-03-17"
        )
        raise InputError(f"{self._report.path}: {cause}; {advice}")


def durations_s(table: Table, name: str) -> list[float | None]:
    """A field's durations, which are numbers with a unit or are spelled out, as 8:30:00 is."""
    amounts, cells = Amounts(table, name), table.texts(name)
    if any(amounts.values) and not any(amounts.units):
        advice = table.spelling.advice(f"--unit {name}=h, min or s", "add (min) or the like to it")
        header = table.report.columns[name]
        raise InputError(f"{table.report.path}: {header!r} names no unit; {advice}")
    pairs = zip(cells, amounts.values, strict=True)
    return [parse_duration_s(cell) if number is None else number for cell, number in pairs]


def moved(starts: Sequence[Instant | None], by_s: Sequence[float | None]) -> list[Instant | None]:
    return [
        Instant(*[start.first_s + step_s] * 2)
        if start and step_s is not None and abs(step_s) < 1e9
        else None
        for start, step_s in zip(starts, by_s, strict=True)
    ]
