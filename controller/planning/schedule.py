"""The fleet as the limits let it be served, and a best schedule for it, which the fit must hold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.flex import Array, Batteries, Model
from controller.flex.pools import Pools
from controller.planning.dispatch import Circuits, Dispatch, Preferences, SiteGoal, dispatch
from controller.planning.plan import Demand
from controller.planning.shortfall import fair_shares
from controller.site.stays import as_batteries, presence

MOST_UNPOOLED = 400
"""Beyond this many vehicles, the schedule is found for pools of similar ones."""


@dataclass(frozen=True)
class BestSchedule:
    fleet: Batteries
    asked_kwh: Array
    """The firm needs that fall within the periods, before any shortfall."""
    circuits: Circuits | None
    schedule_kw: Array
    best: Dispatch
    """No schedule costs less. With pools, its rows are theirs."""
    pools: Pools | None


def best_schedule(
    demands: Sequence[Demand],
    edges_s: Array,
    goal: SiteGoal,
    circuits: Circuits | None,
    preferences: Preferences,
    time_limit_s: float,
) -> BestSchedule:
    """With hedged departures if the limits allow it. Else with the real ones, and fair shares."""
    table = [
        (d.stay.arrival_s, d.early_s, d.stay.departure_s, d.stay.energy_kwh, d.stay.priority)
        for d in demands
    ]
    arrival_s, early_s, departure_s, firm_kwh, priority = np.array(table, float).T
    # A longer stay takes its share of its need in time.
    asked_kwh = firm_kwh * ((edges_s[-1] - arrival_s) / (early_s - arrival_s).clip(1e-3)).clip(0, 1)
    pooled = len(demands) > MOST_UNPOOLED
    for leaves_s in (early_s, departure_s):
        willing = _willing(demands, leaves_s, edges_s)
        need_kwh = np.minimum(asked_kwh, willing.max_kwh[:, -1])
        fleet = _ending_with(willing, need_kwh)
        if circuits:
            present = presence(arrival_s, leaves_s, edges_s)
            circuits = replace(circuits, surge=1 / np.where(present > 1e-4, present, 1))
        pools, aim, wires = Pools.by(np.arange(len(fleet), dtype=float)), goal, circuits
        if pooled:
            pools, aim, wires = _pooled(fleet, priority, goal, circuits)
        if wires and leaves_s is departure_s:
            had_kwh = np.array([demand.delivered_kwh for demand in demands]).clip(0)
            whole_kwh = np.minimum(asked_kwh + had_kwh, [demand.stay_kwh for demand in demands])
            shares_kwh = fair_shares(
                pools.batteries(willing),
                pools.sum(need_kwh),
                pools.sum(had_kwh),
                pools.sum(np.maximum(whole_kwh, need_kwh + had_kwh)),
                pools.mean(priority),
                wires,
                time_limit_s,
            )
            need_kwh = np.minimum(need_kwh, pools.split(shares_kwh, need_kwh.clip(0)))
            fleet = _ending_with(willing, need_kwh)
        wishes = Preferences(pools.sum(preferences.pace_kw), pools.sum(preferences.keep_kw))
        best = dispatch(Model.exact(pools.batteries(fleet)), aim, wires, wishes, time_limit_s)
        if not best.overloaded:
            break
    schedule_kw = pools.schedules(fleet, best.battery_kw) if pooled else best.battery_kw
    return BestSchedule(fleet, asked_kwh, circuits, schedule_kw, best, pools if pooled else None)


def _pooled(
    fleet: Batteries, priority: Array, goal: SiteGoal, circuits: Circuits | None
) -> tuple[Pools, SiteGoal, Circuits | None]:
    traits = [*circuits.load_per_kw.round(1)] if circuits else []
    traits += [goal.commitment.counts.sum(axis=1)] if goal.commitment else []
    pools = Pools.alike(fleet, priority, *traits)
    if commitment := goal.commitment:
        goal = replace(goal, commitment=replace(commitment, counts=pools.mean(commitment.counts)))
    if circuits:
        surge = pools.sum(fleet.max_kw * circuits.surge) / pools.sum(fleet.max_kw).clip(1e-9)
        load_per_kw = pools.mean(circuits.load_per_kw.T).T
        circuits = replace(circuits, load_per_kw=load_per_kw, surge=surge.clip(1))
    return pools, goal, circuits


def _willing(demands: Sequence[Demand], leaves_s: Array, edges_s: Array) -> Batteries:
    """The vehicles with all that they could take, and no energy that they insist on."""
    stays = [
        replace(demand.stay, departure_s=time_s, energy_kwh=min(demand.stay.energy_kwh, 0))
        for demand, time_s in zip(demands, leaves_s.tolist(), strict=True)
    ]
    return as_batteries(stays, edges_s)


def _ending_with(fleet: Batteries, least_kwh: Array) -> Batteries:
    min_kwh = fleet.min_kwh.copy()
    min_kwh[:, -1] = np.maximum(min_kwh[:, -1], least_kwh)
    return replace(fleet, min_kwh=min_kwh).tight()
