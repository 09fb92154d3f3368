"""What a scenario can expect. Each check yields the ways in which it is not true right now."""

from collections.abc import Callable, Iterator

from sim.cars import READY_SHARE
from sim.meters import GRID
from sim.rig.plugs import Plug
from sim.rig.profiles import Limit
from sim.rig.scenario import (
    ExpectAbsent,
    Expectation,
    ExpectOutlook,
    ExpectPower,
    ExpectState,
    ExpectTrust,
    matches,
)
from sim.rig.site import Site
from sim.rig.station import Station

Patterns = tuple[str, ...]

# A charger may take only whole amperes, and a real meter is off by a few per cent.
_ROUNDING_A = 1.0
_ROUNDING_KW = 0.01
_METER_TOLERANCE = 1.1


def problems(site: Site, expectation: Expectation) -> list[str]:
    match expectation:
        case ExpectState():
            return list(_STATES[expectation.expect](site, expectation.chargers))
        case ExpectPower():
            return list(_power(site, expectation))
        case _ if not site.page.site:
            return ["the controller's API does not answer"]
        case ExpectOutlook():
            return list(_outlook(site, expectation))
        case ExpectTrust():
            return list(_trust(site, expectation))
        case ExpectAbsent():
            absent = [each["vehicle_id"] for each in site.page.site["absent"]]
            return [] if expectation.vehicle_id in absent else ["it is not listed as absent"]


def _online(site: Site, patterns: Patterns) -> Iterator[str]:
    if not site.has_controller:
        yield "the controller is not online" if site.link.online else "the broker is not online"
    for spec in site.select(patterns) if patterns else ():
        charger = site.virtual.get(spec.id)
        if charger and charger.trouble:
            yield f"{spec.id}: {charger.trouble}"
        elif isinstance(charger, Station) and not charger.store.profiles:
            yield f"{spec.id} holds no profile"
        elif charger is None or spec.id in site.confirming:
            statuses = [site.statuses.get(f"{spec.id}.{n + 1}") for n in range(spec.connectors)]
            if not all(each and each.online and each.guarded for each in statuses):
                yield f"{spec.id} is not reported as online and guarded"


def _controlled(site: Site, patterns: Patterns) -> Iterator[str]:
    plugs = {plug.evse_id: plug for plug in _plugs(site, patterns)}
    real = [each for each in _with_setpoints(site, patterns) if not _is_virtual(site, each)]
    if not (plugs or real):
        yield "no car is plugged in"
    for evse_id in [*plugs, *real]:
        setpoint, result = site.setpoints.get(evse_id), site.results.get(evse_id)
        if setpoint is None or setpoint.valid_until.timestamp() <= site.clock.now_s():
            yield f"{evse_id} has no valid setpoint"
        elif setpoint.limited_by in ("offline", "confirmation"):
            yield f"{evse_id} is held back by {setpoint.limited_by}"
        elif evse_id in site.statuses and not (
            result and (result.seq, result.status) == (setpoint.seq, "accepted")
        ):
            yield f"{evse_id} has not confirmed its setpoint"
        elif plug := plugs.get(evse_id):
            limit = Limit(setpoint.power_kw * 1000, "W")
            if setpoint.current_a is not None:
                limit = Limit(setpoint.current_a, "A")
            yield from _mismatch(plug, limit, "setpoint")
        elif (draw_kw := site.panel.draw_kw(evse_id)) > setpoint.power_kw * _METER_TOLERANCE + 0.3:
            yield f"{evse_id} draws {draw_kw:.1f} kW, and its setpoint is {setpoint.power_kw:.1f}"


def _fallback(site: Site, patterns: Patterns) -> Iterator[str]:
    for plug in (plugs := _plugs(site, patterns)):
        yield from _mismatch(plug, plug.charger.fallback, "fallback")
    if not plugs:
        yield "no car is plugged in"


def _vacant(site: Site, patterns: Patterns) -> Iterator[str]:
    if not site.has_controller:
        yield "the controller is not online"
    yield from (f"{each} still has a setpoint" for each in _with_setpoints(site, patterns))


def _charged(site: Site, patterns: Patterns) -> Iterator[str]:
    for plug in (plugs := _plugs(site, patterns)):
        plug.count()
        if plug.car and plug.energy_kwh < READY_SHARE * plug.car.energy_kwh:
            yield f"{plug.evse_id} has {plug.energy_kwh:.1f} of {plug.car.energy_kwh:g} kWh"
    if not plugs:
        yield "no car is plugged in"


def _power(site: Site, expected: ExpectPower) -> Iterator[str]:
    draws = site.panel.draws.values()
    total_kw = sum(draw.power_kw for spec, draw in draws if matches(spec.id, expected.chargers))
    if expected.min_kw is not None and total_kw < expected.min_kw - _ROUNDING_KW:
        yield f"they draw {total_kw:.1f} kW, under {expected.min_kw:g}"
    if expected.max_kw is not None and total_kw > expected.max_kw + _ROUNDING_KW:
        yield f"they draw {total_kw:.1f} kW, over {expected.max_kw:g}"


def _outlook(site: Site, expected: ExpectOutlook) -> Iterator[str]:
    said = site.page.looks[-1].said
    present = [each for each in said if matches(site.spec(each).id, expected.chargers)]
    if not present:
        yield "no car is plugged in"
    for evse_id in present:
        if said[evse_id].outlook != expected.expect:
            yield f"{evse_id} is {said[evse_id].outlook}"


def _trust(site: Site, expected: ExpectTrust) -> Iterator[str]:
    doubts = {
        GRID if each["subject"] == GRID else site.spec(each["subject"]).id: each["text"]
        for each in site.page.site["concerns"]
        if each["kind"] == "meter"
    }
    for name in [GRID] if expected.grid else [each.id for each in site.select(expected.chargers)]:
        if (name in doubts) != (expected.expect == "distrusted"):
            yield doubts.get(name, f"{name} is trusted")


def _mismatch(plug: Plug, limit: Limit, name: str) -> Iterator[str]:
    offer, due = plug.offer, plug.offer_under([limit])
    is_rounded = plug.charger.spec.kind == "ac" and (
        plug.current_a(offer) > plug.current_a(due) - _ROUNDING_A
    )
    is_low = offer.power_kw < due.power_kw - _ROUNDING_KW and not is_rounded
    if is_low or offer.power_kw > due.power_kw + _ROUNDING_KW:
        yield f"{plug.evse_id} offers {offer.power_kw:.1f} kW, and its {name} is {due.power_kw:.1f}"


def _plugs(site: Site, patterns: Patterns) -> list[Plug]:
    """The virtual connectors that have a car."""
    return [plug for plug in site.plugs(patterns) if plug.car]


def _with_setpoints(site: Site, patterns: Patterns) -> list[str]:
    return [each for each in site.setpoints if matches(site.spec(each).id, patterns)]


def _is_virtual(site: Site, evse_id: str) -> bool:
    return site.spec(evse_id).id in site.virtual


_STATES: dict[str, Callable[[Site, Patterns], Iterator[str]]] = {
    "online": _online,
    "controlled": _controlled,
    "fallback": _fallback,
    "vacant": _vacant,
    "charged": _charged,
}
