"""The bill for a run's quarter-hours, as the meter and the tariff would have it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from controller.flex import Array
from controller.site.rates import Peak, PeakCharge, Rates
from controller.site.series import Series
from controller.site.tariff import Tariff
from sim.cars import QUARTER_S
from sim.world import World

QUARTER_H = QUARTER_S / 3600


@dataclass(frozen=True)
class Bill:
    """What charging adds to the bill of the building alone."""

    energy: float
    demand: float
    wear: float
    """What feeding back costs the batteries."""
    peaks: list[Peak]
    """The whole site's, under each demand charge that has a price."""

    @property
    def total(self) -> float:
        return self.energy + self.demand + self.wear


@dataclass(frozen=True)
class Meter:
    """Each quarter-hour is billed in the billing period in which it falls."""

    world: World
    rates: Rates
    price_per_kwh: Array

    @classmethod
    def of(cls, world: World, tariff: Tariff | None, prices: Series | None) -> Self:
        rates, edges_s = Rates(world.settings, tariff), world.edges_s
        sent = np.full(len(edges_s) - 1, np.nan) if prices is None else prices.means(edges_s)
        return cls(world, rates, np.nan_to_num(rates.import_per_kwh(edges_s, sent)))

    @property
    def quarters(self) -> int:
        """How many make a billing interval. A shorter interval is taken for a quarter-hour."""
        return max(int(self.rates.interval_s // QUARTER_S), 1)

    @cached_property
    def charges(self) -> list[PeakCharge]:
        """The demand charges that have a price, over the billing intervals."""
        charges = self.rates.peak_charges(self.world.edges_s[:: self.quarters])
        return [each for each in charges if each.term.per_kw]

    @property
    def priced(self) -> bool:
        export_price = self.world.settings.billing.export_price_per_kwh
        return bool(self.price_per_kwh.any() or self.charges or export_price)

    def peak_kw(self, fleet_kw: Array) -> float:
        return float(self._means_kw(self.world.other_quarters_kw + fleet_kw).max())

    def bill(self, fleet_kw: Array, wear: float = 0.0) -> Bill:
        other_kw = self.world.other_quarters_kw
        site, alone = self._whole(other_kw + fleet_kw), self._whole(other_kw)
        return Bill(site.energy - alone.energy, site.demand - alone.demand, wear, site.peaks)

    def _whole(self, site_kw: Array) -> Bill:
        starts_s = self.world.edges_s[: -1 : self.quarters]
        peaks = self.rates.peaks(starts_s, self._means_kw(site_kw))
        peaks = [each for each in peaks if each.term.per_kw]
        energy = self.rates.energy_cost(site_kw * QUARTER_H, self.price_per_kwh).sum()
        return Bill(float(energy), sum(each.cost for each in peaks), 0.0, peaks)

    def _means_kw(self, site_kw: Array) -> Array:
        return np.asarray(site_kw.reshape(-1, self.quarters).mean(axis=1))
