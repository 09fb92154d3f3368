"""The program of one plan, and its aims in order."""

from dataclasses import dataclass

import numpy as np

from controller.flex import Array, Model, SolveError
from controller.flex.batteries import Index
from controller.flex.interior import Aim, Face
from controller.flex.lp import LinearProgram
from controller.planning import preferences, signals
from controller.planning.bill import Bill, Costs, billed_together
from controller.planning.charging import Charging
from controller.planning.circuits import Flows
from controller.planning.fleet import Fleet
from controller.planning.plan import Circuits, PlanRequest

_PREFERRED = 1e-6
"""The precision of preferences, at which a setpoint that stays is right to a hundredth of a kW."""
_ROUGH = 1e-4
"""The precision of what only informs: the bound, and how far down a live signal can go."""
_CLOSE_PERCENT = 0.5
"""A bound on the gap that is within this is not worth a solve of its own."""
_CENT = 0.01


@dataclass(frozen=True)
class Task:
    """All that a plan rests on, over the periods in which there is a choice."""

    request: PlanRequest
    fleet: Fleet
    circuits: Circuits
    costs: Costs
    eager: bool
    """Charge early where that is free. Otherwise, keep an even pace."""


class Dispatch:
    """The best profiles of a model's batteries. Without a model, each vehicle is one."""

    def __init__(self, task: Task, model: Model | None = None) -> None:
        request, fleet, costs, lp = task.request, task.fleet, task.costs, LinearProgram()
        self._charging = charging = Charging(lp, fleet, preferences.steps_kw(request, fleet))
        self._flows = Flows.of(lp, fleet, charging, task.circuits)
        self._bill = bill = Bill(lp, costs, fleet, charging, self._flows)
        battery_power = _tie(lp, charging, model) if model else None
        needs = [self._flows.overload, *charging.needs()]
        asked = signals.misses(lp, request, fleet, charging)
        self._above_bill = [*needs, *asked]

        group = billed_together(fleet.edges_s, costs.interval_s)
        wait_h = (fleet.edges_s[np.searchsorted(group, group)] - request.now_s) / 3600
        price_per_kwh = np.zeros(1) if costs.import_per_kwh is None else costs.import_per_kwh
        hedges = bill.risk + preferences.haste(request, charging, price_per_kwh)

        self._whole, firm = Face.whole(lp), [*needs, charging.reserve()]
        # Mostly nothing need be missed, and taking that for granted saves a solve.
        try:
            self._served = self._whole.sparing(firm)
            self._cheapest = self._served.settled(asked).minimised(bill.aim + hedges)
        except SolveError:
            self._served = self._whole.settled(firm)
            self._cheapest = self._served.settled(asked).minimised(bill.aim + hedges)
        wishes = preferences.preferences(fleet, charging, wait_h * task.eager)
        best = self._cheapest.minimised(wishes, _PREFERRED)

        self.vehicle_kw = charging.power_kw(best)
        if model and battery_power is not None:
            self.vehicle_kw = model.disaggregate(model.batteries.follow(best[battery_power]))
        self.peak_kw = bill.peak_kw(best)
        self.cost = bill.cost(best)
        self.overload = best.cost(self._flows.overload)

    def least_now_kw(self) -> Array:
        """Each demand's power now when the fleet draws the least from which it can catch up."""
        charging = self._charging
        now = (charging.period == 0) & charging.known
        aim = Aim().charge(charging.power[now], charging.sign[now])
        return charging.power_kw(self._served.minimised(aim, _ROUGH))[:, 0]

    def gap_percent(self, cost: float) -> float:
        """At most how much more this is than the least bill, with no reserve and no preference."""
        bill, face = self._bill, self._whole.pinned(self._above_bill, self._cheapest)

        def least_at(priced: Face) -> float:
            prices = bill.with_bursts(priced.prices)
            return face.least(bill.aim + self._flows.without_surges(prices), prices)

        def percent(least: float) -> float:
            return 100 * max(cost - least, 0) / max(abs(least - bill.sunk), _CENT)

        least = max(least_at(self._whole), least_at(self._cheapest))
        if percent(least) > _CLOSE_PERCENT:
            least = max(least, least_at(face.minimised(bill.aim, _ROUGH)))
        return percent(least)


def _tie(lp: LinearProgram, charging: Charging, model: Model) -> Index:
    """Variables for the batteries of a paper's fit, whose map (eq. 26) gives the power."""
    power = lp.profiles(model.batteries)
    vehicle, period = charging.vehicle[charging.known], charging.period[charging.known]
    there = np.zeros(model.shift_kw.shape, bool)
    there[vehicle, period] = True
    rows = lp.rows(model.shift_kw, model.shift_kw, where=there)
    lp.add(rows[vehicle, period], charging.power[charging.known], charging.sign[charging.known])
    lp.add(rows[:, None, :, None], power[:, None], -model.share)
    return power
