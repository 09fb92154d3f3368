"""`flexdepot-sim inspect`: what a file holds, and what was skipped or looks wrong."""

import json
import math
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, Literal

import click
import numpy as np

from controller.files import (
    FleetFile,
    Report,
    RosterFile,
    SeriesFile,
    SeriesKind,
    SessionsFile,
    Spelling,
    file_options,
    flag_time_s,
    printable,
    read_fleet,
    read_roster,
    read_series,
    read_sessions,
    read_tariff_file,
)
from controller.site.records import RosterLine
from controller.site.tariff import Season, Tariff

Facts = dict[str, Any]
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option(
    "--kind",
    type=click.Choice(["sessions", "power", "price", "signal", "roster", "fleet", "tariff"]),
    default="sessions",
    show_default=True,
    help="What the file holds.",
)
@file_options
@click.option("--start", metavar="TIME", help="Where a series without dates starts, in ISO 8601.")
@click.option(
    "--period-minutes",
    type=click.FloatRange(0.001, 1440),
    help="How long each value lasts in a series without times.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    file: Path,
    kind: Literal["sessions", "roster", "fleet", "tariff"] | SeriesKind,
    timezone: tzinfo | None,
    columns: dict[str, str],
    spelling: Spelling,
    start: str | None,
    period_minutes: float | None,
    as_json: bool,
) -> None:
    """Show how a file is read: what it holds, what was skipped and what looks wrong."""
    report: Report
    if kind == "tariff":
        report = read_tariff_file(file)
        facts = _tariff(report.tariff)
    elif kind == "fleet":
        report = read_fleet(file, columns, spelling)
        facts = _fleet(report)
    elif kind == "roster":
        report = read_roster(file, columns, spelling)
        facts = _roster(report)
    elif kind == "sessions":
        report = read_sessions(file, timezone, columns, spelling)
        facts = _sessions(report, timezone or report.timezone)
    else:
        start_s = flag_time_s("--start", start, timezone) if start else None
        period_s = period_minutes * 60 if period_minutes else None
        report = read_series(
            file, kind, timezone, columns, spelling, start_s=start_s, period_s=period_s
        )
        facts = _series(report, timezone)

    if report.rows:
        facts = {"rows": report.rows, **facts, "columns": report.columns}
        facts["skipped"] = report.skipped if as_json else report.skips()
    facts["warnings"] = report.warnings
    if as_json:
        click.echo(json.dumps(facts, indent=2))
    else:
        _print(facts | {"notes": report.notes} if report.notes else facts)


def _iso(time_s: float, zone: tzinfo | None) -> str:
    return datetime.fromtimestamp(time_s, zone or UTC).isoformat()


def _sessions(file: SessionsFile, zone: tzinfo | None) -> Facts:
    return {
        "sessions": len(file.stays),
        "energy_kwh": round(math.fsum(stay.energy_kwh for stay in file.stays), 6),
        "first_arrival": _iso(file.stays[0].arrival_s, zone),
        "last_departure": _iso(max(stay.departure_s for stay in file.stays), zone),
    }


def _series(file: SeriesFile, zone: tzinfo | None) -> Facts:
    edges_s, values = file.series.edges_s, file.series.values
    return {
        "values": int(np.isfinite(values).sum()),
        "start": _iso(edges_s[0], zone),
        "end": _iso(edges_s[-1], zone),
        "step_s": round(float(np.median(np.diff(edges_s))), 3),
        "unit": file.unit,
        "min": round(float(np.nanmin(values)), 6),
        "mean": round(float(file.series.means(edges_s[[0, -1]])[0]), 6),
        "max": round(float(np.nanmax(values)), 6),
    }


def _roster(file: RosterFile) -> Facts:
    vehicles = {line.vehicle_id for line in file.lines}
    return {"vehicles": len(vehicles), "departures": list(map(_departure, file.lines))}


def _departure(line: RosterLine) -> str:
    day = line.day or ("daily" if line.weekday is None else _WEEKDAYS[line.weekday])
    parts = [
        "stays in" if line.cancelled else _clock(line.departure_minute),
        "" if line.arrival_minute is None else f"due from {_clock(line.arrival_minute)}",
        "" if line.energy_kwh is None else f"{line.energy_kwh:g} kWh",
        "" if line.target_soc_percent is None else f"to {line.target_soc_percent:g}%",
        f"priority {line.priority}" if line.priority else "",
    ]
    return f"{line.vehicle_id}: {day} {', '.join(filter(None, parts))}"


def _fleet(file: FleetFile) -> Facts:
    lines = [
        f"{each.id}: {each.type or 'no type'}, tags {', '.join(each.tags) or 'none'}"
        for each in file.vehicles
    ]
    return {"vehicles": len(lines), "fleet": lines}


def _clock(minute: float) -> str:
    return "{:02}:{:02}".format(*divmod(round(minute), 60))


def _tariff(tariff: Tariff) -> Facts:
    charges = [
        f"{each.per_kw:g} per kW, {each.name}, in months "
        + " ".join(map(str, sorted({month for window in each.windows for month in window.months})))
        for each in tariff.demand_charges
    ]
    return {"seasons": list(map(_season, tariff.seasons)), "demand_charges": charges}


def _season(season: Season) -> str:
    span = "{:02}-{:02} to {:02}-{:02}".format(*season.first_day, *season.last_day)
    days = f"{_WEEKDAYS[min(season.weekdays)]}-{_WEEKDAYS[max(season.weekdays)]}"
    steps = zip(season.start_hours, season.price_per_kwh, strict=True)
    prices = ", ".join(f"{price:g} from {_clock(hour * 60)}" for hour, price in steps)
    return f"{span}, {days}: {prices} per kWh; {season.demand_charge_per_kw:g} per kW of peak"


def _print(facts: Facts) -> None:
    for name, value in facts.items():
        label = name.capitalize().replace("_kwh", " (kWh)").replace("_s", " (s)").replace("_", " ")
        if isinstance(value, dict):
            width = max(map(len, value))
            value = [f"{field:{width}}  from {header!r}" for field, header in value.items()]
        elif not isinstance(value, list):
            value = [value or "none" if isinstance(value, str) else f"{value:,}"]
        for index, line in enumerate(value or ["none"]):
            click.echo(f"{'' if index else label:16}{printable(line)}")
