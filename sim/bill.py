"""The bill for a run's quarter-hours, as the meter and the tariff would have it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from controller.flex import Array
from controller.site.calendar import billing_period_s
from controller.site.series import Series
from controller.site.tariff import Tariff
from sim.cars import QUARTER_S
from sim.depot import World

QUARTER_H = QUARTER_S / 3600


@dataclass(frozen=True)
class Rates:
    """Exported energy earns the price of imported energy."""

    price_per_kwh: Array
    interval_means: sparse.csr_array
    """From quarter-hours to the means of billing intervals, which are at least as long."""
    period: NDArray[np.intp]
    """The billing period of each interval."""
    demand_charge_per_kw: Array

    @classmethod
    def of(
        cls, world: World, last_arrival_s: float, tariff: Tariff | None, prices: Series | None
    ) -> Self:
        """What runs on past the last arrival's billing period is billed with that period."""
        billing, zone, edges_s = world.settings.billing, world.settings.site.zone, world.edges_s
        price = np.full(len(edges_s) - 1, np.nan) if prices is None else prices.means(edges_s)
        if tariff:
            by_tariff = tariff.prices(world.start_s, world.end_s, zone).means(edges_s)
            price = np.where(np.isnan(price), by_tariff, price)

        interval_s = max(billing.interval_minutes * 60, QUARTER_S)
        starts_s, interval = np.unique(edges_s[:-1] // interval_s * interval_s, return_inverse=True)
        weights = 1 / np.bincount(interval)[interval]
        means = sparse.csr_array((weights, (interval, np.arange(len(interval)))))
        periods_s, period = np.unique(
            [
                billing_period_s(min(t, last_arrival_s), zone, billing.start_day)[0]
                for t in starts_s
            ],
            return_inverse=True,
        )
        charges = np.full(len(periods_s), billing.demand_charge_per_kw or 0.0)
        if tariff and billing.demand_charge_per_kw is None:
            charges = np.array([tariff.demand_charge_per_kw(time_s, zone) for time_s in periods_s])
        return cls(np.nan_to_num(price), means, period, charges)

    @property
    def priced(self) -> bool:
        return bool(self.price_per_kwh.any() or self.demand_charge_per_kw.any())

    def peak_kw(self, site_kw: Array) -> float:
        return float((self.interval_means @ site_kw).max())

    def bill(self, site_kw: Array) -> float:
        peaks_kw = np.zeros(len(self.demand_charge_per_kw))
        np.maximum.at(peaks_kw, self.period, self.interval_means @ site_kw)
        return float(
            self.price_per_kwh @ site_kw * QUARTER_H + self.demand_charge_per_kw @ peaks_kw
        )
