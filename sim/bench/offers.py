"""`flexdepot-sim bench offers`: how much of what is offered can be delivered, by margin."""

from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from controller.site.settings import OfferSettings
from sim.bench import _sites
from sim.cars import QUARTER_S
from sim.replay import Replay
from sim.traders import Buyer

_DEFAULT = OfferSettings()
_MARGINS = ((0.0, 0.0), (1800.0, 0.5), (_DEFAULT.margin_s, _DEFAULT.confidence), (3600.0, 0.98))
_TOLERANCE_SHARE = 0.05
_TOLERANCE_KW = 0.5


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--month", type=click.IntRange(6, 11), default=10, show_default=True)
@click.option("--days", type=click.IntRange(1), help="Only the first days of the month.")
def command(data: Path, month: int, days: int | None) -> None:
    """Sell every hour of a JPL month in DATA, knowing only what drivers stated."""
    click.echo(
        "| `margin_s` | `confidence` | Range offered | Periods sold | Periods delivered "
        "| Energy missed | Needs delivered |\n|" + "--:|" * 7
    )
    replay = replace(_sites.first_days(_sites.jpl(data, month), days), inputs="stated")
    for margin_s, confidence in _MARGINS:
        settings = replay.settings.changed(offers={"margin_s": margin_s, "confidence": confidence})
        click.echo(
            f"| {margin_s:g} | {confidence:g} | {sell(replace(replay, settings=settings))} |"
        )


def sell(replay: Replay) -> str:
    buyer = Buyer()
    replay = replace(replay, trader=buyer)
    outcome = replay.controlled()
    cars = {car.stay.session_id: car for car in outcome.cars}
    drawn_kw = dict.fromkeys(buyer.bought_kw, 0.0)
    for session_id, quarter in buyer.counted:
        drawn_kw[quarter] += cars[session_id].quarters_kwh.get(quarter, 0.0) * 3600 / QUARTER_S
    bought_kw = np.array(list(buyer.bought_kw.values()))
    miss_kw = np.abs(np.array(list(drawn_kw.values())) - bought_kw)
    delivered = miss_kw <= np.maximum(_TOLERANCE_SHARE * bought_kw, _TOLERANCE_KW)
    cells = (
        f"{sum(buyer.ranges_kwh):,.0f} kWh",
        f"{len(bought_kw):,}" + (f" ({buyer.refusals} bids refused)" if buyer.refusals else ""),
        f"{delivered.mean():.1%}",
        f"{miss_kw.sum() / bought_kw.sum():.1%}",
        f"{outcome.delivered_percent:.2f}%",
    )
    return " | ".join(cells)
