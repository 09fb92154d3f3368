"""What needs a person, in words. The log, the page, metrics and alerts all tell these."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import get_args

from controller.control.view import Concern, VehicleView
from controller.state import readiness
from controller.state.bookings import Absence
from controller.state.meters import readings
from controller.state.meters.trust import Fault
from controller.state.site import SiteState

GRID = "grid"
TROUBLES = {
    "offline": "is offline",
    "fault": "has a fault",
    "overdrawing": "draws more than its setpoint",
    "unconfirmed": "has not confirmed its setpoint",
    "unguarded": "holds no fallback, so its full rating is kept free",
    "unlisted": "is no longer in the settings, and counts on its old circuit until it is unplugged",
    "warning": "warns",
}
"""The gravest first."""
_FAULTS: dict[Fault, str] = {
    "frozen": "seems frozen: its {} stands still when it should move",
    "reversed": "seems reversed: its {} has the wrong sign",
    "scaled": "seems wrongly scaled: check the unit and ratio of its {}",
    "spiking": "is spiking: a reading of its {} was impossible, and was not used",
    "silent": "has gone silent",
}
CAUSES: dict[str, tuple[str, ...]] = {
    "at_risk": tuple(readiness.CAUSES),
    "absent": ("absent",),
    "charger": tuple(TROUBLES),
    "meter": get_args(Fault),
}


def concerns(
    site: SiteState, vehicles: Sequence[VehicleView], absent: Sequence[Absence], now_s: float
) -> list[Concern]:
    found = [
        *_at_risk(vehicles),
        *(_absent(each, site) for each in absent),
        *_chargers(site, vehicles),
        *_meters(site, now_s),
        *_bridge(site),
    ]
    return list({(each.kind, each.subject): each for each in found}.values())


def _at_risk(vehicles: Sequence[VehicleView]) -> Iterator[Concern]:
    for each in vehicles:
        if each.outlook == "at_risk" and each.cause and each.cause != "absent":
            who = f"{each.vehicle_id} on" if each.vehicle_id else "The vehicle on"
            text = f"{who} {each.evse_id} may leave short: {readiness.CAUSES[each.cause]}"
            yield Concern(
                "at_risk", each.vehicle_id or each.evse_id, each.cause, text, each.evse_id
            )


def _absent(absence: Absence, site: SiteState) -> Concern:
    leaves = datetime.fromtimestamp(absence.departure_s, site.settings.site.zone)
    text = f"{absence.vehicle_id} has not plugged in, and is to leave at {leaves:%H:%M}"
    return Concern("absent", absence.vehicle_id, "absent", text)


def _chargers(site: SiteState, vehicles: Sequence[VehicleView]) -> Iterator[Concern]:
    chargers = site.chargers
    signs = {each.evse_id: {each.trouble: ""} for each in vehicles if each.trouble}
    for evse_id, session in site.fleet.book.on_evse.items():
        if session.circuit and not site.wiring.charger(evse_id):
            signs.setdefault(evse_id, {})["unlisted"] = ""
    for evse_id, status in chargers.status.items():
        shown = {
            "offline": chargers.offline(evse_id) and (status.fault or status.warning or True),
            "fault": status.fault or status.state == "faulted",
            "unguarded": not status.guarded and (status.warning or True),
            "warning": status.warning,
        }
        for cause, detail in shown.items():
            if detail:
                signs.setdefault(evse_id, {})[cause] = "" if detail is True else f": {detail}"
    for evse_id, details in signs.items():
        cause = next(each for each in TROUBLES if each in details)
        text = f"The charger {evse_id} {TROUBLES[cause]}{details[cause]}"
        yield Concern("charger", evse_id, cause, text, evse_id)


def _meters(site: SiteState, now_s: float) -> Iterator[Concern]:
    if doubt := site.grid.doubt(now_s):
        quantity, fault = doubt
        yield Concern("meter", GRID, fault, f"The grid meter {_FAULTS[fault].format(quantity)}")
    for evse_id, session in site.fleet.book.on_evse.items():
        doubt = ("power", "silent") if readings.is_silent(session, now_s) else session.meter.doubt
        if not doubt and session.charge.trust.fault:
            doubt = "state of charge", session.charge.trust.fault
        if doubt and not site.chargers.offline(evse_id):
            quantity, fault = doubt
            text = f"The meter of {evse_id} {_FAULTS[fault].format(quantity)}"
            yield Concern("meter", evse_id, fault, text, evse_id)


def _bridge(site: SiteState) -> Iterator[Concern]:
    if problems := site.chargers.bridge.problems:
        yield Concern("link", "bridge", "failing", f"The bridge says: {'; '.join(problems)}")
