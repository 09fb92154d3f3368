"""Stays as columns: those of the past, and those that are expected."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from controller.flex import Array
from controller.flex.batteries import Index, Mask
from controller.flex.pools import Pools
from controller.site.circuits import Wiring
from controller.site.records import Stay
from controller.site.series import Series


def is_visit(past: Stay) -> bool:
    """A stationary battery says nothing of who comes and goes."""
    return past.departure_s > past.arrival_s and not (past.storage and past.storage.stationary)


def wanted_kwh(past: Stay) -> float:
    """Learning from what a vehicle got would take every shortfall for a smaller need."""
    return max(past.energy_kwh, past.needed_kwh or 0.0)


@dataclass(frozen=True)
class Arrivals:
    """N vehicles, or pools of them."""

    arrival_s: Array
    departure_s: Array
    energy_kwh: Array
    max_kw: Array
    priority: Array
    load_per_kw: Array
    """[N, R]: what a kW adds to each of the site's bounds."""

    @classmethod
    def of(cls, stays: Sequence[Stay], wiring: Wiring, default_kw: float) -> Self:
        """Each wants no more than its stay and its charger allow."""
        outlets = [wiring.outlet(stay.evse_id or "") for stay in stays]
        rows = [
            (
                stay.arrival_s,
                stay.departure_s,
                wanted_kwh(stay),
                stay.max_kw or (outlet.max_kw if outlet.charger else default_kw),
                stay.priority,
            )
            for stay, outlet in zip(stays, outlets, strict=True)
        ]
        arrival_s, departure_s, energy_kwh, max_kw, priority = (
            np.array(rows, float).reshape(-1, 5).T
        )
        energy_kwh = np.minimum(energy_kwh, max_kw * (departure_s - arrival_s) / 3600)
        loads = np.reshape([each.load_per_kw for each in outlets], (len(stays), len(wiring.bounds)))
        return cls(arrival_s, departure_s, energy_kwh, max_kw, priority, loads)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.arrival_s)

    def __getitem__(self, rows: Index | Mask | slice) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def moved(self, by_s: float) -> Self:
        return replace(self, arrival_s=self.arrival_s + by_s, departure_s=self.departure_s + by_s)

    def scaled(self, factor: float) -> Self:
        """As if there were this many of each."""
        return replace(self, energy_kwh=factor * self.energy_kwh, max_kw=factor * self.max_kw)

    def even_kw(self) -> Series:
        """What they draw together, each at its even pace."""
        pace_kw = self.energy_kwh * 3600 / (self.departure_s - self.arrival_s)
        times_s = np.concatenate([[0], self.arrival_s, self.departure_s])
        order = np.argsort(times_s)
        return Series(times_s[order], np.concatenate([[0], pace_kw, -pace_kw])[order].cumsum()[:-1])

    def pooled(self, most: int) -> Self:
        """Those of one circuit and priority that come and go at about the same times, merged.

        Times are rounded no more than it takes to leave `most` pools, and at most to four hours.
        """
        if not len(self):
            return self
        # One number for each way of being wired, since sorting by hundreds of bounds is slow.
        weights = np.sin(1 + np.arange(self.load_per_kw.shape[1]))
        wiring = (self.load_per_kw * weights).sum(axis=1)
        for grain_s in 900 * 2 ** np.arange(5):
            times = (self.arrival_s // grain_s, self.departure_s // (2 * grain_s))
            pools = Pools.by(*times, self.priority, wiring)
            if len(pools.firsts) <= most:
                break
        energy_kwh, first = pools.sum(self.energy_kwh), pools.order[pools.firsts]
        arrival_s, departure_s = (
            pools.sum(time_s * self.energy_kwh) / energy_kwh
            for time_s in (self.arrival_s, self.departure_s)
        )
        # Members that need all of their stay may not fit into the pool's mean one.
        max_kw = np.maximum(pools.sum(self.max_kw), energy_kwh * 3600 / (departure_s - arrival_s))
        kept = self.priority[first], self.load_per_kw[first]
        return type(self)(arrival_s, departure_s, energy_kwh, max_kw, *kept)
