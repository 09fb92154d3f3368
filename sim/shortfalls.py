"""Why a replayed session left short. The simulator knows more of that than the controller did."""

from collections.abc import Iterator
from typing import NamedTuple

from controller.site.records import Stay
from controller.state.readiness import CAUSES
from sim.replay import SHORT_KWH, Outcome, Replay
from sim.world import Mishap

_EARLY_S = 60.0
_HINDRANCES = {"faulted": "charger_fault", "asleep": "takes_nothing"}


class Shortfall(NamedTuple):
    stay: Stay
    needed_kwh: float
    delivered_kwh: float
    cause: str


def shortfalls(replay: Replay, ours: Outcome, unmanaged: Outcome) -> Iterator[Shortfall]:
    """The worst first."""
    for number in ours.short:
        stay, got_kwh = ours.cars[number].stay, float(ours.delivered_kwh[number])
        if mishap := next((e for e in replay.world.mishaps if _strikes(e, stay)), None):
            cause = CAUSES[_HINDRANCES[mishap.trouble]]
        elif got_kwh > unmanaged.delivered_kwh[number] - SHORT_KWH:
            cause = "it cannot take its energy in the time, even unmanaged"
        else:
            cause = _cause(replay, stay, got_kwh, ours.causes.get(stay.session_id))
        yield Shortfall(stay, float(ours.needed_kwh[number]), got_kwh, cause)


def _strikes(mishap: Mishap, stay: Stay) -> bool:
    is_during = mishap.start_s < stay.departure_s and stay.arrival_s < mishap.end_s
    return is_during and mishap.evse_id == stay.evse_id and mishap.trouble in _HINDRANCES


def _cause(replay: Replay, stay: Stay, got_kwh: float, recorded: str | None) -> str:
    """`recorded` is the cause in the controller's own history."""
    if replay.inputs == "stated":
        if stay.stated_energy_kwh is not None and got_kwh > stay.stated_energy_kwh - SHORT_KWH:
            return "it needed more than its driver stated"
        if (stay.stated_departure_s or 0) > stay.departure_s + _EARLY_S and recorded != "limit":
            return "it left before the time that its driver stated"
    if recorded:
        return CAUSES[recorded]
    if replay.inputs == "stated" and None in (stay.stated_departure_s, stay.stated_energy_kwh):
        return "its departure or need was not stated, and was guessed wrong"
    if replay.real_cars:
        return "it charged more slowly than planned"
    return "the plan left too much of its charging until the end"
