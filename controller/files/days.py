"""Meter files that hold a day in each row: with a column for each interval, or as NEM12."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta, timezone
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from controller.errors import InputError
from controller.files import times
from controller.files.grids import Grid, Row
from controller.files.layout import Across
from controller.files.numbers import parse_number
from controller.files.report import Report
from controller.files.text import MAX_ROWS
from controller.files.units import as_unit, units_in_title
from controller.flex import Array

_CLOCK = r"\d\d?[:.h]?\d\d(?::00)?(?: ?[ap]m)?"
_FEWEST_CLOCKS = 12
_FEWEST_NUMBERS = 23
_MARKET_TIME = timezone(timedelta(hours=10))
"""NEM12 has no summer time, in any state."""


def intervals_across(headers: Sequence[str]) -> Across | None:
    """Columns such as 00:00, 00:30 and so on, or numbered ones such as HH1 to HH48."""
    if len(headers) < _FEWEST_CLOCKS or any(map(times.has_date, headers[:10])):
        return None
    if headers[0] == "column 1":  # With no header, only a date and a whole day are beyond doubt.
        periods = {at: (str(at), "value") for at in range(1, len(headers))}
        return Across("period", periods) if len(periods) in (24, 48, 96, 288) else None
    families: dict[str, dict[int, str]] = defaultdict(dict)
    for index, header in enumerate(headers):
        start, _ = times.split_interval(header)
        if times.parse_clock_s(start) is not None and not any(units_in_title(header)):
            families[""][index] = header
        elif found := re.search(rf"\d\d?:\d\d(?: ?- ?{_CLOCK}|:00)?(?: ?[ap]m)?|\d+", header, re.I):
            families[re.sub(r"\d", "", header.replace(found[0], " ")).strip()][index] = found[0]
    for rest, labels in sorted(families.items(), key=lambda each: not any(units_in_title(each[0]))):
        texts = list(labels.values())
        header = f"value ({rest.strip('()[]_ ')})" if any(units_in_title(rest)) else "value"
        if len(texts) >= _FEWEST_NUMBERS and all(map(str.isdecimal, texts)):
            first = int(texts[0])
            if first <= 1 and list(map(int, texts)) == list(range(first, first + len(texts))):
                return Across("period", {at: (text, header) for at, text in labels.items()})
        if clocks := _as_clocks(texts):
            cells = ((clock, header) for clock in clocks)
            return Across("time_of_day", dict(zip(labels, cells, strict=True)))
    return None


def _as_clocks(texts: list[str]) -> list[str]:
    """The labels as times of day, if they mostly rise by one step."""
    texts = times.numbers_as_clocks([re.sub(r"\s*-\s*(?=\d\d?:)", " - ", text) for text in texts])
    clocks_s = [times.parse_clock_s(times.split_interval(text)[0]) for text in texts]
    steps_s = [b - a for a, b in pairwise(clocks_s) if a is not None and b is not None]
    if len(steps_s) < _FEWEST_CLOCKS - 1 or not 0 < steps_s[0] <= 7200:
        return []
    if steps_s.count(steps_s[0]) < 0.8 * len(steps_s):
        return []
    return [*texts[:-1], "24:00"] if clocks_s[-1] == 0 else texts


class _Channel(NamedTuple):
    """One register of one meter, from a record 200."""

    meter: str
    suffix: str
    """It starts with E for energy taken from the grid, and with B for energy fed in."""
    to_kw: float | None
    minutes: int


def from_nem12(report: Report, grids: Sequence[Grid]) -> Grid | None:
    """The net power in a file of the Australian market's format, as an ordinary table."""
    for grid in grids:
        if _is_nem(report, grid):
            readings = islice(_net(report, _nem12_days(report, grid)), MAX_ROWS + 1)
            rows: list[Row] = [(0, ("time", "length", "power_kw")), *readings]
            return Grid(rows.__iter__, "NEM12, at UTC+10", grid.row_word)
    return None


def _is_nem(report: Report, grid: Grid) -> bool:
    try:
        head = [[cell.strip().upper() for cell in cells] for _, cells in islice(grid.rows(), 20)]
    except InputError:
        return False
    if any(cells[:2] == ["100", "NEM13"] for cells in head):
        raise InputError(f"{report.path}: NEM13 holds no intervals; ask for the NEM12 file")
    return any(cells[:1] == ["200"] and len(cells) > 8 and as_unit(cells[7]) for cells in head)


_Days = dict[datetime, dict[_Channel, tuple[int, Array]]]


def _nem12_days(report: Report, grid: Grid) -> _Days:
    """The line and the readings of each day and channel. A later record replaces an earlier."""
    days: _Days = defaultdict(dict)
    channel, readings = None, np.empty(0)
    for number, raw in grid.rows():
        kind, *cells = [cell.strip() for cell in raw] or [""]
        kind = kind.removesuffix(".0")
        try:
            if kind == "200":
                channel = _channel(cells)
            elif kind == "300" and channel:
                count = 1440 // channel.minutes
                day, quality = times.parse_day(cells[0], "ymd"), cells[count + 1 : count + 2]
                if not day or any(map(parse_number, quality)):
                    raise ValueError
                readings = np.array(list(_readings(cells[1 : count + 1]))).reshape(count)
                readings *= np.nan if quality == ["N"] else 1
                days[day][channel] = number, readings
            elif kind == "400" and cells[2] == "N":  # Null: these intervals were never read.
                readings[int(cells[0]) - 1 : int(cells[1])] = np.nan
            elif sum(map(bool, cells)) > _FEWEST_NUMBERS:
                raise ValueError
        except (ValueError, IndexError, ZeroDivisionError):
            raise InputError(
                f"{report.path}, {grid.row_word} {number}: this NEM12 record is damaged, "
                "or does not fit its meter's unit and interval"
            ) from None
    return days


def _channel(cells: list[str]) -> _Channel:
    unit, minutes = as_unit(cells[6]), int(cells[7])
    if minutes < 0 or 1440 % minutes:
        raise ValueError
    per_hour = {"energy": 60 / minutes, "power": 1}
    to_kw = unit.scale * per_hour[unit.quantity] if unit and unit.quantity in per_hour else None
    return _Channel(cells[0], cells[3].upper(), to_kw, minutes)


def _readings(cells: Iterable[str]) -> Iterator[float]:
    for cell in cells:
        yield float(cell.replace(",", ".")) if cell else np.nan


def _net(report: Report, days: _Days) -> Iterator[Row]:
    channels = {each for day in days.values() for each in day}
    used = {each for each in channels if each.to_kw and each.suffix[:1] in ("E", "B")}
    if not used:
        raise InputError(f"{report.path}: the NEM12 file has no readings of an E or B channel")
    report.notes += sorted({f"channel {each.suffix} is left out" for each in channels - used})
    if len(meters := sorted({each.meter for each in used})) > 1:
        report.warnings.append(f"the meters {', '.join(meters)} are added up")
    # A file of exports alone is a generator's output.
    export_sign = -1 if any(each.suffix[0] == "E" for each in used) else 1
    if len({each.suffix[0] for each in used}) > 1:
        report.warnings.append("exports (B channels) are taken off imports (E channels)")
    for day, by_channel in sorted(days.items()):
        parts = {each: found for each, found in by_channel.items() if each in used}
        if not parts:
            continue
        step = math.gcd(*(each.minutes for each in parts))
        power_kw = sum(
            np.repeat(readings, each.minutes // step)
            * (each.to_kw or 0)
            * (export_sign if each.suffix[0] == "B" else 1)
            for each, (_, readings) in parts.items()
        )
        midnight, length = day.replace(tzinfo=_MARKET_TIME), f"{step} min"
        line = min(number for number, _ in parts.values())
        for slot, kw in enumerate(np.asarray(power_kw).tolist()):
            yield line, (str(midnight + timedelta(minutes=slot * step)), length, f"{kw:.6f}")
