"""Charging sessions from a table."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from itertools import chain
from pathlib import Path

from controller.errors import InputError
from controller.files import fields, shifts
from controller.files.amounts import Amounts, numbers
from controller.files.cells import yes_or_no
from controller.files.dates import Dates, durations_s, moved
from controller.files.doubts import doubts, swapped_dates
from controller.files.grids import read_grids
from controller.files.numbers import parse_number
from controller.files.report import AS_FOUND, Report, SkipError, Spelling
from controller.files.session_columns import STORAGE, choose_columns
from controller.files.table import Table
from controller.files.times import Instant, as_zone, find_zone
from controller.site.records import PowerLimit, Stay, Storage

_MOST_ROWS = 500_000
_CHARGES = ("soc_percent", "target_soc_percent", "end_soc_percent", "booked_soc_percent")
_AMOUNTS = ("max_kw", "stated_energy_kwh", "priority", "max_energy_kwh", "capacity_kwh")


@dataclass(kw_only=True)
class SessionsFile(Report):
    stays: list[Stay] = field(default_factory=list)
    """In order of arrival, each with an id of its own."""
    timezone: tzinfo | None = None
    """The site's zone, if the file names it."""


def read_sessions(
    path: Path | str,
    timezone: str | tzinfo | None = None,
    columns: Mapping[str, str] | None = None,
    spelling: Spelling = AS_FOUND,
) -> SessionsFile:
    """Read sessions. `timezone` is for times that have none; `columns` maps fields to headers."""
    path, zone = Path(path), as_zone(timezone)
    file = SessionsFile(path=shifts.schedule_in(path))
    grids = read_grids(file, spelling)
    if shifts.is_schedule(grids):
        file.stays = shifts.read_stays(Table(file, grids, fields.SHIFTS, None, spelling), zone)
    else:
        table = Table(file, grids, fields.SESSIONS, columns, spelling, most_rows=_MOST_ROWS)
        names = {name for name in table.texts("timezone") if "/" in name}
        file.timezone = find_zone(names.pop()) if len(names) == 1 else None
        file.stays = _Sessions(table, zone or file.timezone).stays()
    if not file.stays:
        raise file.nothing_usable()
    file.stays.sort(key=lambda stay: stay.arrival_s)
    return file


class _Sessions:
    """A table's columns, converted and then put together row by row."""

    def __init__(self, table: Table, zone: tzinfo | None) -> None:
        self._table, self._zone = table, zone
        choose_columns(table)
        dated = ("arrival", "departure", "stated_departure", "booked_arrival")
        self._dates = Dates(table, zone, chain.from_iterable(map(table.texts, dated)))
        self._texts = {each.name: table.texts(each.name) for each in fields.SESSIONS}
        self._arrivals = self._instants("arrival")
        self._departures = self._read_departures()
        self._stated = self._instants("stated_departure")
        self._booked = self._instants("booked_arrival")
        self._energies = self._read_energies()
        self._numbers = {
            name: numbers(table, name, guess_unit=name in ("max_kw", "capacity_kwh", *_CHARGES))
            for name in (*_AMOUNTS, *_CHARGES, *STORAGE)
        }
        self._ids = self._unique_ids()

    def stays(self) -> list[Stay]:
        table = self._table
        stays: dict[int, Stay] = {}
        backwards: dict[int, tuple[float, float]] = {}
        for row, (arrival, departure) in enumerate(
            zip(self._arrivals, self._departures, strict=True)
        ):
            try:
                if arrival is None:
                    raise self._lacks(row, "arrival", "arrival", "arrival_time")
                if departure is None:
                    raise self._lacks(row, "departure", "departure", "departure_time", "duration")
                if (departure_s := departure.after(arrival.first_s)) < arrival.first_s:
                    backwards[row] = (arrival.first_s, departure_s)
                    raise SkipError("departure before arrival")
                if departure_s == arrival.first_s:
                    raise SkipError("departure at the moment of arrival")
                stays[row] = self._stay(row, arrival.first_s, departure_s)
            except SkipError as reason:
                table.skip(row, reason)
        self._warn_of_cells(list(stays))
        for what, rows in chain(swapped_dates(backwards, self._zone), doubts(stays)):
            table.warn(what, rows)
        return list(stays.values())

    def _stay(self, row: int, arrival_s: float, departure_s: float) -> Stay:
        texts, numbers = self._texts, self._numbers
        energy_kwh, storage = self._energy_kwh(row), self._storage(row)
        if energy_kwh < 0 and not storage:
            raise SkipError("negative energy")
        most_kwh = numbers["max_energy_kwh"][row]
        if most_kwh is not None and most_kwh < energy_kwh:
            raise SkipError("max_energy_kwh below energy_kwh")
        # ACN-Data fills an unclaimed session's statement with the true outcome.
        claimed = yes_or_no(texts["claimed"][row]) is not False
        stated = self._stated[row] if claimed else None
        stated_kwh, max_kw = numbers["stated_energy_kwh"][row], numbers["max_kw"][row]
        charger, connector = texts["evse_id"][row], texts["connector"][row]
        if charger and connector and not charger.endswith(f".{connector}"):
            charger = f"{charger}.{connector}"
        return Stay(
            session_id=self._ids[row],
            arrival_s=arrival_s,
            departure_s=departure_s,
            energy_kwh=energy_kwh,
            max_kw=_above_zero(max_kw),
            evse_id=(charger if "evse_id" in self._table else connector) or None,
            vehicle_id=texts["vehicle_id"][row] or None,
            stated_departure_s=stated.after(arrival_s) if stated else None,
            stated_energy_kwh=stated_kwh if claimed and (stated_kwh or 0) >= 0 else None,
            priority=round(numbers["priority"][row] or 0),
            max_energy_kwh=most_kwh,
            storage=storage,
            power_limits=self._power_limits(row),
            soc_percent=numbers["soc_percent"][row],
            target_soc_percent=numbers["target_soc_percent"][row],
            capacity_kwh=_above_zero(numbers["capacity_kwh"][row]),
            booked_arrival_s=booked.first_s if (booked := self._booked[row]) else None,
            booked_soc_percent=numbers["booked_soc_percent"][row],
        )

    def _energy_kwh(self, row: int) -> float:
        """The energy that the row gives, or else what fills its battery to the target."""
        if (energy_kwh := self._energies[row]) is not None:
            return energy_kwh
        lacking = self._lacks(
            row, "energy", "energy_kwh", "meter_start", "meter_stop", "soc_percent"
        )
        start, target, end, _ = (self._numbers[name][row] for name in _CHARGES)
        capacity_kwh = _above_zero(self._numbers["capacity_kwh"][row])
        if start is None or capacity_kwh is None or self._texts["energy_kwh"][row]:
            raise lacking
        if (stated_kwh := self._numbers["stated_energy_kwh"][row]) is not None:
            return stated_kwh
        goal = next(each for each in (end, target, 100) if each is not None)
        return round(max(goal - start, 0) * capacity_kwh / 100, 6)

    def _storage(self, row: int) -> Storage | None:
        discharge_kw, stored_kwh, least_kwh, efficiency, wear, capacity_kwh, soc_percent = (
            self._numbers[name][row] for name in (*STORAGE, "capacity_kwh", "soc_percent")
        )
        if not discharge_kw:
            return None
        if stored_kwh is None and capacity_kwh and soc_percent is not None:
            stored_kwh = capacity_kwh * soc_percent / 100
        if capacity_kwh is None or stored_kwh is None:
            raise SkipError("discharge_kw without capacity_kwh and stored_kwh")
        if not (0 <= stored_kwh <= capacity_kwh and 0 <= (least_kwh or 0) <= capacity_kwh):
            raise SkipError("stored energy outside 0 to capacity_kwh")
        share = 1.0 if efficiency is None else efficiency / 100 if efficiency > 1 else efficiency
        if share < 0.5 or (wear or 0) < 0:
            raise SkipError("efficiency below 0.5, or negative wear_per_kwh")
        return Storage(
            abs(discharge_kw), capacity_kwh, stored_kwh, least_kwh or 0.0, share, wear or 0.0
        )

    def _power_limits(self, row: int) -> tuple[PowerLimit, ...]:
        limits = []
        for entry in filter(str.strip, self._texts["power_limits"][row].split(";")):
            found = re.fullmatch(r"\s*(\d{4}-.*?)\s*/\s*(\d{4}-.*?)\s*=\s*(\d.*?)\s*", entry)
            if not found:
                raise SkipError("power_limits not written as START/END=KW")
            start, end = self._dates.instants("power_limits", found.group(1, 2))
            power = parse_number(found[3])
            if not (start and end and power and start.first_s < end.after(start.first_s)):
                raise SkipError("unreadable time or power in power_limits")
            max_kw = power[0] * (power[1].scale if power[1] else 1)
            limits.append(PowerLimit(start.first_s, end.after(start.first_s), max_kw))
        return tuple(limits)

    def _instants(self, name: str) -> list[Instant | None]:
        clocks = self._texts.get(f"{name}_time", ())
        return self._dates.instants(name, self._texts[name], clocks)

    def _read_departures(self) -> list[Instant | None]:
        table = self._table
        if "departure" in table:
            return self._instants("departure")
        if "departure_time" in table:
            table.report.notes.append("a departure before its arrival's hour is on the next day")
            days, clocks = self._texts["arrival"], self._texts["departure_time"]
            return self._dates.next_times("departure_time", days, self._arrivals, clocks)
        if re.search("charg|lade", (header := table.report.columns["duration"]).lower()):
            table.report.warnings.append(
                f"departures are arrival plus {header!r}, which may end before the plug-out"
            )
        return moved(self._arrivals, durations_s(table, "duration"))

    def _read_energies(self) -> list[float | None]:
        table = self._table
        if "meter_stop" not in table:
            return numbers(table, "energy_kwh", guess_unit=True)
        start, stop = Amounts(table, "meter_start"), Amounts(table, "meter_stop")
        if not (any(start.units) and any(stop.units)):
            raise InputError(
                f"{table.report.path}: the meter readings name no unit; "
                "set --unit meter_start=Wh --unit meter_stop=Wh, or kWh"
            )
        readings = zip(start.values, stop.values, strict=True)
        return [None if a is None or b is None else round(b - a, 6) for a, b in readings]

    def _unique_ids(self) -> list[str]:
        given = self._texts["session_id"]
        taken, repeats, ids = set(given), [], []
        uses: Counter[str] = Counter()
        for row, name in enumerate(given):
            stem = unique = name or f"row-{row + 1}"
            uses[stem] += 1
            if name and uses[stem] > 1:
                repeats.append(row)
            if uses[stem] > 1 or (not name and stem in taken):
                while (unique := f"{stem}~{uses[stem]}") in taken:
                    uses[stem] += 1
            taken.add(unique)
            ids.append(unique)
        self._table.warn("session_id is used again, so it gets a suffix such as ~2", repeats)
        return ids

    def _lacks(self, row: int, label: str, *names: str) -> SkipError:
        cells = [self._texts[name][row] for name in names if name in self._table]
        return SkipError.of(label, cells[0] if all(cells) else "")

    def _warn_of_cells(self, rows: list[int]) -> None:
        table = self._table
        for name, values in self._numbers.items():
            table.warn_of_unread(name, values)
        table.warn_of_unread("stated_departure", self._stated)
        table.warn_of_unread("booked_arrival", self._booked)
        for name, least in (("max_kw", 1e-9), ("capacity_kwh", 1e-9), ("stated_energy_kwh", 0)):
            amounts = self._numbers[name]
            low = (row for row in rows if (value := amounts[row]) is not None and value < least)
            table.warn(f"{name} is not above 0 and left unset", low)
        ends = [
            (row, end)
            for row in rows
            for end in (self._arrivals[row], self._departures[row])
            if end and end.first_s != end.second_s
        ]
        table.warn(
            "a time is in the hour that the clock change repeats; the first that fits is taken",
            dict.fromkeys(row for row, end in ends if end.repeated),
        )
        table.warn(
            "a time is in the hour that the clock change skips; check --timezone",
            dict.fromkeys(row for row, end in ends if end.skipped),
        )
        if "claimed" in table:
            unclaimed = sum(yes_or_no(self._texts["claimed"][row]) is False for row in rows)
            table.report.notes.append(f"{unclaimed:,} unclaimed sessions have no statement")


def _above_zero(value: float | None) -> float | None:
    return value if value and value > 0 else None
