"""What the controller tells others of itself: the plan message and the site view."""

import math
from collections.abc import Iterator

import numpy as np

from controller.control.concerns import concerns
from controller.control.view import BoundView, Concern, EvseView, SiteView, VehicleView
from controller.flex import Array
from controller.market.commitments import Market
from controller.market.regulation import Regulation
from controller.planning.plan import Plan
from controller.planning.preferences import KEEP_STILL
from controller.site.messages import PlanSummary, Shortfall, as_time
from controller.site.series import Series
from controller.state.chargers import Chargers
from controller.state.readiness import MET_KWH, Prospect, may_be_hindered, met_kwh, readiness
from controller.state.site import SiteState
from controller.state.vehicles import Vehicle

_RUNNING_KW = 0.01


def plan_summary(site: SiteState, plan: Plan, now_s: float) -> PlanSummary:
    """The plan on the clock's grid. The first period's mean is over what is left of it."""
    period_minutes = site.settings.control.period_minutes
    edges_s, period_s = plan.request.edges_s, period_minutes * 60
    start_s = edges_s[0] // period_s * period_s
    total_kw = Series(edges_s, plan.total_kw).means(np.arange(start_s, edges_s[-1] + 1, period_s))
    return PlanSummary(
        start=as_time(start_s),
        period_minutes=period_minutes,
        total_kw=(np.nan_to_num(total_kw).round(3) + 0.0).tolist(),
        gap_bound_percent=round(plan.gap_bound_percent, 4),
        short=tuple(
            Shortfall(
                session_id=each.session_id,
                evse=each.evse_id,
                short_kwh=round(each.short_kwh, 3),
                cause=each.cause,
            )
            for each in _doubtful(site, plan, now_s)
            if each.outlook == "at_risk"
        ),
    )


def site_concerns(site: SiteState, plan: Plan | None, now_s: float) -> list[Concern]:
    """The concerns of `site_view`, without the time that a view of every vehicle takes."""
    return concerns(site, list(_doubtful(site, plan, now_s)), site.fleet.absent(now_s), now_s)


def _doubtful(site: SiteState, plan: Plan | None, now_s: float) -> Iterator[VehicleView]:
    """Every vehicle that is at risk or on a charger in trouble, and few others."""
    chargers = site.chargers
    short_kwh = dict(zip(plan.rows, plan.short_kwh.tolist(), strict=True)) if plan else {}
    for key, vehicle in site.fleet.vehicles.items():
        if not vehicle.rostered and (
            short_kwh.get(key, 0) > MET_KWH
            or may_be_hindered(vehicle, chargers, now_s)
            or chargers.trouble(vehicle.session, now_s)
        ):
            prospect = Prospect(short_kwh[key], None) if key in short_kwh else None
            yield _vehicle_view(vehicle, chargers, prospect, now_s)


def site_view(
    site: SiteState,
    market: Market,
    regulation: Regulation,
    plan: Plan | None,
    now_s: float,
) -> SiteView:
    settings, wiring, state = site.settings, site.wiring, site.journal.state
    fleet, chargers, grid, orders = site.fleet, site.chargers, site.grid, site.orders
    other_kw, other_a = grid.assumed(now_s)
    present = fleet.present()
    load_per_kw = np.reshape(
        [each.outlet.load_per_kw for each in present], (len(present), len(wiring.bounds))
    )
    power_kw = np.reshape(
        [(each.session.draw_kw, each.session.grant.power_kw) for each in present], (-1, 2)
    )
    drawn, granted = power_kw.T @ load_per_kw + wiring.other_load(other_kw, other_a)
    limit_kw = min(settings.site.limit_kw or math.inf, orders.limit_now_kw(now_s))
    targets_kw = (
        orders.live_kw(now_s),
        regulation.target_kw(now_s),
        float(orders.target_kw(np.array([now_s, now_s + 1]))[0]),
    )
    target_kw = next((kw for kw in targets_kw if kw is not None and not math.isnan(kw)), None)
    prospects = _prospects(plan) if plan else {}
    views: dict[bool, list[VehicleView]] = {False: [], True: []}
    for key, vehicle in fleet.vehicles.items():
        views[vehicle.rostered].append(_vehicle_view(vehicle, chargers, prospects.get(key), now_s))
    absent = fleet.absent(now_s)
    return SiteView(
        now_s=now_s,
        site_id=settings.site.id,
        timezone=settings.site.timezone,
        objective=settings.control.objective,
        fleet_kw=float(power_kw[:, 0] @ [each.session.loss for each in present]),
        setpoints_kw=float(power_kw[:, 1].sum()),
        other_kw=grid.other_kw(now_s),
        assumed_other_kw=other_kw,
        limit_kw=None if math.isinf(limit_kw) else limit_kw,
        limits=tuple(state.orders.limits),
        target_kw=target_kw,
        peak_kw=site.billing.peak_kw,
        safe_allocation=plan is None and bool(present),
        plan=plan,
        offer=market.offer,
        commitment=market.status,
        band=regulation.band,
        score=regulation.score(now_s),
        vehicles=views[False],
        bounds=[
            BoundView(bound.name, bound.circuit, bound.line, bound.unit, bound.limit, *loads)
            for bound, *loads in zip(wiring.bounds, drawn.tolist(), granted.tolist(), strict=True)
        ],
        evses=[
            EvseView(
                evse_id,
                not chargers.offline(evse_id),
                status.guarded,
                status.fault,
                status.warning,
                status.state,
            )
            for evse_id, status in chargers.status.items()
        ],
        unknown_chargers=chargers.bridge.unknown_chargers,
        expected=views[True],
        absent=absent,
        concerns=concerns(site, views[False], absent, now_s),
        intervals=site.billing.recent(now_s),
    )


def _prospects(plan: Plan) -> dict[str, Prospect]:
    edges_s, demands = plan.request.edges_s, plan.request.demands
    table = [(demand.stay.energy_kwh, demand.delivered_kwh) for demand in demands]
    need_kwh, had_kwh = np.reshape(table, (-1, 2)).T
    added_kwh = _likely_kw(plan) * np.diff(edges_s) / 3600
    met_at_kwh = need_kwh - [met_kwh(kwh) for kwh in (need_kwh + had_kwh).tolist()]
    missing_kwh = met_at_kwh[:, None] - np.cumsum(added_kwh, axis=1)
    rows, last = np.arange(len(demands)), (missing_kwh <= 0).argmax(axis=1)
    spare = -missing_kwh[rows, last] / added_kwh[rows, last].clip(1e-9)
    ready_s = edges_s[last + 1] - spare.clip(0, 1) * np.diff(edges_s)[last]
    # A vehicle that is done by its margin has its last period's energy before that.
    early_s = np.array([demand.early_s for demand in demands])
    ready_s = np.where(edges_s[last] < early_s, np.minimum(ready_s, early_s), ready_s)
    ready_s[(missing_kwh[:, -1] > 0) | (need_kwh <= 0)] = np.nan
    return {
        demand.key: Prospect(
            short_kwh, None if math.isnan(time_s) else min(time_s, demand.stay.departure_s)
        )
        for demand, short_kwh, time_s in zip(
            demands, plan.short_kwh.tolist(), ready_s.tolist(), strict=True
        )
    }


def _likely_kw(plan: Plan) -> Array:
    """The plan's power, as later plans will follow it: they avoid pauses and changes."""
    table = [(demand.min_kw, demand.stay.max_kw) for demand in plan.request.demands]
    min_kw, max_kw = np.array(table, float).reshape(-1, 2).T[:, :, None]
    planned_kw, runs = plan.vehicle_kw, plan.vehicle_kw > _RUNNING_KW
    # A vehicle that is held a little above its pace stays there for as long as it runs.
    lead_kw = np.maximum(planned_kw[:, :1], plan.request.last_kw[:, None]) - planned_kw[:, 1:2]
    is_held = (lead_kw > 0) & (lead_kw < KEEP_STILL * max_kw)
    power_kw = planned_kw.copy()
    power_kw[:, 1:] += lead_kw * is_held * np.logical_and.accumulate(runs, axis=1)[:, 1:]
    # A charger that runs gives at least its minimum, however thin the plan's tail is.
    has_started = np.maximum.accumulate(planned_kw >= 0.9 * min_kw, axis=1)
    return np.where(has_started & runs, np.maximum(power_kw, min_kw), power_kw)


def _vehicle_view(
    vehicle: Vehicle, chargers: Chargers, prospect: Prospect | None, now_s: float
) -> VehicleView:
    session, request, expected = vehicle.session, vehicle.session.request, vehicle.expected
    state, delivered_kwh = (
        readiness(vehicle, chargers, prospect, now_s),
        session.delivered_kwh(now_s),
    )
    soc_percent = vehicle.battery.percent(delivered_kwh)
    has_target = soc_percent is not None and not request.discharge_kw
    return VehicleView(
        evse_id=session.evse_id,
        session_id=session.session_id,
        vehicle_id=request.vehicle_id,
        booked=session.booked,
        arrival_s=session.arrival_s,
        departure_s=None if request.stationary else expected.leaves_s(now_s),
        departure_from=expected.departure_from,
        energy_kwh=expected.energy_kwh,
        energy_from=expected.energy_from,
        delivered_kwh=delivered_kwh,
        short_kwh=state.short_kwh,
        ready_s=state.ready_s,
        priority=expected.priority,
        charge_now=bool(request.charge_now),
        max_kw=vehicle.rated_kw,
        setpoint_kw=session.grant.power_kw,
        current_a=vehicle.current_a,
        draw_kw=session.draw_kw,
        idle=session.idle,
        limited_by=session.grant.limited_by,
        outlook=state.outlook,
        cause=state.cause,
        soc_percent=soc_percent,
        target_soc_percent=vehicle.target_percent if has_target else None,
        trouble=None if session.booked else chargers.trouble(session, now_s),
    )
