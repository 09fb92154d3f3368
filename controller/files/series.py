"""Loads, prices and signals from a table."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import chain, pairwise
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.errors import InputError
from controller.files import fields, times
from controller.files.cells import compact
from controller.files.dates import Dates
from controller.files.grids import read_grids
from controller.files.report import AS_FOUND, Report, SkipError, Spelling
from controller.files.table import Table
from controller.files.times import Instant
from controller.flex import Array
from controller.site.series import Series

SeriesKind = Literal["power", "price", "signal"]
_Instants = list[Instant | None]
_COUNTERS = {"", "index", "period", "step", "slot", "interval", "n", "i", "k", "id", "unnamed0"}
_STEP_WINDOW = 9


@dataclass(kw_only=True)
class SeriesFile(Report):
    series: Series
    unit: Literal["kW", "per kWh", ""]
    """Empty for a signal that names no unit and stays within [-1, 1]."""


def read_series(
    path: Path | str,
    kind: SeriesKind,
    timezone: str | tzinfo | None = None,
    columns: Mapping[str, str] | None = None,
    spelling: Spelling = AS_FOUND,
    *,
    start_s: float | None = None,
    period_s: float | None = None,
) -> SeriesFile:
    """Read a series. A file without dates starts at `start_s`; values alone last `period_s`."""
    report = Report(path=Path(path))
    table = Table(report, read_grids(report, spelling), fields.SERIES[kind], columns, spelling)
    name = fields.SERIES[kind][-1].name
    _choose_columns(table, name)
    numbers = np.array(table.numbers(name), float)
    starts, ends = _read_times(table, times.as_zone(timezone), start_s, period_s)
    stamped_at_end = not any(starts)
    rows, times_s = _in_order(table, ends if stamped_at_end else starts, numbers, name)
    values = numbers[rows]
    if np.isnan(values).all():
        raise report.nothing_usable()

    if stamped_at_end:
        report.notes.append("each value holds until its time")
        lengths_s = _lengths_s(table, -times_s[::-1], period_s)[::-1]
        times_s = times_s - lengths_s
    elif all(stated_ends := [ends[row] for row in rows]):
        pairs = zip(filter(None, stated_ends), times_s, strict=True)
        lengths_s = np.array([end.after(time_s) - time_s for end, time_s in pairs])
        room_s = np.append(np.diff(times_s), np.inf)
        # An interval may be written to end a second early, as in 00:00 to 00:59:59.
        lengths_s = np.where(lengths_s + 1 >= room_s, room_s, lengths_s)
        if (lengths_s <= 0).any():
            place = table.place(rows[int(np.argmin(lengths_s))])
            raise InputError(f"{report.path}, {place}: the interval does not end after its start")
    else:
        lengths_s = _lengths_s(table, times_s, period_s)

    unit = table.unit(name)
    if kind != "price" and unit and unit.quantity == "energy":
        report.notes.append("energy per interval is read as mean power")
        values = values * 3600 / lengths_s
    _warn_of_values(table, kind, rows, values, has_unit=unit is not None)
    gaps = np.flatnonzero(times_s[:-1] + lengths_s[:-1] < times_s[1:] - 1e-3)
    table.warn("a gap follows, in which the value is unknown", (rows[at] for at in gaps))
    ends_s = times_s + lengths_s
    edges_s = np.insert(np.append(times_s, ends_s[-1]), gaps + 1, ends_s[gaps])
    unitless = kind == "signal" and not unit and np.nanmax(np.abs(values)) <= 1 + 1e-6
    return SeriesFile(
        **vars(report),
        series=Series(edges_s, np.insert(values, gaps + 1, np.nan)),
        unit="per kWh" if kind == "price" else "" if unitless else "kW",
    )


def _choose_columns(table: Table, name: str) -> None:
    if "time" not in table and "end" not in table and (dated := table.spare_columns("time")):
        table.assign("time", dated[0])
    if not any(each in table for each in ("time", "end", "time_of_day", "elapsed", "hour")):
        for index in table.spare_columns("time_of_day")[:1]:
            if table.headers[index] != table.headers[-1]:
                table.assign("time_of_day", index)
    if "time_of_day" in table:
        table.forget("hour")
    if any(each in table for each in ("time", "end", "time_of_day")):
        table.forget("elapsed")
    if name not in table:
        spare = table.spare_columns(name)
        spare = [at for at in spare if compact(table.headers[at]) not in _COUNTERS] or spare
        if len(spare) != 1:
            raise table.missing(name)
        table.assign(name, spare[0])
    elif name not in table.given:
        field = fields.SERIES["price" if name == "price_per_kwh" else "power"][-1]
        others = (table.headers[at] for at in table.spare_columns(name))
        if rivals := [repr(header) for header in others if field.rank(header) is not None]:
            table.report.warnings.append(
                f"read {table.report.columns[name]!r}, not {', '.join(rivals)}; "
                f"choose with --column {name}=HEADER"
            )


def _read_times(
    table: Table, zone: tzinfo | None, start_s: float | None, period_s: float | None
) -> tuple[_Instants, _Instants]:
    """Where each row starts and ends, as far as the file says."""
    nothing: _Instants = [None] * len(table)
    if "time" not in table and "end" not in table:
        return _undated(table, zone, start_s, period_s), nothing
    starts, ends = zip(*map(times.split_interval, table.texts("time")), strict=True)
    end_cells = table.texts("end") if "end" in table else list(ends)
    dates = Dates(table, zone, chain(starts, end_cells))
    zones = table.texts("timezone") if "timezone" in table else None
    clocks = _clocks(table)
    if "time" not in table:
        return nothing, dates.instants("end", end_cells, clocks, zones)
    return (
        dates.instants("time", starts, clocks, zones),
        dates.instants("end" if "end" in table else "time", end_cells, None, zones)
        if clocks is None
        else nothing,
    )


def _clocks(table: Table) -> list[str] | None:
    if "time_of_day" in table:
        return [times.split_interval(cell)[0] for cell in table.texts("time_of_day")]
    if "hour" not in table:
        return None
    hours = table.numbers("hour")
    ending = 0 not in hours and (24 in hours or "end" in table.report.columns["hour"].lower())
    if ending:
        table.report.notes.append("hours count from 1, which ends at 01:00")
    return ["" if hour is None else _as_clock(hour - ending) for hour in hours]


def _as_clock(hours: float) -> str:
    return "{}:{:02}".format(*divmod(round(hours * 60), 60))


def _undated(
    table: Table, zone: tzinfo | None, start_s: float | None, period_s: float | None
) -> _Instants:
    path = table.report.path
    if start_s is None:
        raise InputError(f"{path}: there is no column of dates; give the start with --start")
    hours = table.numbers("hour")
    if max(filter(None, hours), default=0) > 24:
        first = min(hour for hour in hours if hour is not None)
        return _after(start_s, [None if hour is None else (hour - first) * 3600 for hour in hours])
    if "elapsed" not in table and (clocks := _clocks(table)):
        zone = zone or UTC
        table.report.notes.append(f"times of day are in {zone}, from the day of the start")
        day = datetime.fromtimestamp(start_s, zone).replace(
            hour=0, minute=0, second=0, microsecond=0
        )
        found: _Instants = []
        last_s = 0.0
        for clock_s in map(times.parse_clock_s, clocks):
            if clock_s is not None:
                day += timedelta(days=last_s - clock_s > 7200)  # Less is a clock change.
                last_s = clock_s
            found.append(
                None if clock_s is None else times.locate(day + timedelta(0, clock_s), zone)
            )
        return found
    offsets_s = table.numbers("elapsed")
    if "elapsed" in table and not table.unit("elapsed"):
        steps = {b - a for a, b in pairwise(offsets_s) if a is not None and b is not None}
        if steps - {1}:
            header = table.report.columns["elapsed"]
            raise InputError(f"{path}: {header!r} names no unit; set --unit elapsed=s, min or h")
        table.forget("elapsed")  # It only counts the periods.
    if "elapsed" not in table:
        if period_s is None:
            raise InputError(f"{path}: there are no times; give the step with --period-minutes")
        table.report.notes.append(
            f"there are no times, so each row lasts {period_s / 60:g} minutes"
        )
        table.warn("a row without a value is passed over, and takes no time", table.after_breaks())
        offsets_s = [row * period_s for row in range(len(table))]
    return _after(start_s, offsets_s)


def _after(start_s: float, offsets_s: list[float | None]) -> _Instants:
    return [
        None if at is None or abs(at) > 1e9 else Instant(start_s + at, start_s + at)
        for at in offsets_s
    ]


def _in_order(table: Table, stamps: _Instants, values: Array, name: str) -> tuple[list[int], Array]:
    """The rows that have a time of their own, oldest first, and those times."""
    report = table.report
    timing = next(each for each in report.columns if each != "timezone")
    timed = []
    for row, stamp in enumerate(stamps):
        if stamp is None:
            table.skip(row, SkipError.of("time", table.texts(timing)[row]))
        else:
            timed.append((row, stamp))
    if np.sign(np.diff([stamp.first_s for _, stamp in timed])).sum() < 0:
        report.notes.append("the newest row comes first")
        timed.reverse()
    row_at: dict[float, int] = {}
    clashes = []
    for row, stamp in timed:
        time_s = stamp.second_s if stamp.first_s in row_at else stamp.first_s
        if stamp.skipped:
            report.skip("a time that the clock change skips", table.place(row))
        elif time_s in row_at:
            report.skip("a time that another row has", table.place(row))
            if not np.array_equal(values[row], values[row_at[time_s]], equal_nan=True):
                clashes.append(row)
        else:
            row_at[time_s] = row
            if math.isnan(values[row]):
                table.skip(row, SkipError.of("value", table.texts(name)[row]))
    if len(clashes) > max(len(timed) / 4, 1):
        raise InputError(
            f"{report.path}, {table.place(min(clashes))}: {len(clashes):,} rows give another value "
            "for the same time; keep one series in the file, or name its time of day with "
            "--column time_of_day=HEADER"
        )
    table.warn("another value for the same time is left out", sorted(clashes))
    table.warn(
        "there is a value for the hour that the clock change skips; if the file ignores daylight "
        "saving, give a fixed offset such as --timezone +01:00",
        [row for row, stamp in timed if stamp.skipped and not math.isnan(values[row])],
    )
    times_s = sorted(row_at)
    return [row_at[time_s] for time_s in times_s], np.array(times_s, float)


def _lengths_s(table: Table, times_s: Array, period_s: float | None) -> Array:
    """A value holds until the next, except across a hole in an otherwise regular series."""
    steps_s = np.diff(times_s)
    if not len(steps_s):
        if period_s is None:
            raise InputError(f"{table.report.path}: one time alone does not say how long it holds")
        return np.array([period_s])
    usual_s = np.full(len(steps_s), np.median(steps_s))
    if len(steps_s) > _STEP_WINDOW:
        # A running median follows a change of step, as when hourly prices turn quarter-hourly.
        padded_s = np.pad(steps_s, _STEP_WINDOW // 2, "reflect")
        usual_s = np.median(sliding_window_view(padded_s, _STEP_WINDOW), axis=1)
    regular = np.mean(np.abs(steps_s - usual_s) <= 0.1 * usual_s) > 0.6
    hole = regular & (steps_s > 1.5 * usual_s)
    return np.append(np.where(hole, usual_s, steps_s), usual_s[-1])


def _warn_of_values(
    table: Table, kind: SeriesKind, rows: list[int], values: Array, *, has_unit: bool
) -> None:
    report = table.report
    negative = [rows[at] for at in np.flatnonzero(values < 0)]
    size = np.abs(values[~np.isnan(values)])
    if kind == "power":
        table.warn(f"negative power is kept, down to {np.nanmin(values):.3g} kW", sorted(negative))
        if not has_unit:
            report.notes.append("the values name no unit, and are read as kW")
        if len(size) > 24 and (np.diff(size) >= 0).all() and np.mean(np.diff(size) > 0) > 0.5:
            report.warnings.append("the values never fall: they may be a meter's running total")
    if kind == "price":
        if negative:
            report.notes.append(f"{len(negative):,} prices are negative, and are kept")
        if not has_unit and np.median(size) > 5:
            report.warnings.append(
                "the prices name no unit and are high for a kWh; if they are per MWh, "
                "set --unit price_per_kwh=/MWh"
            )
    if (usual := np.percentile(size, 95)) > 0:
        spikes = sorted(rows[at] for at in np.flatnonzero(np.abs(values) > 50 * usual))
        table.warn("the value is over 50 times the usual high", spikes)
