"""What each vehicle should and can get at this instant, as arrays.

This runs at every signal and for every vehicle, so the loop only copies numbers out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from controller.flex import Array
from controller.setpoints.allocation import Claims
from controller.setpoints.probes import probe
from controller.site.settings import ControlSettings
from controller.state.chargers import Chargers
from controller.state.sessions import CONFIRM_S
from controller.state.vehicles import DONE_KWH, SAFE_HASTE, Vehicle


@dataclass(frozen=True)
class FleetClaims:
    """The vehicles' claims, and what else bears on their setpoints. -inf stands for nothing."""

    claims: Claims
    causes: NDArray[np.object_]
    """The cause of a setpoint where that lies in the vehicle or its charger, and else empty."""
    uptake: Array
    room_kwh: Array
    last_kw: Array
    held_kw: Array
    """What it may still draw on an earlier setpoint."""
    stuck_kw: Array
    """What a charger in trouble may draw, whatever it is told."""
    reserved_kw: Array
    loss: Array
    now_s: float
    next_change_s: float
    """When time alone next changes any of this, except by filling a vehicle."""

    @classmethod
    def of(
        cls,
        vehicles: Sequence[Vehicle],
        planned_kw: Array,
        least_kw: Array,
        control: ControlSettings,
        chargers: Chargers,
        now_s: float,
    ) -> Self:
        """The planned and the least power are NaN for a vehicle that the plan does not know."""
        min_kw, max_kw, step_kw, priority, never_pause, response_s, due_kwh, leaves_s = np.array(
            [vehicle.figures for vehicle in vehicles]
        ).T
        sessions = [vehicle.session for vehicle in vehicles]
        last_kw = np.array([session.grant.power_kw for session in sessions], float)
        since_s = now_s - np.array([session.switched_s for session in sessions], float)
        delivered = [session.delivered_kwh(now_s) for session in sessions]
        room_kwh = np.array(list(map(Vehicle.room_kwh, vehicles, delivered)), float)
        need_kwh = np.minimum(due_kwh - delivered, room_kwh)
        left_h = (leaves_s - now_s) / 3600

        causes = np.full(len(vehicles), "", object)
        unplanned = np.isnan(planned_kw)
        causes[unplanned] = "safe_allocation"
        safe_kw = SAFE_HASTE * need_kwh.clip(0) / left_h.clip(1e-3)
        uptake = np.array([session.uptake for session in sessions], float)
        want_kw = np.where(unplanned, safe_kw, planned_kw) / uptake
        times_s = [math.inf]
        for row in [row for row, vehicle in enumerate(vehicles) if vehicle.power_limits]:
            max_kw[row] = vehicles[row].offer_limit_kw(now_s)
            times_s += [
                t for each in vehicles[row].power_limits for t in (each.start_s, each.end_s)
            ]
        slack_h = np.where(need_kwh > 0, left_h - need_kwh / max_kw.clip(1e-3), np.inf)

        probe_kw = np.zeros(len(vehicles))
        stuck_kw, reserved_kw = np.full((2, len(vehicles)), -np.inf)
        for row in [row for row, session in enumerate(sessions) if session.takes_kw is not None]:
            if not sessions[row].request.discharge_kw:
                found = probe(vehicles[row], max_kw[row], now_s)
                max_kw[row], probe_kw[row], causes[row] = found.takes_kw, found.offer_kw, "vehicle"
                times_s.append(found.until_s + 1e-3)
                if found.is_trial and room_kwh[row] >= DONE_KWH:
                    stuck_kw[row] = found.offer_kw
        complete = room_kwh < DONE_KWH
        max_kw[complete], probe_kw[complete], causes[complete] = 0, 0, "complete"

        floor_kw = np.nan_to_num(least_kw) / uptake
        for row in [row for row, vehicle in enumerate(vehicles) if vehicle.precondition]:
            heat = vehicles[row].precondition
            assert heat
            times_s += [heat.start_s, heat.end_s]
            if heat_kw := sessions[row].aside_kw:
                if complete[row] or sessions[row].idle:
                    want_kw[row], causes[row] = 0, "precondition"
                max_kw[row] = min(max(max_kw[row] + heat_kw, min_kw[row]), vehicles[row].rated_kw)
                want_kw[row] += heat_kw
                floor_kw[row] += heat_kw
                never_pause[row] = True
        watched = chargers.watched(vehicles)
        for row in watched:
            status = chargers.status.get(sessions[row].evse_id)
            never_pause[row] += bool(status and status.never_pause)

        switches = min_kw > 0
        must_run = (never_pause > 0) | (switches & (last_kw > 0) & (since_s < control.min_on_s))
        resting = switches & (last_kw == 0) & (since_s < control.min_off_s) & (max_kw > 0)
        resting &= ~must_run & (slack_h * 3600 > 2 * control.min_off_s)
        max_kw[resting], probe_kw[resting], causes[resting] = 0, 0, "minimum_off_time"

        held_kw = np.array([session.held_kw(now_s) for session in sessions], float)
        held_kw = np.where(response_s > 0, np.maximum(held_kw, last_kw), held_kw)
        times_s += [hold.until_s for session in sessions for hold in session.holds]
        for row in np.flatnonzero(want_kw < 0).tolist():
            if (feeds_kw := sessions[row].feeds_kw) is not None:
                stuck_kw[row] = -feeds_kw
        for row in watched:
            vehicle, session = vehicles[row], sessions[row]
            reserved_kw[row] = chargers.reserved_kw(session.evse_id, vehicle.outlet)
            if chargers.confirms(session.evse_id):
                held_kw[row] = max(held_kw[row], last_kw[row])
            if session.unconfirmed_s is not None:
                times_s.append(session.unconfirmed_s + CONFIRM_S)
            if trouble := chargers.trouble(session, now_s):
                stuck_kw[row] = chargers.stuck_kw(vehicle, trouble, now_s)
            if trouble == "offline":
                # It will go to its fallback anyway, and a higher setpoint would outlive the outage.
                want_kw[row] = max_kw[row] = max(min(last_kw[row], vehicle.outlet.fallback_kw), 0)
                probe_kw[row], causes[row] = 0, "offline"

        claims = Claims(
            np.minimum(want_kw, max_kw),
            floor_kw,
            min_kw,
            max_kw,
            step_kw,
            probe_kw,
            priority,
            slack_h,
            running=last_kw > 0,
            must_run=must_run,
            urgent=slack_h < 2 * min(control.window_s, 60 * control.period_minutes) / 3600,
        )
        loss = np.array([session.loss for session in sessions], float)
        next_s = min(time_s for time_s in times_s if time_s > now_s)
        return cls(
            claims,
            causes,
            uptake,
            room_kwh,
            last_kw,
            held_kw,
            stuck_kw,
            reserved_kw,
            loss,
            now_s,
            next_s,
        )
