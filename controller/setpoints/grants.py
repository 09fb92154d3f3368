"""A decision turned into numbered setpoints, for the vehicles whose setpoint it changes."""

import math
from collections.abc import Sequence
from datetime import datetime
from itertools import groupby

import numpy as np

from controller.planning.plan import Plan
from controller.setpoints.allocator import Decision
from controller.site.messages import PowerWindow, Setpoint, as_time
from controller.state.sessions import CONFIRM_S, Grant
from controller.state.site import SiteState
from controller.state.vehicles import DONE_KWH, SAFE_HASTE, Vehicle

CLOCK_STEP_S = 5.0
"""A clock that goes back by more than this has been set."""
_OVERSHOOT_KWH = 0.02
"""A vehicle may get this much too much, if that saves a step of its own to stop it."""


def grant(
    site: SiteState,
    vehicles: Sequence[Vehicle],
    decision: Decision,
    plan: Plan | None,
    now_s: float,
) -> tuple[list[Setpoint], float]:
    """The new setpoints, with lower ones first, and when time alone next calls for others."""
    valid_s, journal = site.settings.control.setpoint_valid_s, site.journal
    lower: list[Setpoint] = []
    higher: list[Setpoint] = []
    next_s = decision.next_change_s
    until_s = first_until_s = now_s + valid_s
    until, stale_s = as_time(until_s), now_s + valid_s / 2
    for vehicle, power_kw, cause in zip(
        vehicles, decision.power_kw.tolist(), decision.limited_by, strict=True
    ):
        session = vehicle.session
        old = session.grant
        lasts = stale_s < old.valid_until_s <= until_s + CLOCK_STEP_S
        if power_kw == old.power_kw and cause == old.limited_by and lasts:
            first_until_s = min(first_until_s, old.valid_until_s)
            continue
        journal.changes.seq = journal.state.seq = journal.state.seq + 1
        hold_until_s = site.chargers.hold_until_s(vehicle, now_s)
        session.give(Grant(journal.state.seq, power_kw, until_s, cause), hold_until_s, now_s)
        if power_kw < old.power_kw and now_s < hold_until_s < next_s:
            next_s = hold_until_s
        if session.unconfirmed_s is None and site.chargers.confirms(session.evse_id):
            session.unconfirmed_s = now_s
            next_s = min(next_s, now_s + CONFIRM_S)
        journal.changes.sessions[vehicle.key] = session
        (lower if power_kw <= old.power_kw else higher).append(setpoint_of(vehicle, plan, until))
    draw_kw = np.array([vehicle.session.draw_kw for vehicle in vehicles], float)
    site.fleet.draw_kw = float(draw_kw @ [vehicle.session.loss for vehicle in vehicles])
    filling = (draw_kw > 0) & (decision.room_kwh >= DONE_KWH)
    full_h = (decision.room_kwh[filling] + _OVERSHOOT_KWH) / draw_kw[filling]
    # Waiting a little past halfway lets most renewals ride along with other steps.
    renew_s = first_until_s - valid_s / 3
    return lower + higher, min(next_s, renew_s, now_s + 3600 * full_h.min(initial=np.inf))


def setpoint_of(vehicle: Vehicle, plan: Plan | None, valid_until: datetime) -> Setpoint:
    session = vehicle.session
    wants_schedule = session.request.wants_schedule
    return Setpoint(
        evse_id=session.evse_id,
        session_id=session.session_id,
        seq=session.grant.seq,
        power_kw=session.grant.power_kw,
        current_a=vehicle.current_a,
        valid_until=valid_until,
        limited_by=session.grant.limited_by,
        schedule=_schedule(vehicle, plan) if wants_schedule else None,
    )


def _schedule(vehicle: Vehicle, plan: Plan | None) -> tuple[PowerWindow, ...]:
    """From the end of the setpoint to the departure. Without a plan it is the safe pace."""
    session = vehicle.session
    from_s, to_s = session.grant.valid_until_s, vehicle.expected.leaves_s(session.counted_s)
    if plan and vehicle.key in plan.rows:
        edges_s, power_kw = plan.request.edges_s.tolist(), plan.vehicle_kw[plan.rows[vehicle.key]]
    else:
        left_h = max(to_s - session.counted_s, 1) / 3600
        pace_kw = SAFE_HASTE * vehicle.need_kwh(session.counted_kwh) / left_h
        edges_s, power_kw = [from_s, to_s], np.array([pace_kw])
    # A vehicle takes nothing of an offer below its least power.
    power_kw = np.where(power_kw > 0.05, power_kw.clip(vehicle.min_kw, vehicle.rated_kw), 0)
    windows, index = [], 0
    for max_kw, run in groupby(power_kw.tolist(), key=lambda kw: math.ceil(10 * kw - 1e-3) / 10):
        start_s, index = max(edges_s[index], from_s), index + len(list(run))
        if start_s < (end_s := min(edges_s[index], to_s)):
            windows.append(PowerWindow(start=as_time(start_s), end=as_time(end_s), max_kw=max_kw))
    return tuple(windows)
