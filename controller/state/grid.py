"""The grid connection: the other load behind it, and the billed peak."""

from typing import NamedTuple

import numpy as np

from controller.flex import Array
from controller.site.calendar import DAY_S, billing_period_s
from controller.site.messages import GridReading
from controller.site.series import Series
from controller.site.settings import Settings
from controller.state.journal import Billing, Interval, Journal

INTERVALS_S = 35 * DAY_S


class Draws(NamedTuple):
    """What the vehicles can be drawing at the grid meter, in kW and in amperes on each line."""

    metered: Array
    """The least, if those without meters draw nothing."""
    least: Array
    most: Array


class Grid:
    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._settings = settings
        self._journal = journal
        self._state = journal.state
        self._interval_s = settings.billing.interval_minutes * 60.0
        self._counted_s: float | None = None
        self._read_s = -np.inf
        self._read = np.full(4, np.nan)
        self._other_kw = 0.0
        self._other_a: Array | None = None
        self._history: Series | None = None
        self._highest_kw = 0.0
        self._digest()

    def other_kw(self, now_s: float) -> float | None:
        """The load that is not charging, if the meter is fresh."""
        return self._other_kw if now_s < self.stale_s else None

    @property
    def stale_s(self) -> float:
        return self._read_s + self._settings.meter.stale_s

    @property
    def history(self) -> Series | None:
        return self._history

    def assumed(self, now_s: float) -> tuple[float, Array | None]:
        """The other load that limits must allow for: its power, and its currents if known."""
        if now_s < self.stale_s:
            return self._other_kw, self._other_a
        worst_kw = self._settings.meter.worst_case_kw
        return max(self._highest_kw, self._other_kw) if worst_kw is None else worst_kw, None

    def read(self, reading: GridReading, draws: Draws, now_s: float) -> None:
        """Estimate the other load as the reading less the vehicles.

        Vehicles take a while to follow their setpoints. Keeping the old estimate for as long as it
        fits stops the controller from chasing its own changes. A vehicle without a meter may not
        be drawing at all, so its setpoint lowers the estimate only as far as the reading has
        fallen, and never passes for generation.
        """
        read = np.array([reading.power_kw, *(reading.currents_a or [np.nan] * 3)])
        old = np.array(
            [self._other_kw, *([np.nan] * 3 if self._other_a is None else self._other_a)]
        )
        old = old if now_s < self.stale_s else old * np.nan
        unexplained = old - np.maximum(self._read - read, 0)
        most = np.minimum(np.fmax(unexplained, 0), read - draws.metered)
        most = np.maximum(most, read - draws.least)
        other = np.where(np.isnan(old), most, np.clip(old, read - draws.most, most))
        self._other_kw, self._other_a = float(other[0]), other[1:] if reading.currents_a else None
        self._read, self._read_s = read, now_s

    def restart_clock(self) -> None:
        self._counted_s, self._read_s = None, -np.inf

    def count(self, fleet_kw: float, now_s: float) -> None:
        """Add the time since the last call, in which the fleet drew `fleet_kw`, to the bill."""
        counted_s = now_s if self._counted_s is None else self._counted_s
        if now_s - counted_s > self._settings.control.setpoint_valid_s + self._interval_s:
            # Nothing is known of so long a gap.
            counted_s = now_s
        while True:
            billing = self._billing_at(counted_s)
            if counted_s >= now_s:
                break
            until_s = min(now_s, billing.interval_start_s + self._interval_s)
            metered_s = max(min(until_s, self.stale_s) - counted_s, 0.0)
            billing.fleet_kwh += fleet_kw * (until_s - counted_s) / 3600
            billing.other_kwh += self._other_kw * metered_s / 3600
            billing.metered_s += metered_s
            counted_s = until_s
        self._counted_s = counted_s

    def correct(self, missed_kwh: float, since_s: float, now_s: float) -> None:
        """A vehicle's meter shows that it has drawn this much more than was counted.

        While the grid meter is fresh, the other load has taken up the difference already.
        """
        if now_s < self.stale_s or now_s <= since_s:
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
            self._history, self._highest_kw = None, 0.0
            return
        start_s, length_s, other_kw = np.array(
            [(each.start_s, each.length_s, each.other_kw) for each in metered]
        ).T
        edges_s = np.union1d(start_s, start_s + length_s)
        values = np.full(len(edges_s) - 1, np.nan)
        values[np.searchsorted(edges_s, start_s)] = other_kw
        self._history = Series(edges_s, values)
        self._highest_kw = float(other_kw[start_s > start_s[-1] - 7 * DAY_S].max(initial=0))
