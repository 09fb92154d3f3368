"""`flexdepot-sim replay`: recorded sessions through the real control core."""

import json
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import click

from controller.files import write_csv
from sim.cars import QUARTER_S
from sim.cli._outputs import OUT, json_option, opened, report_option
from sim.cli._replay_options import replay_options
from sim.comparison import Comparison, progress_bar
from sim.replay import Outcome, Replay
from sim.report import replay_page


@click.command()
@replay_options
@click.option("--trace", type=OUT, help="Write each session's energy by quarter-hour, as CSV.")
@report_option
@json_option
def command(
    replay: Replay, warnings: list[str], trace: Path | None, report: Path | None, as_json: bool
) -> None:
    """Replay SESSIONS through the controller, and compare it with other ways to charge."""
    with opened(trace) as trace_file, opened(report) as report_file:
        with progress_bar(replay, "replay") as on_progress:
            comparison = Comparison.of(replay, replay.controlled(on_progress))
        if trace_file:
            header = ["start", "session_id", "energy_kwh"]
            write_csv(trace_file, header, _trace(replay, comparison.controlled))
        if report_file:
            report_file.write(replay_page(comparison, warnings))
    figures = comparison.figures() | {"warnings": warnings}
    click.echo(json.dumps(figures) if as_json else comparison.text())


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
