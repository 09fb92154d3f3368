"""The vehicles that are here or booked, and those that are expected, as arrays."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from controller.flex import Array, Batteries
from controller.flex.batteries import Mask
from controller.forecast.arrivals import Arrivals
from controller.planning.plan import PlanRequest
from controller.site.records import Storage
from controller.site.stays import most_kw, presence

_NO_STORAGE = Storage(0, 0, 0)


@dataclass(frozen=True)
class Fleet:
    """N rows over T periods. The request's demands come first, and the expected arrivals last.

    Energy is what the meter would count if the vehicle only charged, from now on.
    """

    known: int
    """How many rows are demands."""
    edges_s: Array
    present: Array
    """[N, T]: the part of each period for which it is there."""
    max_kw: Array
    spare_kw: Array
    """[N, T]: the part of `max_kw` that lies after `early_s`, and is kept in reserve."""
    load_per_kw: Array
    """[N, R]: what a kW adds to each of the site's bounds."""
    early_s: Array
    rated_kw: Array
    priority: Array
    asked_kwh: Array
    need_kwh: Array
    """As much of `asked_kwh` as its stay has time for."""
    most_kwh: Array
    had_kwh: Array
    whole_kwh: Array
    """What it has had and still needs. A shortfall is shared in proportion to this."""
    discharge_kw: Array
    floor_kwh: Array
    ceiling_kwh: Array
    round_trip: Array
    wear_per_kwh: Array
    stationary: Mask

    @classmethod
    def of(cls, request: PlanRequest, arrivals: Arrivals, edges_s: Array) -> Self:
        demands, stays = request.demands, [demand.stay for demand in request.demands]
        known, coming = len(demands), arrivals
        nothing = np.zeros(len(coming.energy_kwh))
        table = [
            (
                *(stay.arrival_s, demand.early_s, stay.departure_s, stay.max_kw, stay.priority),
                *(stay.energy_kwh, stay.max_energy_kwh, demand.delivered_kwh, demand.stay_kwh),
            )
            for demand, stay in zip(demands, stays, strict=True)
        ]
        expected = (
            *(coming.arrival_s, coming.departure_s, coming.departure_s, coming.max_kw),
            *(coming.priority, coming.energy_kwh, coming.energy_kwh, nothing, coming.energy_kwh),
        )
        columns = np.hstack([np.array(table, float).T, expected])
        arrival_s, early_s, departure_s, rated_kw, priority = columns[:5]
        asked_kwh, most_kwh, had_kwh, stay_kwh = columns[5:]

        stores = np.repeat(np.array([_figures(_NO_STORAGE)]), len(rated_kw), axis=0)
        for row, stay in enumerate(stays):
            if stay.storage:
                stores[row] = _figures(stay.storage)
        discharge_kw, floor_kwh, ceiling_kwh, round_trip, wear_per_kwh, stationary = stores.T
        # A stay that outlasts the periods takes its share of its need within them.
        inside = (edges_s[-1] - arrival_s) / (early_s - arrival_s).clip(1e-3)
        asked_kwh = asked_kwh * inside.clip(0, 1) * (1 - stationary)
        most_kwh = np.where(stationary > 0, ceiling_kwh, np.fmax(most_kwh, asked_kwh))
        most_kwh = np.where(discharge_kw > 0, np.clip(most_kwh, floor_kwh, ceiling_kwh), most_kwh)

        present = presence(arrival_s, departure_s, edges_s)
        max_kw = present * rated_kw[:, None]
        max_kw[:known] = most_kw(stays, present[:known], edges_s)
        reach_kwh = np.minimum(max_kw @ np.diff(edges_s) / 3600, most_kwh)
        need_kwh = np.maximum(np.minimum(asked_kwh, reach_kwh), floor_kwh)
        early_s = np.maximum(early_s, arrival_s + 3600 * need_kwh / rated_kw.clip(1e-3))
        spare_kw = max_kw * presence(early_s, departure_s, edges_s) / present.clip(1e-12)
        had_kwh = had_kwh.clip(0)
        whole_kwh = np.maximum(np.minimum(asked_kwh + had_kwh, stay_kwh), need_kwh + had_kwh)
        return cls(
            known=known,
            edges_s=edges_s,
            present=present,
            max_kw=max_kw,
            spare_kw=spare_kw,
            load_per_kw=np.vstack([np.array([d.load_per_kw for d in demands]), coming.load_per_kw]),
            early_s=early_s,
            rated_kw=rated_kw.clip(1e-3),
            priority=priority,
            asked_kwh=asked_kwh,
            need_kwh=need_kwh,
            most_kwh=np.maximum(most_kwh, need_kwh),
            had_kwh=had_kwh,
            whole_kwh=whole_kwh.clip(1e-3),
            discharge_kw=discharge_kw,
            floor_kwh=floor_kwh,
            ceiling_kwh=ceiling_kwh,
            round_trip=round_trip,
            wear_per_kwh=wear_per_kwh,
            stationary=stationary > 0,
        )

    @property
    def hours(self) -> Array:
        return np.diff(self.edges_s) / 3600

    @property
    def min_kw(self) -> Array:
        return -self.discharge_kw[:, None] * self.present

    def short_kwh(self, vehicle_kw: Array) -> Array:
        """How far these profiles leave each demand from what it asked for."""
        known = slice(self.known)
        lost_kwh = vehicle_kw.clip(max=0) @ self.hours * (1 - 1 / self.round_trip[known])
        short_kwh: Array = self.asked_kwh[known] - vehicle_kw @ self.hours + lost_kwh
        return np.where(self.stationary[known], 0, short_kwh.clip(0))

    def served(self, vehicle_kw: Array) -> Batteries:
        """The demands as model batteries that hold these profiles, and do no worse by any of them.

        A model battery has no losses, so one for storage may go only as low as the losses allow.
        """
        known, hours = slice(self.known), self.hours
        max_kw = np.maximum((self.max_kw[known] - self.spare_kw[known]).clip(0), vehicle_kw)
        got_kwh = vehicle_kw @ hours
        least_kwh = np.minimum(self.need_kwh[known], got_kwh)
        most_kwh = np.maximum(self.most_kwh[known], got_kwh)
        batteries = Batteries.charging(max_kw, least_kwh, most_kwh, hours)
        if len(rows := np.flatnonzero(self.discharge_kw)):
            path_kwh = np.cumsum(vehicle_kw[rows] * hours, axis=1)
            min_kwh = np.minimum((self.floor_kwh * self.round_trip)[rows, None], path_kwh)
            max_kwh = np.maximum(self.ceiling_kwh[rows, None], path_kwh)
            min_kwh[:, -1], max_kwh[:, -1] = least_kwh[rows], most_kwh[rows]
            min_kw = np.minimum(self.min_kw[rows] * (max_kw[rows] > 0), vehicle_kw[rows])
            two_way = replace(batteries[rows], min_kw=min_kw, max_kw=max_kw[rows])
            two_way = replace(two_way, min_kwh=min_kwh, max_kwh=max_kwh).tight()
            for bound, replacement in zip(batteries.bounds, two_way.bounds, strict=True):
                bound[rows] = replacement
        return batteries


def _figures(storage: Storage) -> tuple[float, ...]:
    # A battery that is outside its bounds may stay there, but goes no further.
    return (
        storage.discharge_kw,
        min(storage.min_stored_kwh - storage.stored_kwh, 0.0) / storage.efficiency,
        max(storage.capacity_kwh - storage.stored_kwh, 0.0) / storage.efficiency,
        storage.efficiency**2,
        storage.wear_per_kwh,
        float(storage.stationary),
    )
