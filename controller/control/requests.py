"""The site as it stands, gathered into all that a plan rests on."""

from collections.abc import Iterable, Sequence
from statistics import fmean

import numpy as np

from controller.flex import Array
from controller.flex.batteries import Mask
from controller.forecast.days import Past
from controller.market.commitments import Market
from controller.market.regulation import Regulation
from controller.planning.demands import demand_of
from controller.planning.periods import reaching
from controller.planning.plan import PlanRequest
from controller.state.sessions import Session
from controller.state.site import SiteState
from controller.state.vehicles import Vehicle


def plan_request(
    site: SiteState, market: Market, regulation: Regulation, edges_s: Array
) -> PlanRequest:
    now_s = float(edges_s[0])
    vehicles = site.fleet.vehicles.values()
    demands = {
        vehicle.key: demand
        for vehicle in vehicles
        if (demand := demand_of(vehicle, now_s, edges_s[-1], site.settings))
    }
    last_s = max((demand.stay.departure_s for demand in demands.values()), default=now_s)
    edges_s = reaching(edges_s, last_s)
    sessions = [site.fleet.vehicles[key].session for key in demands]
    other_kw, other_a = site.grid.assumed(now_s)
    room = site.wiring.limits - site.wiring.other_load(other_kw, other_a)
    if (standing := site.chargers.standing_load()).any():
        planned = (vehicle for vehicle in vehicles if vehicle.key in demands)
        room -= np.maximum(standing - sum(_reserved_load(site, each) for each in planned), 0)
    is_priced = site.settings.control.objective == "cost"
    return PlanRequest(
        now_s=now_s,
        edges_s=edges_s,
        demands=list(demands.values()),
        last_kw=np.array([each.grant.power_kw * each.uptake for each in sessions], float),
        uptake=fmean(each.uptake for each in sessions) if sessions else 1.0,
        untried=_untried(vehicles, sessions),
        past=Past(tuple(site.journal.state.history), site.billing.other_history),
        room=room,
        other_kw=site.grid.other_kw(now_s),
        assumed_other_kw=other_kw,
        limit_kw=site.orders.limit_kw(edges_s),
        price_per_kwh=site.orders.price_per_kwh(edges_s) if is_priced else 0 * edges_s[1:],
        target_kw=site.orders.target_kw(edges_s),
        interval_kwh=site.billing.interval_kwh,
        following=site.orders.live_kw(now_s) is not None,
        regulating=regulation.active(now_s),
        commitment=site.journal.state.orders.commitment,
        committed_kw=market.committed_kw(now_s),
        rates=site.orders.rates,
        charges=site.billing.peak_charges(edges_s),
    )


def _untried(vehicles: Iterable[Vehicle], sessions: Sequence[Session]) -> Mask:
    """Once one vehicle uses fewer phases than its charger has, so may any that has not drawn."""
    outlets = (vehicle.outlet for vehicle in vehicles)
    is_mixed = any(each.charger and each.phases < each.charger.phases for each in outlets)
    known = (each.phases or each.request.phases or each.drew_kw for each in sessions)
    return np.array([is_mixed and not each for each in known], bool)


def _reserved_load(site: SiteState, vehicle: Vehicle) -> Array:
    reserved_kw = site.chargers.reserved_kw(vehicle.session.evse_id, vehicle.outlet)
    return vehicle.outlet.load_per_kw * max(reserved_kw, 0) * (not vehicle.session.booked)
