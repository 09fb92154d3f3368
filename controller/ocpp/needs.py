"""What an ISO 15118 vehicle asks for, and whether its own schedule keeps to ours."""

from contextlib import suppress

from pydantic import ValidationError

from controller.ocpp.charger import Charger
from controller.ocpp.connector import Connector
from controller.ocpp.fields import Payload, mapping, moment_s, number, word
from controller.ocpp.metering import Sample
from controller.ocpp.profiles import periods_of
from controller.site.messages import Request, as_time

_PHASES = {"ac_single_phase": 1, "ac_two_phase": 2, "ac_three_phase": 3}
# A vehicle's periods need not start on the second.
_LEEWAY_S = 60.0


def read_needs(needs: Payload, voltage_v: float | None, now_s: float) -> Request:
    fields = _ac_needs(needs, voltage_v) or _dc_needs(needs)
    departure_s = moment_s(needs.get("departureTime"))
    if departure_s and departure_s > now_s:
        fields["departure"] = as_time(departure_s)
    return _sensible(fields | {"wants_schedule": True})


def keeps_to_limits(call: Payload, charger: Charger, connector: Connector) -> bool:
    """Of a NotifyEVChargingSchedule. Before our first profile, only the rating is known to it."""
    rating, held, schedule = charger.rating, connector.held, mapping(call.get("chargingSchedule"))
    base_s = moment_s(schedule.get("startSchedule") or call.get("timeBase"))
    for start_s, value in periods_of(schedule):
        limit = rating.at_most(rating.max_w)
        if held:
            ends_s = charger.skew.on_its_clock(held.until_s) + _LEEWAY_S
            is_after = (base_s or charger.clock.now_s()) + start_s >= ends_s
            limit = rating.fallback if is_after else held.limit
        if Sample(power_w=rating.watts(value, schedule.get("chargingRateUnit"))).exceeds(limit):
            return False
    return True


def _ac_needs(needs: Payload, voltage_v: float | None) -> Payload:
    ac = mapping(needs.get("acChargingParameters"))
    if not ac:
        return {}
    phases = _PHASES.get(word(needs.get("requestedEnergyTransfer")))
    max_a = number(ac.get("evMaxCurrent"))
    return {
        "energy_kwh": _kilo(ac.get("energyAmount")),
        "max_kw": _kilo(max_a * voltage_v * (phases or 3)) if max_a and voltage_v else None,
        "min_a": number(ac.get("evMinCurrent")) or None,
        "phases": phases,
    }


def _dc_needs(needs: Payload) -> Payload:
    dc = mapping(needs.get("dcChargingParameters"))
    max_w = (number(dc.get("evMaxCurrent")) or 0) * (number(dc.get("evMaxVoltage")) or 0)
    return {
        "energy_kwh": _kilo(dc.get("energyAmount")),
        "max_kw": _kilo(dc.get("evMaxPower")) or _kilo(max_w) or None,
        "capacity_kwh": _kilo(dc.get("evEnergyCapacity")) or None,
        "soc_percent": number(dc.get("stateOfCharge")),
        "target_soc_percent": number(dc.get("fullSoC")) or None,
    }


def _kilo(value: object) -> float | None:
    parsed = number(value)
    return None if parsed is None or parsed < 0 else parsed / 1000


def _sensible(fields: Payload) -> Request:
    """One absurd figure does not cost the others."""
    kept: Payload = {}
    for name, value in fields.items():
        with suppress(ValidationError):
            Request(**{name: value})
            kept[name] = value
    return Request(**kept)
