"""A vehicle as it stands, turned into what is left to plan for it."""

from collections.abc import Sequence

import numpy as np

from controller.forecast.arrivals import Arrivals
from controller.forecast.days import Forecast
from controller.planning.plan import Demand
from controller.site.curve import Curve
from controller.site.records import PowerLimit, Stay
from controller.site.settings import Settings
from controller.state.vehicles import DONE_KWH, Vehicle

_OVERDUE_S = 900.0
"""How soon a vehicle that should have come or gone already is taken to do so."""
_BOOKED_RESERVE = 0.04
"""A booked charge is an estimate. Expecting this much more lowers a bus depot's peak by 2%."""
_TAPER_STEPS = 6


def demand_of(
    vehicle: Vehicle, now_s: float, horizon_end_s: float, settings: Settings
) -> Demand | None:
    """What is left to plan, or None if the vehicle takes nothing more."""
    session, request, expected = vehicle.session, vehicle.session.request, vehicle.expected
    delivered_kwh = session.delivered_kwh(now_s)
    need_kwh, most_kwh = vehicle.need_kwh(delivered_kwh), vehicle.room_kwh(delivered_kwh)
    max_kw = vehicle.rated_kw * session.uptake
    if session.takes_kw is not None:
        max_kw = min(session.takes_kw, max_kw)
    precondition = vehicle.precondition
    if precondition and precondition.end_s <= now_s:
        precondition = None
    storage, curve = vehicle.storage(now_s), vehicle.curve
    if storage:
        max_kw, curve = vehicle.rated_kw, None
        if not request.stationary:
            most_kwh = max(vehicle.most_kwh - delivered_kwh, need_kwh)
    elif most_kwh < DONE_KWH or session.idle:
        if not precondition:
            return None
        need_kwh = most_kwh = 0.0
    if curve:
        max_kw = min(max_kw, max(curve.at_kw(delivered_kwh), vehicle.min_kw))
    max_kw = max(max_kw, 1e-3)

    arrival_s = now_s
    if session.booked:
        arrival_s = session.arrival_s if session.arrival_s > now_s else now_s + _OVERDUE_S
    soonest_s = arrival_s + max(need_kwh * 3600 / max_kw, 60)
    departure_s = horizon_end_s if request.stationary else expected.leaves_s(now_s)
    if departure_s <= arrival_s:
        departure_s = max(soonest_s, arrival_s + _OVERDUE_S)
    if session.booked and expected.energy_from == "soc" and not storage:
        spare_kwh = max(max_kw * (departure_s - soonest_s) / 3600, 0)
        need_kwh += min(_BOOKED_RESERVE * need_kwh, spare_kwh)
    early_s = departure_s
    if not request.stationary:
        early_s = expected.early_s(now_s, _early_share(settings)) - settings.vehicles.margin_s
    if early_s <= arrival_s and not need_kwh:
        early_s = departure_s
    if request.charge_now:
        early_s = arrival_s

    limits = vehicle.power_limits
    if limits and not request.charge_now:
        soonest_s = departure_s
    if precondition:
        spare_kw = max(vehicle.rated_kw - precondition.max_kw, 0)
        limits += (PowerLimit(precondition.start_s, precondition.end_s, spare_kw),)
    if curve and need_kwh > DONE_KWH:
        # The present power needs no guess: it is the curve's.
        from_s = now_s + settings.control.window_s
        tail = _Tail(curve, delivered_kwh, delivered_kwh + need_kwh, max_kw)
        soonest_s = max(soonest_s, arrival_s + tail.total_s)
        limits += tail.limits(max(early_s, arrival_s + tail.total_s), from_s, departure_s)
    stay = Stay(
        session.session_id,
        arrival_s,
        departure_s,
        need_kwh,
        max_kw,
        session.evse_id,
        request.vehicle_id,
        priority=vehicle.priority,
        max_energy_kwh=max(most_kwh, need_kwh),
        storage=storage,
        power_limits=limits,
        booked_arrival_s=vehicle.booked_arrival_s,
    )
    had_kwh = delivered_kwh - session.unsure_kwh
    waits = session.booked or storage or not most_kwh
    return Demand(
        vehicle.key,
        stay,
        min(max(early_s, soonest_s), departure_s),
        delivered_kwh,
        vehicle.rated_kw * (departure_s - session.arrival_s) / 3600,
        vehicle.min_kw * session.uptake,
        vehicle.outlet.load_per_kw,
        *_for_offers(vehicle, stay, had_kwh, now_s, settings.offers.confidence),
        session.committed_s,
        0.0 if waits else expected.haste(now_s, had_kwh, max_kw),
        precondition,
    )


def expected_beside(
    demands: Sequence[Demand], forecast: Forecast, now_s: float, until_s: float
) -> Arrivals:
    """What else the plan must leave room for: vehicles to come, and preconditioning."""
    arrivals = forecast.arrivals(now_s, until_s, [demand.stay for demand in demands])
    heated = [(demand, demand.precondition) for demand in demands if demand.precondition]
    if not heated:
        return arrivals
    start_s, end_s, power_kw, priority = np.array(
        [(max(span.start_s, now_s), span.end_s, span.max_kw, d.stay.priority) for d, span in heated]
    ).T
    loads = np.array([demand.load_per_kw for demand, _ in heated])
    energy_kwh = power_kw * (end_s - start_s) / 3600
    return Arrivals.joined(
        [arrivals, Arrivals(start_s, end_s, energy_kwh, power_kw, priority, loads)]
    )


def _for_offers(
    vehicle: Vehicle, stay: Stay, had_kwh: float, now_s: float, confidence: float
) -> tuple[float, float, float]:
    """Until when it surely stays, what more it surely takes, and the most that it may need."""
    expected = vehicle.expected
    if vehicle.rostered:
        return stay.arrival_s, 0.0, stay.energy_kwh
    sure_s = expected.early_s(now_s, 1 - confidence)
    likely_kwh = min(expected.firm_kwh(had_kwh, confidence) - had_kwh, stay.max_energy_kwh or 0)
    return (
        stay.departure_s if vehicle.session.request.stationary else sure_s,
        expected.sure_kwh(had_kwh, 1 - confidence) - had_kwh,
        max(likely_kwh, stay.energy_kwh),
    )


def _early_share(settings: Settings) -> float:
    """An even pace has no peak to spare, so it can only be safe by finishing early."""
    control = settings.control
    return 1 - control.deliver_percent / 100 if control.objective == "follow" else 0.5


class _Tail:
    """The slow end of a charge, as steps that never ask for more than the curve allows."""

    def __init__(self, curve: Curve, from_kwh: float, to_kwh: float, max_kw: float) -> None:
        fast_kwh = curve.energy_kwh[curve.max_kw >= max_kw]
        knee_kwh = min(fast_kwh.max(initial=from_kwh), to_kwh)
        edges_kwh = np.linspace(knee_kwh, to_kwh, _TAPER_STEPS + 1)
        ends_kw = np.interp(edges_kwh, curve.energy_kwh, curve.max_kw).clip(0.05, max_kw)
        # A curve may end at 0 kW, at which its last step would take for ever.
        self._steps_kw = np.maximum(np.minimum(ends_kw[:-1], ends_kw[1:]), ends_kw[:-1] / 2)
        self._steps_s = np.diff(edges_kwh) * 3600 / self._steps_kw
        self.total_s = (knee_kwh - from_kwh) * 3600 / max_kw + float(self._steps_s.sum())

    def limits(self, end_s: float, from_s: float, until_s: float) -> tuple[PowerLimit, ...]:
        """With these, a plan that is done by `end_s` is never too late for the curve."""
        starts_s = (end_s - self._steps_s[::-1].cumsum()[::-1]).clip(from_s).tolist()
        spans = zip(starts_s, [*starts_s[1:], until_s], self._steps_kw.tolist(), strict=True)
        return tuple(PowerLimit(*span) for span in spans if span[0] < span[1] and self._steps_s[0])
