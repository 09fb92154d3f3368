"""The offline optimum: ideal cars, no circuit limits, and every session known in advance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from controller.flex import Array, Batteries, SolveError
from controller.site.stays import as_batteries
from sim.bill import QUARTER_H, Rates
from sim.cars import QUARTER_S, Car
from sim.depot import World


@dataclass(frozen=True)
class Hindsight:
    """Each car as a battery over its own quarter-hours."""

    world: World
    batteries: Sequence[Batteries]
    first_quarter: Sequence[int]

    @classmethod
    def of(cls, world: World, cars: Sequence[Car]) -> "Hindsight":
        batteries, firsts = [], []
        for car in cars:
            first = int((car.stay.arrival_s - world.start_s) // QUARTER_S)
            last = int(np.ceil((car.stay.departure_s - world.start_s) / QUARTER_S))
            edges_s = world.start_s + QUARTER_S * np.arange(first, max(last, first + 1) + 1.0)
            batteries.append(as_batteries([replace(car.stay, max_kw=car.rated_kw)], edges_s))
            firsts.append(first)
        return cls(world, batteries, firsts)

    @property
    def needed_kwh(self) -> Array:
        """What each session asks for, as far as its stay and rating allow."""
        return np.array([battery.min_kwh[0, -1] for battery in self.batteries])

    def best_kw(self, rates: Rates, least: str) -> Array:
        """The fleet's quarter-hour powers with the least "peak" or the least "bill"."""
        lengths = [len(battery.period_h) for battery in self.batteries]
        quarter = np.concatenate(
            [f + np.arange(n) for f, n in zip(self.first_quarter, lengths, strict=True)]
        )
        car = np.repeat(np.arange(len(lengths)), lengths)
        slots, ones = np.arange(len(car)), np.ones(len(car))
        other_kw = self.world.other_quarters_kw
        by_quarter = sparse.csr_array((ones, (quarter, slots)), (len(other_kw), len(slots)))
        by_car = sparse.csr_array((ones, (car, slots)))

        min_kw, max_kw, min_kwh, max_kwh = (
            np.concatenate([battery.bounds[bound][0] for battery in self.batteries])
            for bound in range(4)
        )
        last = np.cumsum(lengths) - 1
        power_kw = cp.Variable(len(slots), bounds=[np.minimum(min_kw, max_kw), max_kw])
        total_kwh = cp.Variable(
            len(last), bounds=[np.minimum(min_kwh, max_kwh)[last], max_kwh[last]]
        )
        constraints = [by_car @ power_kw * QUARTER_H == total_kwh]
        # Only a battery that also discharges can break a bound between its start and its end.
        for number in np.unique(car[min_kw < 0]):
            own = np.flatnonzero(car == number)
            held_kwh = cp.cumsum(power_kw[own]) * QUARTER_H
            constraints += [held_kwh >= min_kwh[own], held_kwh <= max_kwh[own]]

        site_kw = by_quarter @ power_kw + other_kw
        if least == "peak":
            cost = cp.max(rates.interval_means @ site_kw)
        else:
            peaks_kw = cp.Variable(len(rates.demand_charge_per_kw), nonneg=True)
            constraints.append(rates.interval_means @ site_kw <= peaks_kw[rates.period])
            cost = rates.price_per_kwh @ site_kw * QUARTER_H + rates.demand_charge_per_kw @ peaks_kw
        problem = cp.Problem(cp.Minimize(cost), constraints)
        problem.solve(solver=cp.HIGHS)
        if problem.status != cp.OPTIMAL:
            raise SolveError(f"the offline optimum ended with: {problem.status}")
        return np.asarray(by_quarter @ power_kw.value)
