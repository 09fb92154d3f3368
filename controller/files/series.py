"""Loads, prices and signals from a table."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.errors import InputError
from controller.files import days, fields, times
from controller.files.amounts import Amounts
from controller.files.cells import compact
from controller.files.grids import read_grids
from controller.files.intervals import Instants, choose_timing, read_intervals
from controller.files.report import AS_FOUND, Report, SkipError, Spelling
from controller.files.table import Table
from controller.files.text import MAX_ROWS
from controller.flex import Array
from controller.site.series import Series

SeriesKind = Literal["power", "price", "signal"]
_POWER_WORDS = "power|load(?!.?profile)|demand|leistung|last(?!gang)|effekt|puissance|vermogen"
_MOST_USUAL_KW = 5000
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
    grids = read_grids(report, spelling)
    if nem12 := days.from_nem12(report, grids):
        grids = [nem12]
    table = Table(
        report, grids, fields.SERIES[kind], columns, spelling, days.intervals_across, MAX_ROWS
    )
    name = fields.SERIES[kind][-1].name
    choose_timing(table)
    _choose_values(table, name)
    amounts = Amounts(table, name)
    numbers = np.array(amounts.values, float)
    starts, ends = read_intervals(table, times.as_zone(timezone), start_s, period_s)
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
        # An interval may be written to end a second or a minute early: 00:00 to 00:14.
        lengths_s += np.select([np.round(lengths_s) % 60 == 59, lengths_s % 300 == 240], [1, 60])
        lengths_s = np.minimum(lengths_s, np.append(np.diff(times_s), np.inf))
        if (lengths_s <= 0).any():
            place = table.place(rows[int(np.argmin(lengths_s))])
            raise InputError(f"{report.path}, {place}: the interval does not end after its start")
    else:
        lengths_s = _lengths_s(table, times_s, period_s)

    units = [amounts.units[row] for row in rows]
    if (
        is_energy := np.array([unit is not None and unit.quantity == "energy" for unit in units])
    ).any():
        report.notes.append("energy per interval is read as mean power")
        values = np.where(is_energy, values * 3600 / lengths_s, values)
    _warn_of_values(table, kind, rows, values, has_unit=any(units))
    gaps = np.flatnonzero(times_s[:-1] + lengths_s[:-1] < times_s[1:] - 1e-3)
    table.warn("a gap follows, in which the value is unknown", (rows[at] for at in gaps))
    ends_s = times_s + lengths_s
    edges_s = np.insert(np.append(times_s, ends_s[-1]), gaps + 1, ends_s[gaps])
    unitless = kind == "signal" and not any(units) and np.nanmax(np.abs(values)) <= 1 + 1e-6
    return SeriesFile(
        **vars(report),
        series=Series(edges_s, np.insert(values, gaps + 1, np.nan)),
        unit="per kWh" if kind == "price" else "" if unitless else "kW",
    )


def _choose_values(table: Table, name: str) -> None:
    if name in table and name in table.given:
        return
    if table.folded is not None:
        table.assign(name, table.folded)
    elif name not in table:
        spare = table.spare_columns(name)
        spare = [at for at in spare if compact(table.headers[at]) not in _COUNTERS] or spare
        if len(spare) != 1:
            raise table.missing(name)
        table.assign(name, spare[0])
    elif rivals := table.rivals(name):
        others = ", ".join(repr(table.headers[at]) for at in rivals)
        table.report.warnings.append(
            f"read {table.report.columns[name]!r}, not {others}; "
            f"to read another, {table.advice(name, rivals[0])}"
        )


def _in_order(table: Table, stamps: Instants, values: Array, name: str) -> tuple[list[int], Array]:
    """The rows that have a time of their own, oldest first, and those times."""
    report = table.report
    timing = next(iter(report.columns))
    timed, cells = [], table.texts(timing)
    for row, stamp in enumerate(stamps):
        if stamp is None:
            table.skip(row, SkipError.of("time", cells[row]))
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
        elif (other := row_at.setdefault(time_s, row)) != row:
            # A row with no value, such as one in another unit, gives way.
            if math.isnan(values[other]):
                row_at[time_s] = row
            elif not math.isnan(values[row]) and values[row] != values[other]:
                clashes.append(row)
            left_out = other if row_at[time_s] == row else row
            report.skip("a time that another row has", table.place(left_out))
    cells = table.texts(name)
    for row in sorted(row for row in row_at.values() if math.isnan(values[row])):
        table.skip(row, SkipError.of("value", cells[row]))
    if len(clashes) > max(len(timed) / 4, 1):
        is_timed = table.share_with_clock("time") or table.has_any("time_of_day", "hour", "period")
        advice = "" if is_timed else f", or if it has times of day, {table.advice('time_of_day')}"
        raise InputError(
            f"{report.path}, {table.place(min(clashes))}: {len(clashes):,} rows give another value "
            f"for the same time; keep one series in the file{advice}"
        )
    table.warn("another value for the same time is left out", sorted(clashes))
    advice = table.spelling.advice("--timezone to a fixed offset such as +01:00", "add offsets")
    table.warn(
        "there is a value for the hour that the clock change skips; "
        f"if the file ignores daylight saving, {advice}",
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
            _warn_of_no_unit(table, float(np.median(size)))
        if len(size) > 24 and (np.diff(size) >= 0).all() and np.mean(np.diff(size) > 0) > 0.5:
            report.warnings.append("the values never fall: they may be a meter's running total")
    if kind == "price":
        if negative:
            report.notes.append(f"{len(negative):,} prices are negative, and are kept")
        if not has_unit and np.median(size) > 5:
            advice = table.spelling.advice(
                "--unit price_per_kwh=/MWh or --unit price_per_kwh=ct/kWh",
                "add (EUR/MWh) or (ct/kWh) to the header",
            )
            report.warnings.append(f"the prices name no unit and are high for a kWh; {advice}")
    if (usual := np.percentile(size, 95)) > 0:
        spikes = sorted(rows[at] for at in np.flatnonzero(np.abs(values) > 50 * usual))
        table.warn("the value is over 50 times the usual high", spikes)


def _warn_of_no_unit(table: Table, usual: float) -> None:
    header = table.report.columns["power_kw"]
    told = f"{header!r} names no unit, and is read as kW"
    if usual > _MOST_USUAL_KW:
        advice = table.spelling.advice("--unit power_kw=W", "add (W) to the header")
        table.report.warnings.append(f"{told}; if it is watts, {advice}")
    elif re.search(_POWER_WORDS, header.lower()):
        table.report.notes.append(told)
    else:
        advice = table.spelling.advice("--unit power_kw=kWh", "add (kWh) to the header")
        table.report.warnings.append(f"{told}; if it is energy per interval, {advice}")
