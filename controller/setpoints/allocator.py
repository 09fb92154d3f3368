"""One step of the loop: the plan's power for each vehicle, made safe and given a reason."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.flex import Array
from controller.planning.plan import Plan
from controller.setpoints.allocation import Limits, allocate, raise_gradually
from controller.setpoints.claims import FleetClaims
from controller.setpoints.limits import limits_now
from controller.state.site import SiteState
from controller.state.vehicles import Vehicle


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
    room_kwh: Array
    next_change_s: float


class Allocator:
    def __init__(self, site: SiteState) -> None:
        self._site, self._control = site, site.settings.control

    def decide(self, vehicles: Sequence[Vehicle], now: Situation) -> Decision:
        planned_kw = least_kw = np.full(len(vehicles), np.nan)
        committed = np.zeros(len(vehicles), bool)
        if now.plan:
            rows = [now.plan.rows.get(vehicle.key, -1) for vehicle in vehicles]
            planned_kw = np.append(now.plan.follow(now.target_kw), np.nan)[rows]
            least_kw = np.append(now.plan.now_kw[0], np.nan)[rows]
            owed_kw = now.plan.request.committed_kw
            if owed_kw and now.target_kw is None and not math.isnan(owed_kw.at(now.now_s)):
                committed = np.append(now.plan.request.committed[:, 0], False)[rows]
        fleet = FleetClaims.of(
            vehicles, planned_kw, least_kw, self._control, self._site.chargers, now.now_s
        )
        # What the site may not export, the vehicles must take.
        export_kw = self._site.settings.site.export_limit_kw
        least_total_kw = -(math.inf if export_kw is None else export_kw) - now.other_kw
        own_kw = fleet.claims.want_kw
        fleet = replace(fleet, claims=fleet.claims.taking(least_total_kw, fleet.uptake))
        claims = fleet.claims
        load_per_kw = np.array([vehicle.outlet.load_per_kw for vehicle in vehicles]).T
        limits, names = limits_now(self._site, load_per_kw, fleet, now.other_load, now.external_kw)
        exports = Limits.of(load_per_kw, self._site.wiring.limits + np.minimum(now.other_load, 0))
        exports &= Limits.total(len(vehicles), -least_total_kw)
        goal_kw = power_kw = allocate(claims, limits, exports, *self._budget(fleet, now))
        if (fleet.held_kw > goal_kw).any() and (goal_kw > fleet.last_kw).any():
            held = replace(limits, reserved_kw=np.maximum(limits.reserved_kw, fleet.held_kw))
            power_kw = raise_gradually(claims, held, fleet.last_kw, goal_kw)

        # From the vaguest cause to the one that overrules all others.
        causes = np.full(len(vehicles), self._default_cause(now), object)
        causes[committed] = "commitment"
        causes[claims.want_kw > own_kw + 0.05] = "export_limit"
        causes[(goal_kw == 0) & (claims.want_kw > 0.05)] = "minimum_current"
        at_max = goal_kw + claims.step_kw > claims.max_kw + 1e-6
        causes[at_max] = [vehicles[row].rated_by for row in np.flatnonzero(at_max).tolist()]
        causes = np.where(fleet.causes == "", causes, fleet.causes)
        if names:
            # A limit binds a vehicle when the next step up would not fit under it.
            next_kw = np.maximum(
                goal_kw + np.maximum(claims.step_kw, 0.005 * goal_kw), claims.min_kw
            )
            spare = limits.headroom(goal_kw) - 0.002 * limits.room
            binds = limits.loads(next_kw) - limits.loads(goal_kw) > spare.clip(1e-9)[:, None]
            bound = binds.any(axis=0) & ~at_max
            causes[bound] = np.array(names, object)[binds.argmax(axis=0)[bound]]
        causes[power_kw < goal_kw - 1e-6] = "confirmation"
        return Decision(
            power_kw.round(6) + 0.0, causes.tolist(), fleet.room_kwh, fleet.next_change_s
        )

    def _budget(self, fleet: FleetClaims, now: Situation) -> tuple[float, float]:
        """The fleet's power to aim for, and the most that costs nothing extra."""
        want_kw = float(fleet.claims.want_kw.sum())
        if not now.plan:
            return want_kw, math.inf
        drawn_kw = float(fleet.claims.want_kw @ fleet.uptake)
        if now.target_kw is not None:
            # Vehicles that will be full before the next plan can draw more than its mean till then.
            want_kw += max(now.target_kw - drawn_kw, 0)
        if now.target_kw is not None or not np.isnan(now.plan.request.target_kw[0]):
            return want_kw, want_kw
        free_kw = now.plan.peak_kw - now.other_kw - drawn_kw
        return want_kw, want_kw + max(free_kw, 0)

    def _default_cause(self, now: Situation) -> str:
        if now.target_kw is not None:
            return "regulation" if now.regulated else "signal"
        if now.plan and not np.isnan(now.plan.request.target_kw[0]):
            return "signal"
        return "price" if self._control.objective == "cost" else "peak"
