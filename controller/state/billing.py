"""The billing record: the mean power of each interval, and the billed peak."""

from dataclasses import replace

import numpy as np

from controller.flex import Array
from controller.site.calendar import DAY_S, billing_period_s
from controller.site.rates import PeakCharge, Rates
from controller.site.series import Series
from controller.site.settings import Settings
from controller.state.billed import Billing, Interval
from controller.state.journal import Journal
from controller.state.orders import OrderBook

INTERVALS_S = 35 * DAY_S


class BillingRecord:
    def __init__(
        self, settings: Settings, journal: Journal, orders: OrderBook | None = None
    ) -> None:
        self.rates = orders.rates if orders else Rates(settings)
        self._settings = settings
        self._journal = journal
        self._state = journal.state
        self._interval_s = settings.billing.interval_minutes * 60.0
        self._counted_s: float | None = None
        self.other_history: Series | None = None
        self.highest_other_kw = 0.0
        """The highest mean of the other load in the past week."""
        self._digest()

    @property
    def peak_kw(self) -> float:
        """The billing period's peak so far, at whatever hour."""
        return self._state.billing.peak_kw

    @property
    def interval_kwh(self) -> float:
        """What the site has drawn in the billing interval under way."""
        return self._state.billing.fleet_kwh + self._state.billing.other_kwh

    def peak_charges(self, edges_s: Array) -> list[PeakCharge]:
        """Each demand charge in each billing period that these periods touch."""
        loads = [(e.start_s, e.fleet_kw + (e.other_kw or 0)) for e in self._state.intervals]
        paid = {each.term: each for each in self.rates.peaks(*np.reshape(loads, (-1, 2)).T)}
        charges = self.rates.peak_charges(edges_s)
        return [replace(each, paid=paid.get(each.term, each.paid)) for each in charges]

    def restart_clock(self) -> None:
        self._counted_s = None

    def count(self, fleet_kw: float, other_kw: float, metered_until_s: float, now_s: float) -> None:
        """Add the time since the last call. `other_kw` is known only until `metered_until_s`."""
        counted_s = now_s if self._counted_s is None else self._counted_s
        if now_s - counted_s > self._settings.control.setpoint_valid_s + self._interval_s:
            # Nothing is known of so long a gap.
            counted_s = now_s
        while True:
            billing = self._billing_at(counted_s)
            if counted_s >= now_s:
                break
            until_s = min(now_s, billing.interval_start_s + self._interval_s)
            metered_s = max(min(until_s, metered_until_s) - counted_s, 0.0)
            billing.fleet_kwh += fleet_kw * (until_s - counted_s) / 3600
            billing.other_kwh += other_kw * metered_s / 3600
            billing.metered_s += metered_s
            counted_s = until_s
        self._counted_s = counted_s

    def correct(self, missed_kwh: float, since_s: float, now_s: float) -> None:
        """A vehicle's meter shows that it has drawn this much more than was counted."""
        if now_s <= since_s:
            return
        billing, missed_kw = self._state.billing, missed_kwh * 3600 / (now_s - since_s)
        start_s = billing.interval_start_s
        billing.fleet_kwh += missed_kw * (now_s - max(since_s, start_s)) / 3600
        if billing.last_kw:
            billing.last_kw += missed_kw * min(max(start_s - since_s, 0) / self._interval_s, 1)

    def save(self) -> None:
        self._journal.changes.billing = self._state.billing

    def _billing_at(self, time_s: float) -> Billing:
        billing = self._state.billing
        start_s = time_s // self._interval_s * self._interval_s
        if start_s == billing.interval_start_s:
            return billing
        last_kw = self._close(billing) if 0 < billing.interval_start_s < start_s else 0.0
        zone, start_day = self._settings.site.zone, self._settings.billing.start_day
        period_start_s, _ = billing_period_s(start_s, zone, start_day)
        self._state.billing = Billing(period_start_s, interval_start_s=start_s)
        if period_start_s == billing.period_start_s:
            self._state.billing.settled_kw, self._state.billing.last_kw = billing.peak_kw, last_kw
        self.save()
        return self._state.billing

    def _close(self, billing: Billing) -> float:
        metered = billing.metered_s >= self._interval_s / 2
        interval = Interval(
            billing.interval_start_s,
            self._interval_s,
            billing.fleet_kwh * 3600 / self._interval_s,
            billing.other_kwh * 3600 / billing.metered_s if metered else None,
        )
        intervals = self._state.intervals
        # After a step back of the clock, the intervals up to its old reading exist already.
        if not intervals or intervals[-1].start_s + intervals[-1].length_s <= interval.start_s:
            intervals.append(interval)
            self._journal.changes.intervals.append(interval)
        if interval.start_s % 3600 == 0:
            self._digest()
        return interval.fleet_kw + (interval.other_kw or 0.0)

    def _digest(self) -> None:
        intervals = self._state.intervals
        last_s = intervals[-1].start_s if intervals else 0.0
        intervals[:] = [each for each in intervals if each.start_s > last_s - INTERVALS_S]
        metered = [each for each in intervals if each.other_kw is not None]
        if not metered:
            self.other_history, self.highest_other_kw = None, 0.0
            return
        start_s, length_s, other_kw = np.array(
            [(each.start_s, each.length_s, each.other_kw) for each in metered]
        ).T
        edges_s = np.union1d(start_s, start_s + length_s)
        values = np.full(len(edges_s) - 1, np.nan)
        values[np.searchsorted(edges_s, start_s)] = other_kw
        self.other_history = Series(edges_s, values)
        self.highest_other_kw = float(other_kw[start_s > start_s[-1] - 7 * DAY_S].max(initial=0))
