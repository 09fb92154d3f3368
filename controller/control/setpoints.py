"""One step of the loop: the plan's power for each vehicle, made safe and given a reason."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.control.chargers import Chargers
from controller.control.vehicles import DONE_KWH, Vehicle
from controller.flex import Array
from controller.planning.allocation import Claims, Limits, allocate, raise_gradually
from controller.planning.plan import Plan
from controller.site.circuits import Wiring
from controller.site.settings import ControlSettings

_SAFE_HASTE = 1.25
"""Without a plan, a vehicle gets this much more than its even pace."""


@dataclass(frozen=True)
class Situation:
    """What bears on all vehicles at this instant."""

    now_s: float
    plan: Plan | None
    target_kw: float | None
    regulated: bool
    """The live target, if there is one, is the regulation signal's."""
    other_load: Array
    other_kw: float
    external_kw: float
    """What an external limit leaves for charging."""


@dataclass(frozen=True)
class Decision:
    power_kw: Array
    limited_by: list[str]


class Allocator:
    def __init__(self, control: ControlSettings, wiring: Wiring, chargers: Chargers) -> None:
        self._control = control
        self._wiring = wiring
        self._chargers = chargers
        self._bound_names = [bound.name for bound in wiring.bounds]

    def decide(self, vehicles: Sequence[Vehicle], now: Situation) -> Decision:
        planned_kw = now.plan.follow(now.target_kw).tolist() if now.plan else []
        rows = now.plan.rows if now.plan else {}
        table, causes = [], []
        for vehicle in vehicles:
            row = rows.get(vehicle.key)
            numbers, cause = self._claim(vehicle, None if row is None else planned_kw[row], now)
            table.append(numbers)
            causes.append(cause)
        columns = np.array(table, float).T
        want_kw, min_kw, max_kw, step_kw, probe_kw, priority, slack_h = columns[:7]
        last_kw, must_run, stuck_kw, reserved_kw, held_kw = columns[7:]
        urgent = slack_h < 2 * self._control.window_s / 3600
        claims = Claims(
            want_kw,
            min_kw,
            max_kw,
            step_kw,
            probe_kw,
            priority,
            slack_h,
            last_kw > 0,
            must_run > 0,
            urgent,
        )

        load_per_kw = np.array([vehicle.outlet.load_per_kw for vehicle in vehicles]).T
        room = self._wiring.limits - now.other_load
        told, names = Limits.of(load_per_kw, room), self._bound_names
        if now.external_kw < math.inf:
            told, names = (
                told & Limits.total(len(vehicles), now.external_kw),
                [*names, "external_limit"],
            )
        limits = told
        if np.isfinite(stuck_kw).any():
            limits, names = limits & Limits.of(told.load_per_kw, told.room, stuck_kw), names * 2
        standing = self._chargers.standing_load()
        vacant = standing - load_per_kw @ reserved_kw.clip(0)
        reserve_room = room - vacant.clip(0)
        if standing.any():
            limits &= Limits.of(load_per_kw, reserve_room, np.maximum(reserved_kw, stuck_kw))
            names = names + self._bound_names

        aim_kw, cap_kw = self._budget(float(want_kw.sum()), now)
        goal_kw = allocate(claims, limits, aim_kw, cap_kw)
        power_kw = goal_kw
        if (held_kw > goal_kw).any() and (goal_kw > last_kw).any():
            held = Limits(limits.load_per_kw, np.maximum(limits.reserved_kw, held_kw), limits.room)
            power_kw = raise_gradually(claims, held, last_kw, goal_kw)

        # A limit binds a vehicle when the next step up would not fit under it.
        next_kw = np.maximum(goal_kw + np.maximum(step_kw, 0.005 * goal_kw), min_kw)
        added = limits.loads(next_kw) - limits.loads(goal_kw)
        spare = limits.headroom(goal_kw) - 0.002 * limits.room
        binds = (added > np.maximum(spare, 1e-9)[:, None]) & (goal_kw + step_kw <= max_kw + 1e-6)
        if len(names):
            first = binds.argmax(axis=0).tolist()
            for bound in np.flatnonzero(binds.any(axis=0)).tolist():
                causes[bound] = names[first[bound]]
        default = self._default_cause(now)
        at_max = (goal_kw + step_kw > max_kw + 1e-6).tolist()
        below_min = ((goal_kw == 0) & (want_kw > 0.05)).tolist()
        waiting = (power_kw < goal_kw - 1e-6).tolist()
        limited_by = [
            "confirmation"
            if waits
            else cause or (_rating(vehicle) if full else "minimum_current" if low else default)
            for vehicle, cause, waits, full, low in zip(
                vehicles, causes, waiting, at_max, below_min, strict=True
            )
        ]
        return Decision(power_kw.round(6), limited_by)

    def _claim(
        self, vehicle: Vehicle, planned_kw: float | None, now: Situation
    ) -> tuple[tuple[float, ...], str]:
        """The vehicle's row of numbers, and the cause of its setpoint if that lies in itself."""
        session, now_s, cause = vehicle.session, now.now_s, ""
        last_kw = session.grant.power_kw
        delivered_kwh = session.delivered_kwh(now_s)
        need_kwh, room_kwh = vehicle.need_kwh(delivered_kwh), vehicle.room_kwh(delivered_kwh)
        left_h = (
            0.0 if session.request.charge_now else (vehicle.outlook.leaves_s(now_s) - now_s) / 3600
        )
        min_kw, max_kw, probe_kw = vehicle.min_kw, vehicle.offer_limit_kw(now_s), 0.0
        if planned_kw is None:
            cause = "safe_allocation"
            planned_kw = _SAFE_HASTE * max(need_kwh, 0) / max(left_h, 1e-3)
        slack_h = left_h - need_kwh / max(max_kw, 1e-3) if need_kwh > 0 else math.inf

        if room_kwh < DONE_KWH:
            max_kw, cause = 0.0, "complete"
        elif session.takes_kw is not None and not session.request.discharge_kw:
            steps = math.floor(min(max(session.probe_kw, min_kw), max_kw) / vehicle.step_kw + 1e-6)
            probe_kw, cause = steps * vehicle.step_kw, "vehicle"
            max_kw = 0.0 if session.idle else min(max(session.takes_kw, min_kw), max_kw)
            probe_kw *= probe_kw >= min_kw - 1e-6

        must_run = vehicle.never_pause
        if min_kw:
            since_s = now_s - session.switched_s
            must_run |= last_kw > 0 and since_s < self._control.min_on_s
            resting = last_kw == 0 and since_s < self._control.min_off_s
            if resting and max_kw and not must_run and slack_h * 3600 > 2 * self._control.min_off_s:
                max_kw, probe_kw, cause = 0.0, 0.0, "minimum_off_time"

        stuck_kw, held_kw = -math.inf, session.held_kw(now_s)
        if trouble := self._chargers.trouble(session, now_s):
            stuck_kw = self._chargers.stuck_kw(vehicle, trouble, now_s)
            if trouble == "offline":
                # It will go to its fallback anyway, and a higher setpoint would outlive the outage.
                planned_kw = max_kw = max(min(last_kw, vehicle.outlet.fallback_kw), 0)
                probe_kw, cause = 0.0, "offline"
        if vehicle.response_s or self._chargers.confirms(session.evse_id):
            held_kw = max(held_kw, last_kw)
        numbers = (
            min(planned_kw, max_kw),
            min_kw,
            max_kw,
            vehicle.step_kw,
            probe_kw,
            vehicle.priority,
            slack_h,
            last_kw,
            must_run,
            stuck_kw,
            self._chargers.reserved_kw(session.evse_id, vehicle.outlet),
            held_kw,
        )
        return numbers, cause

    def _budget(self, want_kw: float, now: Situation) -> tuple[float, float]:
        """The fleet's power to aim for, and the most that costs nothing extra."""
        if not now.plan:
            return want_kw, math.inf
        if now.target_kw is not None or not np.isnan(now.plan.request.target_kw[0]):
            return want_kw, want_kw
        return want_kw, max(want_kw, now.plan.peak_kw - now.other_kw)

    def _default_cause(self, now: Situation) -> str:
        if now.target_kw is not None:
            return "regulation" if now.regulated else "signal"
        if now.plan and not np.isnan(now.plan.request.target_kw[0]):
            committed_kw = now.plan.request.committed_kw
            free = committed_kw is None or math.isnan(committed_kw.at(now.now_s))
            return "signal" if free else "commitment"
        return "price" if self._control.objective == "cost" else "peak"


def _rating(vehicle: Vehicle) -> str:
    """Whose rating it is that the vehicle has reached."""
    own_kw = vehicle.session.request.max_kw
    return "vehicle" if own_kw is not None and own_kw < vehicle.outlet.max_kw else "charger"
