"""The choice among plans that cost the same.

Its unit is what one more kWh costs a vehicle that is at full power. That cost rises from 0 with the
power, which makes one plan the best and treats like vehicles alike.
docs/benchmarks/planner.md shows what the constants earn.
"""

import numpy as np

from controller.flex import Array, Batteries
from controller.flex.interior import Aim
from controller.planning.charging import Charging
from controller.planning.fleet import Fleet
from controller.planning.plan import PlanRequest

KEEP_STILL = 0.2
"""For the power that a vehicle has now, so that a replan changes few setpoints."""
_EARLY, _IN_TURN = 2.0, 0.5
"""For an hour's wait of any vehicle, and on top of that for the most pressed one's.

What goes to a vehicle that could wait is missed when more come than were expected. But a strict
queue is not what later plans follow, since they avoid pauses, and so it spoils the estimates.
"""
_NEAR_SHARE = 0.03
"""Of its most power. A vehicle that is this near the plan need not move."""
_TRICKLE = 0.2
"""The share of its even pace that a charger without a minimum keeps while it waits."""


def steps_kw(request: PlanRequest, fleet: Fleet) -> Array:
    """[2, N]: the power at which each vehicle would not pause, and the power that it has."""
    table = [(demand.min_kw, demand.stay_kwh) for demand in request.demands]
    min_kw, stay_kwh = np.array(table).T
    last_kw, known = request.last_kw, slice(fleet.known)
    pace_kw = (fleet.whole_kwh * fleet.rated_kw)[known] / stay_kwh.clip(1e-3)
    trickle_kw = np.minimum(_TRICKLE * pace_kw, np.where(last_kw > 0, last_kw, np.inf))
    keep_kw = np.where(min_kw > 0, min_kw * ((last_kw > 0) | request.untried), trickle_kw)
    # Under a live signal, the last setpoints say nothing about the plan.
    still_kw = last_kw * (not request.following and not request.regulating)
    steps = np.zeros((2, len(fleet.rated_kw)))
    steps[:, known] = keep_kw * (fleet.discharge_kw[known] == 0), still_kw
    return steps * fleet.present[:, 0]


def preferences(fleet: Fleet, charging: Charging, wait_h: Array) -> Aim:
    """`wait_h` [T] is how late each period counts as."""
    vehicle, hours = charging.vehicle, charging.hours
    # This time does not move as a vehicle charges, so the order holds from one plan to the next.
    latest_start_s = (fleet.early_s - 3600 * fleet.whole_kwh / fleet.rated_kw).round()
    behind = np.searchsorted(np.sort(latest_start_s), latest_start_s) / len(latest_start_s)
    pressure = _EARLY + _IN_TURN * (1 - behind)
    even = 1 / (fleet.rated_kw[vehicle] * fleet.present[vehicle, charging.period])
    # More than any of its kWh could lose by waiting.
    last = fleet.present.shape[1] - 1 - (fleet.present[:, ::-1] > 0).argmax(axis=1)
    always = (_EARLY + _IN_TURN) * wait_h[last] + 2

    cost = pressure[vehicle] * wait_h[charging.period] + even * charging.below_kw
    cost -= np.select([charging.step == 0, charging.step == 1], [always[vehicle], KEEP_STILL])
    # Energy beyond a need is welcome whenever it comes, and feeding back never is.
    cost = np.where(charging.feeds, always[vehicle], cost)
    return Aim().charge(charging.power, cost * hours, even * hours).charge(charging.extra, -always)


def steadied(planned_kw: Array, last_kw: Array, fleet: Batteries) -> Array:
    """The planned power now, with the same total but with small changes gathered on a few."""
    low_kw, high_kw = fleet.min_kw[:, 0], fleet.max_kw[:, 0]
    change_kw, band_kw = planned_kw - last_kw, _NEAR_SHARE * high_kw
    near = (np.abs(change_kw) < band_kw) & (last_kw > 0) & (planned_kw > 0)
    rows = np.flatnonzero(near & (low_kw <= 0) & (np.maximum(last_kw, planned_kw) <= high_kw))
    total_kw = change_kw[rows].sum()
    rows = rows[np.argsort(-total_kw * change_kw[rows], kind="stable")]
    ends_kw = high_kw if total_kw > 0 else planned_kw / 2
    way_kw = np.minimum(np.abs(ends_kw - last_kw), band_kw)[rows]
    moved_kw = np.clip(abs(total_kw) - way_kw.cumsum() + way_kw, 0, way_kw)
    steady_kw: Array = planned_kw.copy()
    steady_kw[rows] = last_kw[rows] + np.sign(total_kw) * moved_kw
    return steady_kw


def haste(request: PlanRequest, charging: Charging, price_per_kwh: Array) -> Aim:
    """Energy now for vehicles that may leave short, the likeliest first.

    It is worth more than any difference in price, and far less than a higher peak.
    """
    chance = np.array([demand.haste for demand in request.demands])
    now = np.flatnonzero((charging.period == 0) & charging.known & ~charging.feeds)
    chance = chance[charging.vehicle[now]]
    worth = (price_per_kwh.max() - min(price_per_kwh.min(), 0) or 0.001) * (1 + chance)
    return Aim().charge(charging.power[now], -worth * (chance > 0) * charging.hours[now])
