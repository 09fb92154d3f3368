"""NREL's truck schedules (Borlaug et al. 2021) as stays.

They list undated vehicle-days, cut at midnight. Each becomes one truck whose day repeats, so its
evening and morning at the depot join. It charges for the whole day's miles in its longest break.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path

from controller.errors import InputError
from controller.files.amounts import numbers
from controller.files.cells import compact
from controller.files.grids import Grid
from controller.files.table import Table
from controller.files.times import parse_clock_s
from controller.site.calendar import DAY_S
from controller.site.records import Stay

_KWH_PER_MILE = 1.8
_NEEDED = ("veh_op_day_id", "start_time", "end_time", "on_shift", "vmt")


def schedule_in(path: Path) -> Path:
    """The schedule of a fleet's folder, or of the summary beside it. Other paths stay."""
    if path.name == "veh_op_days.csv":
        path = path.parent
    return path / "veh_schedules.csv" if (path / "veh_schedules.csv").is_file() else path


def is_schedule(grids: Sequence[Grid]) -> bool:
    first = next((cells for grid in grids for _, cells in grid.rows()), [])
    return all(compact(name) in compact("".join(first)) for name in _NEEDED)


def read_stays(table: Table, zone: tzinfo | None) -> list[Stay]:
    if absent := [name for name in _NEEDED if name not in table]:
        raise table.missing(*absent)
    report = table.report
    miles: dict[str, float] = defaultdict(float)
    breaks: dict[str, list[tuple[float, float]]] = defaultdict(list)
    starts_s, ends_s = (map(parse_clock_s, table.texts(name)) for name in _NEEDED[1:3])
    amounts = (numbers(table, name) for name in _NEEDED[3:])
    rows = zip(table.texts("veh_op_day_id"), starts_s, ends_s, *amounts, strict=True)
    for row, (truck, start_s, end_s, on_shift, distance) in enumerate(rows):
        if None in (start_s, end_s, on_shift, distance) or not truck:
            raise InputError(f"{report.path}, {table.place(row)}: a cell is empty or unreadable")
        miles[truck] += distance
        if not on_shift:
            breaks[truck].append((start_s, DAY_S if end_s == DAY_S - 1 else end_s))

    monday = datetime(2024, 1, 8, tzinfo=zone or UTC)
    stays = []
    for truck, distance in miles.items():
        spans = sorted(breaks[truck])
        if not spans:
            report.skip("never off shift", f"vehicle-day {truck}")
            continue
        if len(spans) > 1 and spans[0][0] == 0 and spans[-1][1] == DAY_S:
            spans = [*spans[1:-1], (spans[-1][0], DAY_S + spans[0][1])]
        longest = max(spans, key=lambda span: span[1] - span[0])
        arrival_s, departure_s = ((monday + timedelta(seconds=at)).timestamp() for at in longest)
        name = f"truck-{truck}"
        stays.append(Stay(name, arrival_s, departure_s, distance * _KWH_PER_MILE, vehicle_id=name))
    report.rows = len(miles) + report.skipped["more cells than the header has"]
    report.warnings.append(
        f"{len(table):,} undated shifts and breaks are read as {len(miles):,} vehicle-days: each "
        f"truck's longest break, joined over midnight, from Monday {monday:%Y-%m-%d} "
        f"({monday.tzinfo}), needing {_KWH_PER_MILE} kWh per mile"
    )
    return stays
