"""When each row of a series starts and ends, as far as its file says."""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from itertools import chain, pairwise

from controller.errors import InputError
from controller.files import times
from controller.files.amounts import Amounts, numbers
from controller.files.dates import Dates, durations_s, moved
from controller.files.table import Table
from controller.files.times import Instant
from controller.site.calendar import DAY_S

Instants = list[Instant | None]

_DATE_PARTS = ("year", "month", "day")
_WITHIN_DAY = ("time_of_day", "hour", "period")
_PERIODS_A_DAY = (24, 48, 96, 144, 288)


def choose_timing(table: Table) -> None:
    """Keep one source for the day and one for the time within it."""
    if table.has_any("time", "end") or not all(part in table for part in _DATE_PARTS):
        table.forget(*_DATE_PARTS)
    if not _is_dated(table) and (dated := table.spare_columns("time")):
        table.assign("time", dated[0])
    timed = table.share_with_clock("time" if "time" in table else "end")
    if timed > 0.5:
        table.forget(*_WITHIN_DAY)
    elif not timed and not table.has_any("end_time", "elapsed", "time_of_day", "hour"):
        last = len(table.headers) - 1  # The value itself may look like a time: 12.25.
        for index in [at for at in table.spare_columns("time_of_day") if at != last][:1]:
            table.assign("time_of_day", index)
    if table.share_with_clock("end") > 0.5:
        table.forget("end_time")
    if "minute" in table and "hour" not in table:
        table.assign("elapsed", table.index("minute"))
    if "time_of_day" in table or "end_time" in table:
        table.forget("hour")
    if "hour" not in table:
        table.forget("minute")
    if table.has_any("time_of_day", "end_time", "hour") or not _is_dated(table):
        table.forget("period")
    if _is_dated(table):
        table.forget("weekday")
    if _is_dated(table) or "time_of_day" in table:
        table.forget("elapsed")
    if table.has_any("end", "end_time"):
        table.forget("length")


def _is_dated(table: Table) -> bool:
    return table.has_any("time", "end", "year")


def read_intervals(
    table: Table, zone: tzinfo | None, start_s: float | None, period_s: float | None
) -> tuple[Instants, Instants]:
    """The starts and the ends. Either may be unknown."""
    if _is_dated(table):
        starts, ends = _dated(table, zone, period_s)
        table.warn_of_spare("timezone")
    else:
        starts, ends = _undated(table, zone, start_s, period_s), [None] * len(table)
        if "weekday" in table:
            table.report.warnings.append(
                "the weekdays are not used, so the first row is on the day of the start; "
                "write dates in their place"
            )
    if "length" in table and not any(ends):
        ends = moved(starts, durations_s(table, "length"))
    if _is_dated(table) and not (any(starts) and any(ends)):
        table.warn_of_spare(*(("end", "end_time") if any(starts) else ("time", "time_of_day")))
    return starts, ends


def _dated(table: Table, zone: tzinfo | None, period_s: float | None) -> tuple[Instants, Instants]:
    nothing: Instants = [None] * len(table)
    days, end_days = _halves(table, "time", "end")
    if "year" in table:
        days = [" ".join(parts) for parts in zip(*map(table.texts, _DATE_PARTS), strict=True)]
    dates = Dates(table, zone, chain(days, end_days))
    name = "time" if any(days) else "end"
    if table.has_any("hour", "period"):
        return _counted(table, dates, name, days if any(days) else end_days, period_s), nothing
    clocks, end_clocks = _halves(table, "time_of_day", "end_time")
    if not any(end_clocks) and (not any(days) or _close_the_day(clocks)):
        clocks, end_clocks = [], clocks
    if not any(days) or (any(end_clocks) and not any(clocks) and not table.share_with_clock(name)):
        return nothing, dates.instants(name, days if any(days) else end_days, end_clocks)
    starts = dates.instants("time", days, clocks)
    if any(end_days):
        name = "end" if "end" in table else "time"
        return starts, dates.instants(name, end_days, end_clocks)
    return starts, dates.next_times("time", days, starts, end_clocks) if any(
        end_clocks
    ) else nothing


def _halves(table: Table, start: str, end: str) -> tuple[list[str], list[str]]:
    """Starts and ends, from two columns or from cells such as 00:00 - 00:15."""
    starts, ends = zip(*map(times.split_interval, table.texts(start)), strict=True)
    return list(starts), table.texts(end) if end in table else list(ends)


def _close_the_day(clocks: list[str]) -> bool:
    """Times that run to 24:00 and lack 00:00 are the ends of their intervals."""
    seen_s = set(map(times.parse_clock_s, set(clocks)))
    return DAY_S in seen_s and 0 not in seen_s


def _counted(
    table: Table, dates: Dates, name: str, days: list[str], period_s: float | None
) -> Instants:
    """Starts from the number of the hour or of the period within each day."""
    offsets_s = _hours_s(table) if "hour" in table else _periods_s(table, period_s)
    starts = dates.instants(name, days, list(map(_as_clock, offsets_s)))
    known_s = sorted({each for each in offsets_s if each is not None})
    step_s = min((b - a for a, b in pairwise(known_s)), default=3600)
    last_s: dict[str, float] = {}
    for day, offset_s in zip(days, offsets_s, strict=True):
        last_s[day] = max(last_s.get(day, 0), offset_s or 0)
    # A day with fewer or more than usual counts the time that passes, over a clock change.
    odd = [day if last_s[day] + step_s != DAY_S else "" for day in days]
    midnights, ends = (dates.instants(name, odd, [at] * len(odd)) for at in ("0:00", "24:00"))
    for row, (start, end) in enumerate(zip(moved(midnights, offsets_s), ends, strict=True)):
        if start and end:
            starts[row] = start if start.first_s < end.first_s else None
    return starts


def _hours_s(table: Table) -> list[float | None]:
    hours = numbers(table, "hour")
    is_named_so = re.search("end|^he$", table.report.columns["hour"].lower())
    first = int(0 not in hours and bool(24 in hours or is_named_so))
    if first:
        table.report.notes.append("hours count from 1, which ends at 01:00")
    pairs = zip(hours, numbers(table, "minute"), strict=True)
    return [None if hour is None else (hour - first) * 3600 + (more or 0) for hour, more in pairs]


def _periods_s(table: Table, period_s: float | None) -> list[float | None]:
    counts = numbers(table, "period")
    first, header = int(0 not in counts), table.report.columns["period"]
    most = max(filter(None, counts), default=0) + 1 - first
    whole_days = [DAY_S / usual for usual in _PERIODS_A_DAY if abs(most - usual) <= usual / 24]
    if not (step_s := whole_days[0] if whole_days else period_s):
        raise InputError(
            f"{table.report.path}: {header!r} runs to {most:g}, which is no whole day; "
            + table.spelling.advice("--period-minutes", "write times of day", is_rare=True)
        )
    table.report.notes.append(f"each {header!r} lasts {step_s / 60:g} minutes, from midnight")
    return [None if count is None else (count - first) * step_s for count in counts]


def _as_clock(offset_s: float | None) -> str:
    return "" if offset_s is None else "{}:{:02}".format(*divmod(round(offset_s / 60), 60))


def _undated(
    table: Table, zone: tzinfo | None, start_s: float | None, period_s: float | None
) -> Instants:
    path = table.report.path
    if start_s is None:
        advice = table.spelling.advice("--start", "add one", is_rare=True)
        raise InputError(f"{path}: there is no column of dates; {advice}")
    start = [Instant(start_s, start_s)] * len(table)
    hours = numbers(table, "hour")
    if max(filter(None, hours), default=0) > 24:
        first = min(hour for hour in hours if hour is not None)
        return moved(start, [None if hour is None else (hour - first) * 3600 for hour in hours])
    if "elapsed" not in table and table.has_any("time_of_day", "hour"):
        clocks, _ = _halves(table, "time_of_day", "end_time")
        clocks_s = _hours_s(table) if "hour" in table else list(map(times.parse_clock_s, clocks))
        table.report.notes.append(f"times of day are in {zone or UTC}, from the day of the start")
        return _from_the_day_of(datetime.fromtimestamp(start_s, zone or UTC), clocks_s)
    elapsed = Amounts(table, "elapsed")
    offsets_s = elapsed.values
    if "elapsed" in table and not any(elapsed.units):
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
    return moved(start, offsets_s)


def _from_the_day_of(start: datetime, clocks_s: list[float | None]) -> Instants:
    day, last_s = start.replace(hour=0, minute=0, second=0, microsecond=0), 0.0
    found: Instants = []
    for clock_s in clocks_s:
        if clock_s is None or abs(clock_s) > 2 * DAY_S:
            found.append(None)
        else:
            day += timedelta(days=last_s - clock_s > 7200)  # Less is a clock change.
            last_s = clock_s
            found.append(times.locate(day + timedelta(0, clock_s), start.tzinfo or UTC))
    return found
