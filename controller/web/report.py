"""From the controller's view of the site to the API's replies."""

import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from itertools import groupby
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from controller.control import Plan, SiteView
from controller.control.view import VehicleView
from controller.site.circuits import Wiring
from controller.site.settings import Settings
from controller.state.sessions import session_key
from controller.web import equipment, models, words
from controller.web.guard import access
from controller.web.replies import local, natural

_CHARGING_KW = 0.05


class _Piece(NamedTuple):
    start_s: float
    end_s: float
    power_kw: float


def site(view: SiteView, settings: Settings, wiring: Wiring, problems: list[str]) -> models.Site:
    zone, teller = settings.site.zone, _Sessions(view)
    troubles = teller.troubles
    sessions, expected = (list(map(teller.tell, e)) for e in (view.vehicles, _next_stays(view)))
    counts = Counter(each.standing for each in sessions + expected)
    # One that is hours late is no longer planned for, and has no session.
    counts["absent"] = len(view.absent)
    is_following = view.objective == "follow" or view.target_kw is not None
    return models.Site(
        id=view.site_id,
        timezone=view.timezone,
        time=local(view.now_s, zone),
        summary=words.summary(counts),
        counts=+counts,
        objective=view.objective,
        changes=access(settings.http),
        problems=problems,
        safe_allocation=view.safe_allocation,
        fleet_kw=view.fleet_kw,
        other_kw=view.other_kw,
        assumed_other_kw=view.assumed_other_kw,
        site_limit_kw=settings.site.limit_kw,
        limit_kw=view.limit_kw,
        caps=_caps(view, zone),
        target_kw=view.target_kw,
        peak_kw=view.peak_kw,
        past=[
            models.Period(
                start=local(each.start_s, zone),
                end=local(each.start_s + each.length_s, zone),
                fleet_kw=each.fleet_kw,
                other_kw=each.other_kw,
            )
            for each in view.intervals
        ],
        plan=_plan(view.plan, settings) if view.plan else None,
        market=models.Market(
            in_use=is_following or view.score is not None or view.commitment.state != "none",
            has_offer=view.offer is not None,
            commitment=view.commitment,
            regulation=view.band,
            regulation_score=view.score.overall if view.score else None,
        ),
        circuits=equipment.circuits(view, wiring, settings.site.voltage_v),
        chargers_in_trouble=[
            models.ChargerTrouble(evse_id=evse_id, trouble=troubles[evse_id])
            for evse_id in sorted(troubles, key=natural)
        ],
        evses=equipment.evses(view, wiring, troubles),
        unknown_chargers=[
            each.model_copy(update={"time": each.time.astimezone(zone)})
            for each in view.unknown_chargers
        ],
        sessions=sorted(sessions, key=_urgency),
        expected=expected,
        absent=[
            models.Absent(
                vehicle_id=each.vehicle_id,
                due=local(each.due_s, zone),
                departure=local(each.departure_s, zone),
            )
            for each in view.absent
        ],
        concerns=[
            models.Concern(**asdict(each), advice=words.advice(each)) for each in view.concerns
        ],
    )


def session_detail(view: SiteView, vehicle: VehicleView) -> models.SessionDetail:
    sessions = _Sessions(view)
    steps = [sessions.step([piece]) for piece in sessions.planned(vehicle)]
    return models.SessionDetail(**dict(sessions.tell(vehicle)), plan=steps)


def _caps(view: SiteView, zone: ZoneInfo) -> list[models.Cap]:
    """Times keep their fractions of a second, by which a cap is lifted."""
    return [
        models.Cap(
            power_kw=each.power_kw,
            start=each.start and each.start.astimezone(zone),
            end=each.end and each.end.astimezone(zone),
        )
        for each in view.limits
        if not each.end or each.end.timestamp() > view.now_s
    ]


def _plan(plan: Plan, settings: Settings) -> models.Plan:
    request, batteries = plan.request, plan.model.batteries
    edges = [local(time_s, settings.site.zone) for time_s in request.edges_s.tolist()]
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


class _Sessions:
    """Tells the vehicles of one view."""

    def __init__(self, view: SiteView) -> None:
        self._plan, self._zone = view.plan, ZoneInfo(view.timezone)
        self._absent = {each.vehicle_id for each in view.absent}
        self._at_risk = {(e.evse_id, e.subject) for e in view.concerns if e.kind == "at_risk"}
        self._edges_s = view.plan.request.edges_s.tolist() if view.plan else []
        found = [e for kind in ("meter", "charger") for e in view.concerns if e.kind == kind]
        self.troubles = {each.evse_id: words.trouble(each) for each in found if each.evse_id}
        """The gravest of each EVSE, which is the last to be written."""

    def tell(self, vehicle: VehicleView) -> models.Session:
        zone, departure_s, ready_s = self._zone, vehicle.departure_s, vehicle.ready_s
        runs = groupby(self.planned(vehicle), lambda piece: piece.power_kw > _CHARGING_KW)
        return models.Session(
            evse_id=vehicle.evse_id,
            session_id=vehicle.session_id,
            vehicle_id=vehicle.vehicle_id,
            state=vehicle.state,
            limited_by=vehicle.limited_by,
            reason=words.reason(vehicle),
            outlook=vehicle.outlook,
            standing=self._standing(vehicle),
            cause=vehicle.cause,
            soc_percent=vehicle.soc_percent,
            target_soc_percent=vehicle.target_soc_percent,
            trouble=self.troubles.get(vehicle.evse_id),
            arrival=local(vehicle.arrival_s, zone),
            departure=None if departure_s is None else local(departure_s, zone),
            departure_from=vehicle.departure_from,
            ready=None if ready_s is None else local(ready_s, zone),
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
            charging=[self.step(list(run)) for is_charging, run in runs if is_charging],
        )

    def planned(self, vehicle: VehicleView) -> list[_Piece]:
        """Its periods of the plan, until it leaves."""
        key = session_key(vehicle.evse_id, vehicle.session_id)
        if not self._plan or (row := self._plan.rows.get(key)) is None:
            return []
        edges_s = self._edges_s
        count = bisect_left(edges_s, self._plan.request.demands[row].stay.departure_s)
        return list(map(_Piece, edges_s, edges_s[1:], self._plan.vehicle_kw[row, :count].tolist()))

    def step(self, run: Sequence[_Piece]) -> models.Step:
        start_s, end_s = run[0].start_s, run[-1].end_s
        power_kw = sum(kw * (to_s - from_s) for from_s, to_s, kw in run) / (end_s - start_s)
        return models.Step(
            start=local(start_s, self._zone), end=local(end_s, self._zone), power_kw=power_kw
        )

    def _standing(self, vehicle: VehicleView) -> models.Standing:
        if vehicle.departure_s is None:
            return "stationary"
        if vehicle.booked:
            name = vehicle.vehicle_id or vehicle.session_id
            if name in self._absent:
                return "absent"
            # The roster's stays, and those that are a little late, raise no alarm.
            is_told = (vehicle.evse_id, vehicle.vehicle_id or vehicle.evse_id) in self._at_risk
            return "at_risk" if is_told and vehicle.outlook == "at_risk" else "due"
        if vehicle.outlook != "on_time":
            return vehicle.outlook
        return "charging" if vehicle.state == "charging" else "waiting"


def _next_stays(view: SiteView) -> list[VehicleView]:
    """Of the roster's stays, each vehicle's first, unless it is here or booked."""
    stays = {e.vehicle_id: e for e in sorted(view.expected, key=lambda each: -each.arrival_s)}
    for each in view.vehicles:
        stays.pop(each.vehicle_id, None)
    return list(reversed(stays.values()))


def _urgency(session: models.Session) -> tuple[object, ...]:
    calm = (session.outlook != "at_risk", session.trouble is None)
    return *calm, session.state == "booked", natural(session.evse_id)
