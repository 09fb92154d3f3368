"""`flexdepot-sim bench preferences`: what each constant of the planner's preferences earns."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from datetime import UTC, date, timedelta
from statistics import fmean
from typing import NamedTuple
from unittest.mock import patch

import click

from controller.planning import preferences
from controller.site.calendar import DAY_S, midnight_s
from controller.site.messages import Outbound, Setpoint
from controller.site.records import Stay
from controller.site.settings import Settings
from sim.depot import Depot
from sim.policies import Core
from sim.replay import Replay
from sim.scenarios import make_stays

_CONSTANTS = ("KEEP_STILL", "_NEAR_SHARE", "_IN_TURN", "_TRICKLE", "_EARLY")
_FIRST_DAY, _PAST_DAYS = date(2026, 3, 2), 3


@click.command()
@click.option("--vans", type=click.IntRange(1), default=24, show_default=True)
def command(vans: int) -> None:
    """A night of real cars, with each constant set to 0 in turn."""
    stays = make_stays("overnight", vans, _FIRST_DAY, _PAST_DAYS + 1, UTC, seed=1)
    stays = [replace(stay, evse_id=None) for stay in stays]
    noon_s = midnight_s(_FIRST_DAY + timedelta(_PAST_DAYS), UTC) + DAY_S / 2
    late = [_late(stay) for stay in stays if stay.arrival_s >= noon_s][::2]
    chargers = [{"id": f"cp{number}", "max_a": 16} for number in range(vans + len(late))]
    click.echo(
        "| Without | Chargers | Pauses a van | Changes of setpoint | Peak | If surprised "
        "| Ready, if free |\n|---|---|" + "--:|" * 5
    )
    for name in (None, *_CONSTANTS):
        for kind, listed in (("whole amperes", chargers), ("continuous", [])):
            settings = Settings.model_validate({"chargers": listed})
            replay = Replay(settings, stays, noon_s, real_cars=True)
            free = settings.changed(control={"objective": "cost"})
            with patch.object(preferences, name, 0.0) if name else nullcontext():
                usual = _night(replay)
                cells = (
                    *(f"`{name}`" if name else "", kind),
                    *(f"{usual.pauses:.2f}", f"{usual.changes:,}", f"{usual.peak_kw:.1f} kW"),
                    f"{_night(replace(replay, stays=[*stays, *late])).peak_kw:.1f} kW",
                    f"{_night(replace(replay, settings=free)).ready_h:.2f} h",
                )
            click.echo(f"| {' | '.join(cells)} |")


def _late(stay: Stay) -> Stay:
    """A van that nobody expects, which comes for the second half of this stay."""
    middle_s = (stay.arrival_s + stay.departure_s) / 2
    return Stay(f"late-{stay.session_id}", middle_s, stay.departure_s, stay.energy_kwh / 2, 11)


class _Counting(Core):
    def __init__(self, replay: Replay) -> None:
        super().__init__(replay.world.settings, replay.past())
        self.changes = 0
        self._last_kw: dict[str, float] = {}

    def poll(self, now_s: float, new_window: bool) -> Sequence[Outbound]:
        messages = super().poll(now_s, new_window)
        for each in messages:
            if isinstance(each, Setpoint):
                self.changes += self._last_kw.get(each.evse_id) != each.power_kw
                self._last_kw[each.evse_id] = each.power_kw
        return messages


class _Night(NamedTuple):
    pauses: float
    changes: int
    peak_kw: float
    ready_h: float


def _night(replay: Replay) -> _Night:
    core = _Counting(replay)
    depot = Depot(replay.world, core)
    depot.run()
    outcome = replay.judge("flexdepot", depot)
    ready_s = fmean((c.ready_s or c.stay.departure_s) - c.stay.arrival_s for c in depot.cars)
    return _Night(outcome.pauses_per_session, core.changes, outcome.peak_kw, ready_s / 3600)
