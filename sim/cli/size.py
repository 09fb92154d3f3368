"""`flexdepot-sim size`: how small a grid connection would do?"""

import json
import math
from dataclasses import replace

import click

from controller.errors import InputError
from sim.cli._replay_options import replay_options
from sim.comparison import progress_bar
from sim.replay import Outcome, Replay

_RESOLUTION = 0.03


@click.command()
@replay_options
@click.option(
    "--deliver",
    type=click.FloatRange(50, 100, max_open=True),
    default=99.9,
    show_default=True,
    help="The percentage of the energy that must be delivered.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(replay: Replay, warnings: list[str], deliver: float, as_json: bool) -> None:
    """Find the smallest site limit under which SESSIONS still get their energy."""
    unmanaged, offline = replay.by_rule("unmanaged"), replay.offline("peak")
    if unmanaged.delivered_percent < deliver:
        raise InputError(
            f"--deliver: even unmanaged charging delivers only {unmanaged.delivered_percent:.2f}%"
        )
    trials: dict[int, Outcome | None] = {}

    def will_do(limit_kw: int) -> bool:
        trials[limit_kw] = outcome = _under(replay, limit_kw)
        return bool(outcome and outcome.delivered_percent >= deliver and not outcome.violations)

    too_small_kw, enough_kw = 0, max(math.ceil(offline.peak_kw), 1)
    while not will_do(enough_kw):
        if enough_kw > 2 * unmanaged.peak_kw:
            raise InputError(
                "no site limit will do: other limits or the drivers' inputs prevent it"
            )
        too_small_kw, enough_kw = enough_kw, math.ceil(1.25 * enough_kw)
    while enough_kw - too_small_kw > max(_RESOLUTION * enough_kw, 1):
        limit_kw = max((too_small_kw + enough_kw) // 2, int(0.85 * enough_kw))
        too_small_kw, enough_kw = (
            (too_small_kw, limit_kw) if will_do(limit_kw) else (limit_kw, enough_kw)
        )

    rows = [
        {
            "limit_kw": kw,
            "delivered_percent": each.delivered_percent,
            "sessions_short": len(each.short),
        }
        for kw, each in sorted(trials.items())
        if each
    ]
    if as_json:
        peaks = {"unmanaged_peak_kw": unmanaged.peak_kw, "offline_peak_kw": offline.peak_kw}
        click.echo(
            json.dumps({"limit_kw": enough_kw, **peaks, "trials": rows, "warnings": warnings})
        )
        return
    click.echo("Limit kW  Delivered  Left short")
    for row in rows:
        click.echo("{limit_kw:8}  {delivered_percent:8.2f}%  {sessions_short:10}".format(**row))
    click.echo(
        f"\n{enough_kw} kW delivers {deliver:g}% of the energy. Unmanaged charging peaks at "
        f"{unmanaged.peak_kw:.0f} kW, and hindsight delivers all with {offline.peak_kw:.0f} kW."
    )


def _under(replay: Replay, limit_kw: int) -> Outcome | None:
    """None if the chargers' fallbacks alone exceed the limit."""
    try:
        # With the connection as the only cost, the controller charges as early as it allows.
        settings = replay.settings.changed(
            site={"limit_kw": limit_kw},
            control={"objective": "cost"},
            billing={"demand_charge_per_kw": 0, "demand_charges": (), "export_price_per_kwh": None},
        )
    except ValueError:
        return None
    trial = replace(replay, settings=settings, tariff=None, prices=None)
    with progress_bar(trial, f"{limit_kw} kW") as on_progress:
        return trial.controlled(on_progress)
