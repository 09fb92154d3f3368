"""A vehicle as it stands, turned into what is left to plan for it."""

from controller.forecast.drivers import MOST_QUANTILE
from controller.planning.plan import Demand
from controller.site.records import Stay, Storage
from controller.site.settings import Settings
from controller.state.vehicles import DONE_KWH, TOP_UP_H, Vehicle


def demand_of(
    vehicle: Vehicle, now_s: float, horizon_end_s: float, settings: Settings
) -> Demand | None:
    """What is left to plan, or None if the vehicle takes nothing more."""
    session, request = vehicle.session, vehicle.session.request
    delivered_kwh = session.delivered_kwh(now_s)
    need_kwh, most_kwh = vehicle.need_kwh(delivered_kwh), vehicle.room_kwh(delivered_kwh)
    max_kw = vehicle.rated_kw * session.uptake
    if session.takes_kw is not None:
        max_kw = min(session.takes_kw, max_kw)
    storage = None
    if request.discharge_kw:
        max_kw = vehicle.rated_kw
        stored_kwh = (request.stored_kwh or 0) + delivered_kwh
        storage = Storage(
            min(request.discharge_kw, vehicle.outlet.max_kw),
            request.capacity_kwh or 0,
            stored_kwh,
            request.min_stored_kwh or 0,
        )
        if not request.stationary:
            most_kwh = max(vehicle.most_kwh - delivered_kwh, need_kwh)
    elif most_kwh < DONE_KWH or session.idle:
        return None
    likely_kwh = need_kwh
    if vehicle.expected.energies_kwh and request.max_energy_kwh is None and not request.charge_now:
        high_kwh = vehicle.expected.firm_kwh(delivered_kwh, MOST_QUANTILE) - delivered_kwh
        likely_kwh = most_kwh = min(most_kwh, max(high_kwh, max_kw * TOP_UP_H))

    arrival_s = max(session.arrival_s, now_s) if session.booked else now_s
    if session.booked and arrival_s == now_s:
        # It is late, and can draw nothing until it plugs in.
        arrival_s += 900
    soonest_s = arrival_s + max(likely_kwh * 3600 / max(max_kw, 1e-3), 60)
    departure_s = horizon_end_s if request.stationary else vehicle.expected.leaves_s(now_s)
    if departure_s <= arrival_s:
        # Still here after its departure: it may go at any moment.
        departure_s = max(soonest_s, arrival_s + 900)
    early_s = sure_s = departure_s
    doubt = 1 - settings.offers.confidence
    if not request.stationary:
        early_s = vehicle.expected.early_s(now_s) - settings.vehicles.margin_s
        sure_s = vehicle.expected.early_s(now_s, doubt)
    if early_s <= arrival_s and not need_kwh:
        early_s = departure_s
    if request.charge_now:
        early_s = arrival_s
    stay = Stay(
        session.session_id,
        arrival_s,
        departure_s,
        need_kwh,
        max_kw,
        session.evse_id,
        priority=vehicle.priority,
        max_energy_kwh=max(most_kwh, need_kwh),
        storage=storage,
        power_limits=vehicle.power_limits,
    )
    if vehicle.power_limits and not request.charge_now:
        soonest_s = departure_s
    return Demand(
        vehicle.key,
        stay,
        min(max(early_s, soonest_s), departure_s),
        delivered_kwh,
        vehicle.rated_kw * (departure_s - session.arrival_s) / 3600,
        vehicle.min_kw * session.uptake,
        session.grant.power_kw > 0,
        # Circuits must have room for the grant, not only for what is drawn of it.
        vehicle.outlet.load_per_kw / session.uptake,
        sure_s,
        vehicle.expected.sure_kwh(delivered_kwh, doubt) - delivered_kwh,
        likely_kwh,
        session.committed_s,
    )
