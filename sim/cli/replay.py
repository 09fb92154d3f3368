"""`flexdepot-sim replay`: recorded sessions through the real control core."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import TextIO

import click

from controller.errors import InputError
from controller.files import write_csv
from sim.cars import QUARTER_S
from sim.cli._replay_options import replay_options
from sim.comparison import Comparison, progress_bar
from sim.replay import Outcome, Replay
from sim.report import html_report

_OUT = click.Path(dir_okay=False, path_type=Path)


@click.command()
@replay_options
@click.option("--trace", type=_OUT, help="Write each session's energy by quarter-hour, as CSV.")
@click.option("--report", type=_OUT, help="Write a self-contained HTML report.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(
    replay: Replay, warnings: list[str], trace: Path | None, report: Path | None, as_json: bool
) -> None:
    """Replay SESSIONS through the controller, and compare it with other ways to charge."""
    _spare_inputs(*filter(None, (trace, report)))
    with ExitStack() as stack:
        # Opened first, so that a wrong path is not found out after minutes of work.
        trace_file, report_file = (
            path and stack.enter_context(_open(path)) for path in (trace, report)
        )
        with progress_bar(replay, "replay") as on_progress:
            comparison = Comparison.of(replay, replay.controlled(on_progress))
        if trace_file:
            header = ["start", "session_id", "energy_kwh"]
            write_csv(trace_file, header, _trace(replay, comparison.controlled))
        if report_file:
            report_file.write(html_report(comparison))
    figures = comparison.figures() | {"warnings": warnings}
    click.echo(json.dumps(figures) if as_json else comparison.text())


def _spare_inputs(*outputs: Path) -> None:
    given = click.get_current_context().params
    others = (value for name, value in given.items() if name not in ("trace", "report"))
    inputs = {each.resolve() for each in (*given["sessions"], *others) if isinstance(each, Path)}
    for path in outputs:
        if path.resolve() in inputs:
            raise InputError(f"{path} is an input, and would be overwritten")


def _open(path: Path) -> TextIO:
    try:
        return path.open("w", encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _trace(replay: Replay, outcome: Outcome) -> Iterator[tuple[str, str, float]]:
    rows = sorted(
        (quarter, car.stay.session_id, car.quarters_kwh.get(quarter, 0.0))
        for car in outcome.cars
        for quarter in range(
            int(car.stay.arrival_s // QUARTER_S), -int(-car.stay.departure_s // QUARTER_S)
        )
    )
    zone = replay.settings.site.zone
    for quarter, session_id, energy_kwh in rows:
        start = datetime.fromtimestamp(quarter * QUARTER_S, zone)
        yield start.isoformat(), session_id, round(energy_kwh, 6)
