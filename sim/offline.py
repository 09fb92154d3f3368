"""The offline optimum: ideal cars, no circuit limits, and every session known in advance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from controller.flex import Array
from controller.flex.lp import Index, LinearProgram
from controller.site.records import Stay, Storage
from controller.site.stays import as_batteries, presence
from sim.bill import QUARTER_H, Meter
from sim.cars import QUARTER_S, Car
from sim.world import World

Least = Literal["peak", "bill"]
_EXPORT_LIMIT_FIRST = 100.0
"""A kW over the export limit costs this many times all that a kW can add to the bill."""


class Visit(NamedTuple):
    """One stay, over its own quarter-hours."""

    stay: Stay
    quarters: Index
    max_kw: Array
    discharge_kw: Array

    @classmethod
    def of(cls, car: Car, start_s: float) -> Self:
        stay = replace(car.stay, max_kw=car.rated_kw)
        first = int((stay.arrival_s - start_s) // QUARTER_S)
        after = max(int(np.ceil((stay.departure_s - start_s) / QUARTER_S)), first + 1)
        edges_s = start_s + QUARTER_S * np.arange(first, after + 1.0)
        [present] = presence(np.array([stay.arrival_s]), np.array([stay.departure_s]), edges_s)
        max_kw = present * car.rated_kw
        if stay.power_limits:
            boundless = replace(stay, storage=None, energy_kwh=0, max_energy_kwh=1e9)
            [max_kw] = as_batteries([boundless], edges_s).max_kw
        discharge_kw = present * (stay.storage.discharge_kw if stay.storage else 0.0)
        return cls(stay, np.arange(first, after), max_kw, discharge_kw)

    @property
    def needed_kwh(self) -> float:
        """What it asks for, as far as its stay, rating and battery allow."""
        low_kwh, high_kwh = -self.discharge_kw.sum() * QUARTER_H, self.max_kw.sum() * QUARTER_H
        if store := self.stay.storage:
            floor_kwh, ceiling_kwh = _room_kwh(store)
            low_kwh = max(low_kwh, floor_kwh * store.efficiency)
            high_kwh = min(high_kwh, ceiling_kwh / store.efficiency)
        return float(min(max(self.stay.energy_kwh, low_kwh), high_kwh))


@dataclass(frozen=True)
class Hindsight:
    world: World
    visits: Sequence[Visit]

    @classmethod
    def of(cls, world: World) -> Self:
        return cls(world, [Visit.of(car, world.start_s) for car in world.cars()])

    @property
    def needed_kwh(self) -> Array:
        return np.array([visit.needed_kwh for visit in self.visits])

    def best(self, meter: Meter, least: Least) -> tuple[Array, float]:
        """The fleet's quarter-hour powers, and the cost of their wear."""
        lp, other_kw = LinearProgram(), self.world.other_quarters_kw
        balance = lp.rows(-other_kw, -other_kw)
        self._add_vehicles(lp, balance)
        stores = [each for each in self.visits if each.stay.storage]
        fed = [(_add_storage(lp, balance, each), each.stay.storage) for each in stores]
        wear = [(fed_kw, store.wear_per_kwh * QUARTER_H) for fed_kw, store in fed if store]

        low_kw, high_kw = other_kw.copy(), other_kw.copy()
        for visit in self.visits:
            low_kw[visit.quarters] -= visit.discharge_kw
            high_kw[visit.quarters] += visit.max_kw
        site_kw = lp.variables(low_kw, high_kw)
        lp.add(balance, site_kw, -1)
        if least == "peak":
            dearest_per_kw = 1.0
            _add_peak(lp, site_kw.reshape(-1, meter.quarters), 1.0, lowest_kw=-np.inf)
        else:
            dearest_per_kw = _add_bill(lp, meter, site_kw, low_kw, high_kw)
            for fed_kw, cost in wear:
                lp.charge(fed_kw, cost)
        if (limit_kw := self.world.settings.site.export_limit_kw) is not None:
            # PV may exceed the limit with no vehicle there to take it.
            over_kw = lp.variables(0, np.inf, where=low_kw < -limit_kw)
            rows = lp.rows(-limit_kw, np.inf, where=low_kw < -limit_kw)
            lp.add(rows, np.stack([site_kw, over_kw]))
            lp.charge(over_kw, _EXPORT_LIMIT_FIRST * dearest_per_kw)
        found = lp.solve(solver="ipm")
        return found[site_kw] - other_kw, float(sum(found[kw].sum() * cost for kw, cost in wear))

    def _add_vehicles(self, lp: LinearProgram, balance: Index) -> None:
        if visits := [each for each in self.visits if not each.stay.storage]:
            power_kw = lp.variables(0, np.concatenate([each.max_kw for each in visits]))
            lp.add(balance[np.concatenate([each.quarters for each in visits])], power_kw)
            most_kwh = [each.stay.max_energy_kwh or 0.0 for each in visits]
            totals = lp.rows([each.needed_kwh for each in visits], most_kwh)
            lp.add(totals.repeat([len(each.quarters) for each in visits]), power_kw, QUARTER_H)


def _room_kwh(store: Storage) -> tuple[float, float]:
    """How far its charge may fall and rise. One that arrives out of bounds may stay there."""
    floor_kwh, ceiling_kwh = store.min_stored_kwh, store.capacity_kwh
    return min(floor_kwh - store.stored_kwh, 0.0), max(ceiling_kwh - store.stored_kwh, 0.0)


def _add_storage(lp: LinearProgram, balance: Index, visit: Visit) -> Index:
    """Returns the power that it feeds back."""
    store, stay = visit.stay.storage, visit.stay
    assert store
    low_kwh, high_kwh = (np.full(len(visit.quarters), each) for each in _room_kwh(store))
    if not store.stationary:
        most_kwh = stay.energy_kwh if stay.max_energy_kwh is None else stay.max_energy_kwh
        low_kwh[-1] = _gain_kwh(store, visit.needed_kwh)
        high_kwh[-1] = min(_gain_kwh(store, most_kwh), high_kwh[-1])
    gained_kwh = lp.variables(low_kwh, high_kwh)
    drawn_kw, fed_kw = lp.variables(0, visit.max_kw), lp.variables(0, visit.discharge_kw)
    lp.add(balance[visit.quarters], np.stack([drawn_kw, fed_kw]), [[1], [-1]])
    rows = lp.rows(np.zeros(len(visit.quarters)), 0)
    lp.add(rows, drawn_kw, QUARTER_H * store.efficiency)
    lp.add(rows, fed_kw, -QUARTER_H / store.efficiency)
    lp.add(rows, gained_kwh, -1)
    lp.add(rows[1:], gained_kwh[:-1])
    # It may do both within a quarter-hour, but only by turns.
    turns = lp.rows(-np.inf, visit.max_kw * visit.discharge_kw)
    lp.add(turns, np.stack([drawn_kw, fed_kw]), [visit.discharge_kw, visit.max_kw])
    return fed_kw


def _gain_kwh(store: Storage, metered_kwh: float) -> float:
    """What this energy at the meter, in one direction, does to the charge."""
    return metered_kwh * store.efficiency ** (1 if metered_kwh > 0 else -1)


def _add_bill(
    lp: LinearProgram, meter: Meter, site_kw: Index, low_kw: Array, high_kw: Array
) -> float:
    """Returns the most that a kW in one quarter-hour can cost."""
    price, export_price = meter.price_per_kwh, meter.rates.export_per_kwh(meter.price_per_kwh)
    lp.charge(site_kw, price * QUARTER_H)
    # Each exported kW earns this much less than the import price.
    loss = (price - export_price) * QUARTER_H
    exports, is_convex = (low_kw < 0) & (loss != 0), loss > 0
    export_kw = lp.variables(0, np.inf, where=exports)
    lp.charge(export_kw, loss)
    lp.add(lp.rows(0, np.inf, where=exports & is_convex), np.stack([site_kw, export_kw]))
    # Where exports earn more than imports cost, a straight line stands in for the kink.
    low_kw, high_kw = low_kw.clip(max=-1e-9), high_kw.clip(min=0)
    slope = low_kw / (low_kw - high_kw)
    chords = lp.rows(-np.inf, slope * high_kw, where=exports & ~is_convex)
    lp.add(chords, export_kw)
    lp.add(chords, site_kw, slope)

    intervals = site_kw.reshape(-1, meter.quarters)
    for each in meter.charges:
        days = each.term.charge.highest_days
        rows = _add_peak(lp, intervals[each.counts], each.term.per_kw, lowest_kw=0)
        if days > 1:
            # The mean of the k highest is the least of a level plus 1/k of what stands above it.
            _, day = np.unique(each.day[each.counts], return_inverse=True)
            above_kw = lp.variables(np.zeros(day.max() + 1), np.inf)
            lp.add(rows, above_kw[day], -1)
            lp.charge(above_kw, each.term.per_kw / days)
    dearest_per_kwh = float(np.abs([price, export_price]).max())
    return dearest_per_kwh + sum(each.term.per_kw for each in meter.charges)


def _add_peak(lp: LinearProgram, intervals: Index, per_kw: float, lowest_kw: float) -> Index:
    """Returns a row for each interval, which holds its mean under the peak."""
    peak_kw, rows = lp.variables(lowest_kw, np.inf), lp.rows(-np.inf, np.zeros(len(intervals)))
    lp.add(rows[:, None], intervals, 1 / intervals.shape[1])
    lp.add(rows, peak_kw, -1)
    lp.charge(peak_kw, per_kw)
    return rows
