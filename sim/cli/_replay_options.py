"""The files and flags that `replay` and `size` share."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any, get_args
from zoneinfo import ZoneInfo

import click
import numpy as np

from controller.errors import InputError
from controller.files import (
    SeriesKind,
    Spelling,
    file_options,
    flag_time_s,
    load_settings,
    print_report,
    read_series,
    read_sessions,
    read_site_files,
)
from controller.site.records import Stay
from controller.site.series import Series
from sim.cars import Inputs
from sim.replay import Replay

_FILE = click.Path(path_type=Path)
_OPTIONS = (
    click.argument("sessions", nargs=-1, required=True, type=_FILE),
    click.option("--config", type=_FILE, help="The site.toml. Without it: no limits."),
    click.option("--from", "start", metavar="DATE", help="Earlier sessions are history."),
    click.option("--to", "end", metavar="DATE", help="Replay the sessions that arrive before it."),
    click.option(
        "--max-kw",
        type=click.FloatRange(0, 10_000, min_open=True),
        help="The rating of sessions that have none.",
    ),
    click.option(
        "--inputs",
        type=click.Choice(get_args(Inputs)),
        default="true",
        show_default=True,
        help="Tell the controller the real departure and energy, or what the driver said.",
    ),
    click.option(
        "--cars",
        type=click.Choice(["ideal", "real"]),
        default="ideal",
        show_default=True,
        help="Real cars taper, draw less than offered and respond late.",
    ),
    click.option("--no-timetable", is_flag=True, help="Ignore the roster and the booked arrivals."),
    click.option("--no-history", is_flag=True, help="Start knowing nothing, as on a first night."),
    click.option("--building", type=_FILE, help="The building's load in kW."),
    click.option("--pv", type=_FILE, help="The PV output in kW."),
    click.option("--tariff", type=_FILE, help="A time-of-use tariff, instead of the site's."),
    click.option("--prices", type=_FILE, help="Day-ahead prices, known from 13:00 the day before."),
    click.option(
        "--objective", type=click.Choice(["peak", "follow", "cost"]), help="Instead of the site's."
    ),
)


def replay_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the flags to a command, which gets a `Replay` and the warnings as its first arguments."""

    @functools.wraps(command)
    def with_replay(**options: Any) -> None:
        own = {name: options.pop(name) for name in _load.__annotations__ if name != "return"}
        command(*_load(**own), **options)

    decorated = file_options(with_replay)
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


def _load(
    sessions: Sequence[Path],
    config: Path | None,
    start: str | None,
    end: str | None,
    max_kw: float | None,
    inputs: Inputs,
    cars: str,
    no_timetable: bool,
    no_history: bool,
    building: Path | None,
    pv: Path | None,
    tariff: Path | None,
    prices: Path | None,
    objective: str | None,
    timezone: tzinfo | None,
    columns: dict[str, str],
    spelling: Spelling,
) -> tuple[Replay, list[str]]:
    settings = load_settings(config)
    if timezone is None and "timezone" in settings.site.model_fields_set:
        timezone = settings.site.zone
    files = [read_sessions(path, timezone, columns, spelling) for path in sessions]
    warnings = print_report(*files)

    def warn(text: str) -> None:
        warnings.append(text)
        click.echo(f"warning: {text}", err=True)

    timezone = timezone or next((file.timezone for file in files if file.timezone), None)
    if isinstance(timezone, ZoneInfo):
        settings = settings.changed(site={"timezone": timezone.key})
    if objective:
        settings = settings.changed(control={"objective": objective})

    def series(path: Path | None, kind: SeriesKind) -> Series | None:
        if path is None:
            return None
        file = read_series(path, kind, timezone, columns, spelling.for_side_file())
        warnings.extend(print_report(file))
        return file.series

    if tariff:
        settings = settings.changed(billing={"tariff": tariff})
    site = read_site_files(settings)
    warnings += print_report(*site.reports)
    stays = _unique([stay for file in files for stay in file.stays])
    if max_kw is None and not settings.chargers and any(stay.max_kw is None for stay in stays):
        warn(f"sessions with no max_kw get {settings.vehicles.max_kw:g} kW; see --max-kw")
    zone = timezone or settings.site.zone
    replay = Replay(
        settings,
        [replace(stay, max_kw=max_kw) if stay.max_kw is None else stay for stay in stays],
        flag_time_s("--from", start, zone) if start else -math.inf,
        flag_time_s("--to", end, zone) if end else math.inf,
        inputs,
        cars == "real",
        _net(series(building, "power"), series(pv, "power")),
        site.tariff,
        series(prices, "price"),
        site.roster,
        timetable=not no_timetable,
        history=not no_history,
    )
    for flag, given in (("--building or --pv", replay.other_kw), ("--prices", replay.prices)):
        unknown = np.isnan(given.means(replay.world.edges_s)).mean() if given else 0.0
        if unknown == 1:
            raise InputError(f"{flag}: the file has no value in the span of the sessions")
        if unknown > 0.001:
            warn(f"{flag}: {unknown:.1%} of the span has no value")
    return replay, warnings


def _unique(stays: list[Stay]) -> list[Stay]:
    """Ids that two files share get a number, since an ended session cannot start again."""
    seen: Counter[str] = Counter()
    for row, stay in enumerate(stays):
        seen[stay.session_id] += 1
        if (count := seen[stay.session_id]) > 1:
            stays[row] = replace(stay, session_id=f"{stay.session_id}~{count}")
    return stays


def _net(building: Series | None, pv: Series | None) -> Series | None:
    if pv is None:
        return building
    if building is None:
        return Series(pv.edges_s, -pv.values)
    return building.less(pv)
