"""`flexdepot-sim size`: how small a grid connection would do?"""

import json
from pathlib import Path

import click

from sim.cli._outputs import json_option, opened, report_option
from sim.cli._replay_options import replay_options
from sim.replay import Replay
from sim.report import sizing_page
from sim.sizing import Sizing


@click.command()
@replay_options
@click.option(
    "--deliver",
    type=click.FloatRange(50, 100, max_open=True),
    default=99.9,
    show_default=True,
    help="The percentage of unmanaged charging's energy that must be delivered.",
)
@report_option
@json_option
def command(
    replay: Replay, warnings: list[str], deliver: float, report: Path | None, as_json: bool
) -> None:
    """Find the smallest site limit that serves SESSIONS, in an ideal and a realistic depot."""
    with opened(report) as report_file:
        sizing = Sizing.of(replay, deliver)
        if report_file:
            report_file.write(sizing_page(sizing, warnings))
    click.echo(json.dumps(sizing.figures() | {"warnings": warnings}) if as_json else sizing.text())
