"""From the controller's view of the site to the API's replies."""

import math
import re
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.control import Plan, SiteView
from controller.control.view import VehicleView
from controller.site.settings import Settings
from controller.state.sessions import session_key
from controller.web import models, words
from controller.web.guard import access


def site(view: SiteView, settings: Settings, problems: list[str]) -> models.Site:
    zone, troubles = settings.site.zone, _troubles(view)
    sessions = [_session(view, vehicle, troubles) for vehicle in view.vehicles]
    return models.Site(
        id=view.site_id,
        timezone=view.timezone,
        time=_local(view.now_s, zone),
        objective=view.objective,
        changes=access(settings.http),
        problems=problems,
        safe_allocation=view.safe_allocation,
        fleet_kw=view.fleet_kw,
        other_kw=view.other_kw,
        assumed_other_kw=view.assumed_other_kw,
        site_limit_kw=settings.site.limit_kw,
        limit_kw=view.limit_kw,
        target_kw=view.target_kw,
        peak_kw=view.peak_kw,
        past=[
            models.Period(
                start=_local(each.start_s, zone),
                end=_local(each.start_s + each.length_s, zone),
                fleet_kw=each.fleet_kw,
                other_kw=each.other_kw,
            )
            for each in view.intervals
        ],
        plan=_plan(view.plan, settings) if view.plan else None,
        market=models.Market(
            has_offer=view.offer is not None,
            commitment=view.commitment,
            regulation=view.band,
            regulation_score=view.score.overall if view.score else None,
        ),
        circuits=[models.Bound.model_validate(each, from_attributes=True) for each in view.bounds],
        chargers_in_trouble=[
            models.ChargerTrouble(evse_id=evse_id, trouble=troubles[evse_id])
            for evse_id in sorted(troubles, key=_natural)
        ],
        sessions=sorted(sessions, key=_urgency),
        absent=[
            models.Absent(
                vehicle_id=each.vehicle_id,
                due=_local(each.due_s, zone),
                departure=_local(each.departure_s, zone),
            )
            for each in view.absent
        ],
        concerns=[
            models.Concern.model_validate(each, from_attributes=True) for each in view.concerns
        ],
    )


def session_detail(view: SiteView, vehicle: VehicleView) -> models.SessionDetail:
    zone, row, steps = ZoneInfo(view.timezone), _row(view, vehicle), []
    if view.plan and row is not None:
        edges_s = view.plan.request.edges_s.tolist()
        leaves_s = view.plan.request.demands[row].stay.departure_s
        steps = [
            models.Step(start=_local(start_s, zone), end=_local(end_s, zone), power_kw=power_kw)
            for start_s, end_s, power_kw in zip(
                edges_s, edges_s[1:], view.plan.vehicle_kw[row].tolist(), strict=False
            )
            if start_s < leaves_s
        ]
    return models.SessionDetail(**dict(_session(view, vehicle, _troubles(view))), plan=steps)


def _plan(plan: Plan, settings: Settings) -> models.Plan:
    request, batteries = plan.request, plan.model.batteries
    edges = [_local(time_s, settings.site.zone) for time_s in request.edges_s.tolist()]
    # The model ends with the last departure: after it there is no power, and no more energy.
    rest = (0, len(edges) - 1 - len(batteries.period_h))
    columns = {
        "fleet_kw": plan.total_kw,
        "other_kw": plan.other_kw,
        "min_kw": np.pad(batteries.min_kw.sum(axis=0), rest),
        "max_kw": np.pad(batteries.max_kw.sum(axis=0), rest),
        "energy_kwh": np.cumsum(plan.total_kw * np.diff(request.edges_s) / 3600),
        "min_kwh": np.pad(batteries.min_kwh.sum(axis=0), rest, mode="edge"),
        "max_kwh": np.pad(batteries.max_kwh.sum(axis=0), rest, mode="edge"),
        "limit_kw": np.minimum(request.limit_kw, settings.site.limit_kw or math.inf),
        "target_kw": request.target_kw,
        "price_per_kwh": request.price_per_kwh
        * (1 if settings.control.objective == "cost" else math.nan),
    }
    periods = [
        models.PlannedPeriod.model_validate(
            {"start": start, "end": end}
            | {k: v if math.isfinite(v) else None for k, v in zip(columns, values, strict=True)}
        )
        for start, end, values in zip(
            edges, edges[1:], np.column_stack(list(columns.values())).tolist(), strict=False
        )
    ]
    return models.Plan(
        batteries=len(batteries), gap_bound_percent=plan.gap_bound_percent, periods=periods
    )


def _session(view: SiteView, vehicle: VehicleView, troubles: dict[str, str]) -> models.Session:
    zone, ready_s = ZoneInfo(view.timezone), vehicle.ready_s
    return models.Session(
        evse_id=vehicle.evse_id,
        session_id=vehicle.session_id,
        vehicle_id=vehicle.vehicle_id,
        state=vehicle.state,
        limited_by=vehicle.limited_by,
        reason=words.reason(vehicle),
        outlook=vehicle.outlook,
        cause=vehicle.cause,
        soc_percent=vehicle.soc_percent,
        target_soc_percent=vehicle.target_soc_percent,
        trouble=troubles.get(vehicle.evse_id),
        arrival=_local(vehicle.arrival_s, zone),
        departure=None if vehicle.departure_s is None else _local(vehicle.departure_s, zone),
        departure_from=vehicle.departure_from,
        ready=None if ready_s is None else _local(ready_s, zone),
        energy_kwh=vehicle.energy_kwh,
        energy_from=vehicle.energy_from,
        delivered_kwh=vehicle.delivered_kwh,
        short_kwh=vehicle.short_kwh,
        priority=vehicle.priority,
        charge_now=vehicle.charge_now,
        max_kw=vehicle.max_kw,
        setpoint_kw=vehicle.setpoint_kw,
        current_a=vehicle.current_a,
        power_kw=vehicle.draw_kw,
    )


def _row(view: SiteView, vehicle: VehicleView) -> int | None:
    key = session_key(vehicle.evse_id, vehicle.session_id)
    return view.plan.rows.get(key) if view.plan else None


def _troubles(view: SiteView) -> dict[str, str]:
    """The gravest trouble of each EVSE, which is the last to be written."""
    found = [each for kind in ("meter", "charger") for each in view.concerns if each.kind == kind]
    return {each.evse_id: words.trouble(each) for each in found if each.evse_id}


def _urgency(session: models.Session) -> tuple[object, ...]:
    calm = (session.outlook != "at_risk", session.trouble is None)
    return *calm, session.state == "booked", _natural(session.evse_id)


def _natural(name: str) -> str:
    """A key that puts cp2 before cp10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name.casefold())


def _local(time_s: float, zone: ZoneInfo) -> datetime:
    return datetime.fromtimestamp(round(time_s), zone)
