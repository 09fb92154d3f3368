"""The billing record: the mean power of each interval, and the peaks that follow from them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from controller.flex import Array
from controller.site.calendar import DAY_S
from controller.site.rates import Peak, PeakCharge, Term
from controller.site.series import Series
from controller.site.settings import Settings
from controller.state.billed import Billing, Interval
from controller.state.billed_load import JUMP_S, Load
from controller.state.journal import Journal
from controller.state.orders import OrderBook
from controller.state.sessions import Session

INTERVALS_S = 430 * DAY_S
"""How much is kept: 13 whole billing periods, and the one under way."""
OTHER_HISTORY_S = 35 * DAY_S


class BillingRecord:
    """Peaks are not stored but follow from the intervals, so that they outlast any new tariff."""

    def __init__(self, settings: Settings, journal: Journal, orders: OrderBook) -> None:
        self.rates = orders.rates
        self._orders = orders
        self._journal = journal
        self._state = journal.state
        self._interval_s = self.rates.interval_s
        self._longest_gap_s = settings.control.setpoint_valid_s + self._interval_s
        self._counted_s: float | None = None
        self._settled: dict[Term, Peak] = {}
        """The peaks without the last interval, which late readings may still correct."""
        self._peaks: dict[Term, Peak] | None = None
        self.other_history: Series | None = None
        self.highest_other_kw = 0.0
        """The highest mean of the other load in the past week."""
        billing, intervals = self._state.billing, self._state.intervals
        if billing.length_s is None:
            billing.length_s = intervals[-1].length_s if intervals else self._interval_s
        is_same = billing.length_s == self._interval_s
        billing.settled_kw = max(billing.settled_kw, billing.last_kw) if is_same else 0.0
        self._derive(billing.interval_start_s or (intervals[-1].start_s if intervals else 0.0))

    @property
    def peak_kw(self) -> float:
        """The billing period's peak so far, at whatever hour."""
        return self._paid(self.rates.term(0, self._state.billing.interval_start_s)).billed_kw

    @property
    def interval_kwh(self) -> float:
        """What the site has drawn in the billing interval under way."""
        return self._state.billing.fleet_kwh + self._state.billing.other_kwh

    def peak_charges(self, edges_s: Array) -> list[PeakCharge]:
        """Each demand charge in each billing period that these periods touch."""
        charges = self.rates.peak_charges(edges_s)
        return [replace(each, paid=self._paid(each.term)) for each in charges]

    def recent(self, now_s: float) -> list[Interval]:
        """The intervals of the past day, oldest first."""
        newest = {each.start_s: each for each in self._newest(DAY_S)}
        return [newest[time_s] for time_s in sorted(newest) if now_s - DAY_S <= time_s <= now_s]

    def energy_cost(self, session: Session, now_s: float) -> float | None:
        """What a session's energy has cost so far. None if some of it has no price."""
        unpriced_kwh = session.delivered_kwh(now_s) - session.priced_kwh
        if not unpriced_kwh:
            return session.energy_cost
        price = self._price_per_kwh(self._state.billing.interval_start_s, self._interval_s)
        return None if price is None else session.energy_cost + unpriced_kwh * price

    def restart_clock(self) -> None:
        self._counted_s = None

    def count(self, fleet_kw: float, other_kw: float, metered_until_s: float, now_s: float) -> None:
        """Add the time since the last call. `other_kw` is known only until `metered_until_s`."""
        counted_s = self._counted_s
        if counted_s is None or now_s - counted_s > self._longest_gap_s:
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
        if since_s < start_s and abs(missed_kwh) > 1e-9 and self._last():
            billing.late_kwh += missed_kw * min(start_s - since_s, self._interval_s) / 3600
            self._peaks = None

    def forget_other(self, since_s: float, now_s: float) -> None:
        """The grid meter has lied since then, so the intervals since count as unmetered."""
        billing = self._state.billing
        billing.other_kwh = billing.metered_s = 0.0
        self.save()
        touched = [each for each in self.recent(now_s) if each.start_s + each.length_s > since_s]
        if any(each.other_kw is not None for each in touched):
            for each in touched:
                self._record(replace(each, other_kw=None, amends=True))
            self._derive(now_s)

    def save(self) -> None:
        self._journal.changes.billing = self._state.billing

    def _billing_at(self, time_s: float) -> Billing:
        old, start_s = self._state.billing, time_s // self._interval_s * self._interval_s
        if start_s == old.interval_start_s and old.length_s == self._interval_s:
            return old
        self._settled, self._peaks = self._all_peaks(), None
        if old.interval_start_s:
            self._close(old)
        self._state.billing = new = Billing(
            old.period_start_s,
            old.settled_kw,
            interval_start_s=start_s,
            length_s=self._interval_s,
            billed_from_s=old.billed_from_s,
        )
        self.save()
        if abs(start_s - old.interval_start_s) > JUMP_S or old.length_s != new.length_s:
            self._derive(start_s)
        else:
            if not self._last():
                self._settled = self._with(self._state.intervals[-1], 0.0)
            if start_s // 3600 != old.interval_start_s // 3600:
                self._learn(start_s)
        return new

    def _close(self, billing: Billing) -> None:
        start_s, length_s = billing.interval_start_s, billing.length_s or self._interval_s
        price = self._price_per_kwh(start_s, length_s)
        is_metered = billing.metered_s >= length_s / 2
        interval = Interval(
            start_s,
            length_s,
            billing.fleet_kwh * 3600 / length_s,
            billing.other_kwh * 3600 / billing.metered_s if is_metered else None,
            price,
            billing.late_kwh,
        )
        self._record(interval)
        if price is not None:
            self._price_sessions(price, start_s + length_s)

    def _price_per_kwh(self, start_s: float, length_s: float) -> float | None:
        [price] = self._orders.known_price_per_kwh(np.array([start_s, start_s + length_s]))
        return None if np.isnan(price) else float(price)

    def _price_sessions(self, price_per_kwh: float, end_s: float) -> None:
        for key, session in self._state.sessions.items():
            if new_kwh := session.delivered_kwh(end_s) - session.priced_kwh:
                session.priced_kwh += new_kwh
                session.energy_cost += new_kwh * price_per_kwh
                self._journal.changes.sessions[key] = session

    def _record(self, interval: Interval) -> None:
        self._state.intervals.append(interval)
        self._journal.changes.intervals.append(interval)

    def _last(self) -> Interval | None:
        """The interval just before the one under way."""
        start_s = self._state.billing.interval_start_s - self._interval_s
        for last in self._state.intervals[-1:]:
            if (last.start_s, last.length_s) == (start_s, self._interval_s):
                return last
        return None

    def _paid(self, term: Term) -> Peak:
        return self._all_peaks().get(term) or Peak(term)

    def _all_peaks(self) -> dict[Term, Peak]:
        if self._peaks is None:
            last = self._last()
            self._peaks = self._with(last, self._state.billing.late_kwh) if last else self._settled
        return self._peaks

    def _with(self, interval: Interval, late_kwh: float) -> dict[Term, Peak]:
        power_kw = interval.fleet_kw + (interval.other_kw or 0) + late_kwh * 3600 / self._interval_s
        return _merged(self._settled, self._set_by(*np.array([[interval.start_s], [power_kw]])))

    def _set_by(self, start_s: Array, power_kw: Array) -> list[Peak]:
        billed = start_s >= self._state.billing.billed_from_s
        return self.rates.peaks(start_s[billed], power_kw[billed])

    def _derive(self, now_s: float) -> None:
        """Work out the peaks afresh, as is needed at a start and when the clock has jumped."""
        billing = self._state.billing
        load = Load.of(self._state.intervals, self._interval_s, now_s)
        settled = slice(-1 if self._last() else None)
        peaks = self._set_by(load.start_s[settled], load.site_kw[settled])
        self._settled, self._peaks = {each.term: each for each in peaks}, None
        # A new zone moves the period by hours. With a new start day it is another period.
        term = self.rates.term(0, billing.period_start_s + 2 * DAY_S)
        if abs(term.start_s - billing.period_start_s) < 2 * DAY_S and (
            billing.settled_kw > self._paid(term).billed_kw + 1e-6
        ):
            [stored, *_] = self.rates.peaks(*np.array([[term.start_s], [billing.settled_kw]]))
            self._settled, self._peaks = _merged(self._settled, [stored]), None
        self._learn(now_s)

    def _newest(self, span_s: float) -> list[Interval]:
        return self._state.intervals[-int(span_s / self._interval_s) - 1 :]

    def _learn(self, now_s: float) -> None:
        """Forget the oldest intervals, and gather the other load for the forecast."""
        intervals = self._state.intervals
        if len(intervals) * self._interval_s > INTERVALS_S:
            kept_s = np.cumsum([each.length_s for each in reversed(intervals)])
            del intervals[: np.count_nonzero(kept_s > INTERVALS_S)]
        self.other_history, self.highest_other_kw = None, 0.0
        newest = self._newest(OTHER_HISTORY_S)
        if all(each.other_kw is None for each in newest):
            return
        load = Load.of(newest, self._interval_s, now_s)
        load = load.where(~np.isnan(load.other_kw))
        if len(load.start_s):
            edges_s = np.union1d(load.start_s, load.start_s + self._interval_s)
            values = np.full(len(edges_s) - 1, np.nan)
            values[np.searchsorted(edges_s, load.start_s)] = load.other_kw
            self.other_history = Series(edges_s, values)
            week_kw = load.other_kw[load.start_s > load.start_s[-1] - 7 * DAY_S]
            self.highest_other_kw = float(week_kw.max(initial=0))


def _merged(peaks: dict[Term, Peak], more: Iterable[Peak]) -> dict[Term, Peak]:
    return peaks | {each.term: peaks.get(each.term, each).with_days(each.days) for each in more}
