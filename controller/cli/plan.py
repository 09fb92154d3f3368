"""`flexdepot plan`: one file of sessions, planned once."""

import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, get_args

import click
import numpy as np
from threadpoolctl import threadpool_limits

from controller import flex
from controller.cli._plan_outlooks import Verdict, verdicts
from controller.cli._plan_output import Planned
from controller.errors import InputError
from controller.files import Spelling, file_options, print_report, read_series, read_sessions
from controller.flex import Array, Batteries, Goal
from controller.flex.pipeline import Fit
from controller.site.records import Stay
from controller.site.sections.vehicles import VehicleSettings
from controller.site.stays import as_batteries

_FILE = click.Path(path_type=Path)
_PLOT_TYPES = (".png", ".svg", ".pdf", ".jpg")
_MOST_CELLS = 30_000_000


class _Number(click.FloatRange):
    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if np.isnan(number := super().convert(value, param, ctx)):
            self.fail(f"{value!r} is not a number.", param, ctx)
        return number


def _count(context: click.Context, option: click.Parameter, text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and len(text) < 7 and int(text) >= 1):
        raise click.BadParameter('must be "auto" or a whole number from 1')
    return text if text == "auto" else int(text)


@click.command(context_settings={"show_default": True})
@click.argument("sessions", type=_FILE)
@click.option("--start", metavar="TIME", help="Default: the period of the first arrival.")
@click.option("--period-minutes", type=_Number(1, 1440), default=15, help="A period's length.")
@click.option("--periods", type=click.IntRange(1, 672), default=96, help="How many to plan.")
@click.option(
    "--batteries", metavar="K|auto", default="auto", callback=_count, help="At most this many."
)
@click.option(
    "--fit", type=click.Choice(get_args(Fit)), default="fast", help="How to fit the model."
)
@click.option(
    "--objective",
    type=click.Choice(["peak", "follow", "cost"]),
    help="Default: peak, or follow with --signal.",
)
@click.option("--signal", type=_FILE, help="The kW to follow, or the prices for cost.")
@click.option(
    "--gap-percent",
    type=_Number(0, 1e6),
    help="What the fast fit may trade for flexibility. Default: 0.1; 1 for a large fleet's peak.",
)
@click.option(
    "--fit-limit-s", type=_Number(0, min_open=True), default=1800, help="For a slow --fit."
)
@click.option("--max-kw", type=_Number(0, 10_000, min_open=True), help="For sessions with none.")
@click.option("--schedules", type=_FILE, help="Write every session's power to this CSV file.")
@click.option("--plot", type=_FILE, help=f"Draw the plan in this file: {', '.join(_PLOT_TYPES)}.")
@click.option("--json", "as_json", is_flag=True, help="Print the plan and its model as JSON.")
@file_options
def command(
    sessions: Path,
    start: str | None,
    period_minutes: float,
    periods: int,
    objective: str | None,
    signal: Path | None,
    max_kw: float | None,
    schedules: Path | None,
    plot: Path | None,
    as_json: bool,
    timezone: tzinfo | None,
    columns: dict[str, str],
    spelling: Spelling,
    fit_limit_s: float,
    **fitting: Any,
) -> None:
    """Plan the sessions in a file over a multi-battery model."""
    if plot and plot.suffix.lower() not in _PLOT_TYPES:
        raise InputError(f"--plot: {plot} must end in one of {', '.join(_PLOT_TYPES)}")
    for path in filter(None, (schedules, plot)):
        if path.resolve() in (given.resolve() for given in (sessions, signal) if given):
            raise InputError(f"{path} is an input, and would be overwritten")
    file = read_sessions(sessions, timezone, columns, spelling)
    warnings = print_report(file)
    timezone = timezone or file.timezone
    first = _start(start, timezone, file.stays[0].arrival_s, 60 * period_minutes)
    zone = timezone or first.tzinfo or UTC
    edges_s = first.timestamp() + 60 * period_minutes * np.arange(periods + 1)
    stays, outside = _within(file.stays, edges_s, zone, max_kw, warnings)
    goal = _goal(objective, signal, edges_s, zone, columns, spelling, warnings)

    # The matrices are small, so more threads only wait for each other.
    click.get_current_context().with_resource(threadpool_limits(1))
    started_s = time.perf_counter()
    fleet = as_batteries(stays, edges_s)
    goal = _priced(goal, fleet, edges_s, zone)
    try:
        plan = flex.plan(
            fleet, goal, **fitting, time_limit_s=fit_limit_s, stopwatch=time.perf_counter
        )
    except flex.SolveError as error:
        raise click.ClickException(f"{error}: try --fit fast, or a higher --fit-limit-s") from None
    judged = verdicts(stays, fleet, plan.vehicle_kw, edges_s)
    plan.seconds["fit"] += time.perf_counter() - started_s - sum(plan.seconds.values())

    if short := [each for each in judged if each.short_kwh]:
        worst = max(short, key=lambda each: each.short_kwh)
        _warn(
            warnings,
            f"{len(short):,} of the requests cannot be met, by "
            f"{sum(each.short_kwh for each in short):,.2f} kWh in all, and get what they can "
            f"(most: {worst.stay.session_id!r}, {worst.short_kwh:,.2f} kWh)",
        )
    judged += [Verdict(stay, "unknown", "no_plan") for stay in outside]
    planned = Planned(judged, edges_s, zone, fleet, goal, plan, warnings)
    if schedules:
        planned.write_schedules(schedules)
    if plot:
        planned.plot(plot)
    if as_json:
        sys.stdout.writelines(planned.as_json())
    else:
        click.echo(planned.summary())


def _warn(warnings: list[str], text: str) -> None:
    warnings.append(f"warning: {text}")
    click.echo(warnings[-1], err=True)


def _shown(time_s: float, zone: tzinfo) -> str:
    return datetime.fromtimestamp(time_s, zone).isoformat(timespec="minutes")


def _start(text: str | None, zone: tzinfo | None, arrival_s: float, period_s: float) -> datetime:
    if text is None:
        arrival = datetime.fromtimestamp(arrival_s, zone or UTC)
        hour_s = arrival.replace(minute=0, second=0, microsecond=0).timestamp()
        return datetime.fromtimestamp(arrival_s - (arrival_s - hour_s) % period_s, zone or UTC)
    try:
        start = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"--start: {text!r} is not a time like 2024-03-04T18:00+01:00") from None
    if not 1970 <= start.year < 9990:
        raise InputError(f"--start: {text!r} is out of range")
    if not (start.tzinfo or zone):
        raise InputError(f"--start: {text!r} needs an offset such as +01:00, or --timezone")
    return start.replace(tzinfo=start.tzinfo or zone)


def _within(
    stays: Sequence[Stay], edges_s: Array, zone: tzinfo, max_kw: float | None, warnings: list[str]
) -> tuple[list[Stay], list[Stay]]:
    """The stays that have time in the periods, each with a rating, and the others."""
    start_s, end_s = float(edges_s[0]), float(edges_s[-1])
    inside, outside = [], []
    for stay in stays:
        if stay.departure_s > start_s and stay.arrival_s < end_s:
            inside.append(stay)
        else:
            outside.append(stay)
    span = f"{_shown(start_s, zone)} to {_shown(end_s, zone)}"
    if not inside:
        first = _shown(stays[0].arrival_s, zone)
        raise InputError(f"--start: no session falls in {span}; the first arrives at {first}")
    if len(inside) * len(edges_s) > _MOST_CELLS:
        raise InputError(f"{len(inside):,} sessions are too many for that horizon: lower --periods")
    if outside:
        _warn(warnings, f"{len(outside):,} of the sessions fall outside {span}, and get no power")
    if max_kw is None and any(stay.max_kw is None for stay in inside):
        max_kw = VehicleSettings().max_kw
        _warn(warnings, f"sessions with no max_kw get {max_kw:g} kW; see --max-kw")
    rated = [replace(stay, max_kw=max_kw) if stay.max_kw is None else stay for stay in inside]
    return rated, outside


def _goal(
    objective: str | None,
    signal: Path | None,
    edges_s: Array,
    zone: tzinfo,
    columns: dict[str, str],
    spelling: Spelling,
    warnings: list[str],
) -> Goal:
    if signal is None:
        if objective in ("follow", "cost"):
            needed = "prices" if objective == "cost" else "the kW to follow"
            raise InputError(f"--objective {objective} needs --signal, a file of {needed}")
        return flex.Peak()
    if objective == "peak":
        raise InputError("--signal is for --objective follow or cost")
    file = read_series(
        signal,
        "price" if objective == "cost" else "signal",
        zone,
        columns,
        spelling.for_side_file(),
        start_s=edges_s[0],
        period_s=edges_s[1] - edges_s[0],
    )
    warnings += print_report(file)
    values = file.series.means(edges_s)
    if np.isnan(values).all():
        first = _shown(file.series.edges_s[0], zone)
        raise InputError(f"{signal}: no value falls in the plan's periods; it starts at {first}")
    if not file.unit:
        _warn(warnings, f"{signal} names no unit, and is read as kW")
    return flex.Cost(values) if objective == "cost" else flex.Follow(values)


def _priced(goal: Goal, fleet: Batteries, edges_s: Array, zone: tzinfo) -> Goal:
    """Only periods in which no session can draw power may lack a price."""
    if not isinstance(goal, flex.Cost):
        return goal
    used = fleet.max_kw.any(axis=0) | fleet.min_kw.any(axis=0)
    if len(unpriced := np.flatnonzero(used & np.isnan(goal.price_per_kwh))):
        raise InputError(f"--signal: no price for {_shown(edges_s[unpriced[0]], zone)}")
    return flex.Cost(np.nan_to_num(goal.price_per_kwh))
