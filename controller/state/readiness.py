"""Will it be ready? One answer for the page, the plan message, metrics, alerts and history."""

from typing import Literal, NamedTuple

from controller.state.chargers import Chargers
from controller.state.vehicles import Vehicle

Outlook = Literal["at_risk", "unknown", "on_time", "ready"]

CAUSES = {
    "limit": "the site's limits leave too little power",
    "time": "its stay is too short for its need",
    "charger_fault": "its charger has a fault",
    "charger_offline": "its charger is offline",
    "takes_nothing": "it is offered power and takes none",
    "takes_little": "it takes less power than it needs",
    "absent": "it has not plugged in",
    "left_early": "it left before its departure time",
    "no_plan": "it is not in a plan yet",
}
MET_KWH = 0.05
_MET_SHARE = 0.005
_TIME_TO_ACT_S = 3600.0
_EARLY_S = 900.0


class Prospect(NamedTuple):
    """What the plan holds for a vehicle."""

    short_kwh: float
    ready_s: float | None


class Readiness(NamedTuple):
    outlook: Outlook
    cause: str | None = None
    short_kwh: float = 0.0
    ready_s: float | None = None


def readiness(
    vehicle: Vehicle, chargers: Chargers, prospect: Prospect | None, now_s: float
) -> Readiness:
    session = vehicle.session
    missing_kwh = _missing_kwh(vehicle, now_s)
    if not missing_kwh:
        return Readiness("on_time" if session.booked else "ready")
    left_s = vehicle.expected.leaves_s(now_s) - max(now_s, session.arrival_s)
    if not session.booked and (cause := _hindrance(vehicle, chargers)):
        if cause == "charger_offline":
            # It charges at its fallback meanwhile, and may well come back.
            missing_kwh -= vehicle.outlet.fallback_kw * max(left_s, 0) / 3600
            spare_s = left_s - _fill_s(vehicle, now_s) - _TIME_TO_ACT_S
            if missing_kwh <= 0 or spare_s > 0:
                return Readiness("unknown", cause)
        return Readiness("at_risk", cause, missing_kwh)
    if prospect is None:
        return Readiness("unknown", "no_plan")
    if left_s <= 0 and vehicle.expected.departure_from not in ("history", "default"):
        return Readiness("at_risk", _want(vehicle, now_s), missing_kwh, prospect.ready_s)
    if prospect.short_kwh > _met_kwh(vehicle):
        return Readiness("at_risk", _want(vehicle, now_s), prospect.short_kwh)
    return Readiness("on_time", ready_s=prospect.ready_s)


def may_be_hindered(vehicle: Vehicle, chargers: Chargers, now_s: float) -> bool:
    """A quick test that all vehicles pass which are at risk although the plan serves them."""
    return bool(_hindrance(vehicle, chargers)) or vehicle.expected.departure_s <= now_s


def parting(
    vehicle: Vehicle, chargers: Chargers, left_s: float, now_s: float
) -> tuple[float | None, str | None]:
    """For a vehicle that has left: what it needed, if that is known, and why it was short.

    A need that was only guessed has no cause, since nobody knows that it was missed.
    """
    delivered_kwh = vehicle.session.delivered_kwh(now_s)
    # Many drivers ask for more than their vehicles take.
    likely_kwh = vehicle.need_kwh(delivered_kwh)
    if vehicle.need_is_guessed and not vehicle.has_filled(delivered_kwh):
        return delivered_kwh + likely_kwh if vehicle.expected.energies_kwh else None, None
    missing_kwh = min(_missing_kwh(vehicle, now_s), likely_kwh)
    if missing_kwh < MET_KWH:
        return delivered_kwh, None
    is_early = left_s < vehicle.expected.departure_s - _EARLY_S
    cause = _hindrance(vehicle, chargers) or ("left_early" if is_early else _want(vehicle, now_s))
    return delivered_kwh + missing_kwh, cause


def met_kwh(size_kwh: float) -> float:
    """A shortfall below this is within what meters and a state of charge can tell."""
    return max(MET_KWH, _MET_SHARE * size_kwh)


def _met_kwh(vehicle: Vehicle) -> float:
    is_by_charge = vehicle.expected.energy_from == "soc"
    return met_kwh(vehicle.battery.capacity_kwh if is_by_charge else vehicle.expected.energy_kwh)


def _missing_kwh(vehicle: Vehicle, now_s: float) -> float:
    session, need_kwh = vehicle.session, vehicle.expected.energy_kwh
    delivered_kwh = session.delivered_kwh(now_s)
    missing_kwh = min(
        need_kwh - delivered_kwh + session.unsure_kwh, vehicle.room_kwh(delivered_kwh)
    )
    is_met = missing_kwh < _met_kwh(vehicle) or session.request.stationary
    return 0.0 if is_met or vehicle.has_filled(delivered_kwh) else missing_kwh


def _hindrance(vehicle: Vehicle, chargers: Chargers) -> str | None:
    session = vehicle.session
    status = chargers.status.get(session.evse_id)
    if chargers.offline(session.evse_id):
        return "charger_offline"
    if status and (status.fault or status.state == "faulted"):
        is_drawing = session.metered and session.draw_kw > 0 and not session.idle
        if not is_drawing or (session.read_s or 0) <= chargers.since_s.get(session.evse_id, 0):
            return "charger_fault"
    return "takes_nothing" if session.idle else None


def _fill_s(vehicle: Vehicle, now_s: float) -> float:
    """How long it would take at full power."""
    from_kwh = vehicle.session.delivered_kwh(now_s)
    to_kwh, rated_kw = from_kwh + _missing_kwh(vehicle, now_s), max(vehicle.rated_kw, 1e-3)
    if vehicle.curve:
        return float(vehicle.curve.path(from_kwh, to_kwh, rated_kw)[0][-1])
    return (to_kwh - from_kwh) * 3600 / rated_kw


def _want(vehicle: Vehicle, now_s: float) -> str:
    """Why a vehicle that charges does not get enough."""
    session, expected = vehicle.session, vehicle.expected
    if session.booked and session.arrival_s < now_s:
        return "absent"
    stay_h = (expected.leaves_s(now_s) - session.arrival_s) / 3600
    if expected.energy_kwh > 0.99 * vehicle.rated_kw * session.uptake * stay_h:
        return "time"
    is_slow = session.takes_kw is not None or session.uptake < 0.99
    is_flat_out = session.grant.limited_by in ("vehicle", "charger") and not session.was_limited
    return ("takes_little" if is_slow else "time") if is_flat_out else "limit"
