"""The one place that decides what the rest of the site draws, whatever the grid meter says."""

import math
from collections import deque
from itertools import product

import numpy as np

from controller.flex import Array
from controller.site.messages import GridReading
from controller.site.settings import Settings
from controller.state.billing import BillingRecord
from controller.state.meters.draws import Draws
from controller.state.meters.grid_meter import GridMeter
from controller.state.meters.trust import Fault, Trust

_SIGNS = np.array(list(product((1, -1), repeat=3)))
_SET_CLOCK_S = 300.0
"""A longer step back between two readings' times is the meter's clock being set."""
_CONFIRM_S = 60.0
_BELIEVED = 360


class Grid:
    def __init__(self, settings: Settings, billing: BillingRecord) -> None:
        self._settings, self.billing = settings, billing
        self.meter = GridMeter(settings)
        self._currents = Trust()
        self._said: GridReading | None = None
        self._read_s = self._heard_s = -math.inf
        self._read = np.full(4, np.nan)
        self._other_kw = self._billed_kw = 0.0
        self._believed: deque[tuple[float, float]] = deque(maxlen=_BELIEVED)
        """The latest estimates of the other load, with their times."""
        self._other_a: Array | None = None
        self._odd_from_kw: float | None = None
        """The other load before a reading that needs a second one to confirm it."""
        self._was_calm = False
        self._recent: deque[tuple[float, Draws]] = deque()
        self._same_currents = 0

    def other_kw(self, now_s: float) -> float | None:
        """The load that is not charging, if the meter is fresh and believed."""
        return self._other_kw if now_s < self.stale_s else None

    @property
    def stale_s(self) -> float:
        return self._read_s + self._settings.meter.stale_s if self.meter.trust.held else -math.inf

    def assumed(self, now_s: float) -> tuple[float, Array | None]:
        """The other load that limits must allow for: its power, and its currents if known."""
        if now_s >= self.stale_s:
            return self._worst_kw(), None
        if self.meter.in_default and self._worst_kw() > self._other_kw:
            worst_a = self._worst_kw() * self._amperes_per_kw
            return self._worst_kw(), None if self._other_a is None else self._other_a.clip(worst_a)
        return self._other_kw, self._other_a

    def doubt(self, now_s: float) -> tuple[str, Fault] | None:
        """What is likely wrong with the meter, and the quantity that shows it."""
        stale_s = self._settings.meter.stale_s
        if now_s >= self._heard_s + stale_s:
            return ("power", "silent") if self._heard_s > -math.inf else None
        if fault := self.meter.trust.fault:
            return "power", fault
        if now_s >= self._read_s + stale_s:
            return "power", "frozen"
        return ("currents", self._currents.fault) if self._currents.fault else None

    def read(self, reading: GridReading, draws: Draws, limit_kw: float, now_s: float) -> None:
        """Take a reading or raise Refused. `limit_kw` is the lowest in force."""
        self._heard_s, meter = now_s, self.meter
        if not self._is_news(reading):
            return
        meter.refuse_absurd(reading.power_kw, now_s)
        read = np.array([reading.power_kw, *self._currents_a(reading, now_s)])
        limit_kw, limit_a = min(limit_kw, meter.limit_kw), self._settings.site.limit_a or math.inf
        is_over = reading.power_kw > limit_kw or bool((read[1:] > limit_a).any())
        other = self._estimate(read, draws, is_over, now_s)
        other_kw, worst_kw = float(other[0]), self._settings.meter.worst_case_kw
        on_loan = worst_kw is not None and other_kw < worst_kw
        on_loan &= draws.expected_kw + (worst_kw or 0) > limit_kw + 0.05
        is_odd = self._is_odd(reading.power_kw, other_kw, now_s)
        # No room is lent on an odd reading, so it calls for no trial.
        meter.judge(reading.power_kw, self._other_kw if is_odd else other_kw, draws, on_loan, now_s)
        if meter.lied_since_s is not None:
            self.billing.forget_other(meter.lied_since_s, now_s)
            while self._believed and self._believed[-1][0] > meter.lied_since_s:
                self._believed.pop()
            meter.lied_since_s = None

        if (is_odd or meter.steps.under_way) and now_s < self.stale_s:
            # More load is heeded at once. Less must be confirmed, and so must anything billed.
            other = np.where(other < self._other, self._other, other)
        self._other_kw, self._other_a = float(other[0]), None if np.isnan(other[1]) else other[1:]
        if not is_odd:
            # The estimate errs on the safe side of limits. The bill must add up to the reading.
            self._billed_kw = reading.power_kw - draws.drawn_kw if draws.is_metered else other_kw
            if meter.trust.held and not (meter.owes_proof or meter.is_repeating):
                self._believed.append((now_s, other_kw))
        self._read, self._read_s, self._said = read, now_s, reading

    def reconfigure(self, settings: Settings, billing: BillingRecord) -> None:
        if (settings.site, settings.meter) != (self._settings.site, self._settings.meter):
            trust, self.meter = self.meter.trust, GridMeter(settings)
            self.meter.trust = trust
        self._settings, self.billing = settings, billing

    def restart_clock(self) -> None:
        self._read_s = self._heard_s = -math.inf
        self.meter, self._said = GridMeter(self._settings), None
        self._recent.clear()
        self.billing.restart_clock()

    def count(self, fleet_kw: float, now_s: float) -> None:
        """Bill the time since the last call, in which the fleet drew `fleet_kw`."""
        self.billing.count(fleet_kw, self._billed_kw, self.stale_s, now_s)

    def correct(self, missed_kwh: float, since_s: float, now_s: float) -> None:
        """Once the grid meter has reported, the other load has taken up a vehicle's miscount."""
        if now_s >= self.stale_s or self._read_s <= since_s:
            self.billing.correct(missed_kwh, since_s, now_s)

    @property
    def _amperes_per_kw(self) -> float:
        return 1000 / (3 * self._settings.site.voltage_v)

    @property
    def _other(self) -> Array:
        return np.array(
            [self._other_kw, *([np.nan] * 3 if self._other_a is None else self._other_a)]
        )

    def _worst_kw(self) -> float:
        if (worst_kw := self._settings.meter.worst_case_kw) is not None:
            return worst_kw
        # A meter in doubt may have gone wrong some time before that showed.
        is_doubted = self.meter.in_default or not self.meter.trust.held
        recent = self._believed if is_doubted else list(self._believed)[-1:]
        return max([self.billing.highest_other_kw, *(other_kw for _, other_kw in recent)])

    def _is_news(self, reading: GridReading) -> bool:
        """A reading that was sent before, or overtaken, says nothing of the present."""
        if not (reading.time and self._said and self._said.time):
            return True
        back_s = (self._said.time - reading.time).total_seconds()
        return not (0 < back_s < _SET_CLOCK_S or reading == self._said)

    def _estimate(self, read: Array, draws: Draws, is_over: bool, now_s: float) -> Array:
        """The other load, as the reading less the vehicles.

        Vehicles take a while to follow their setpoints, and the meter to show it. Keeping the old
        estimate for as long as it fits stops the controller from chasing its own changes. A vehicle
        without a meter may not be drawing at all, so its setpoint lowers the estimate only as far
        as the reading has fallen, and never passes for generation.
        """
        self._recent.append((now_s, draws))
        kept_s = self.meter.steps.lag_s and self.meter.steps.lag_s + 1
        while now_s - self._recent[0][0] > kept_s or len(self._recent) > 64:
            self._recent.popleft()
        recent = [each for _, each in self._recent]
        sure = np.min([each.metered for each in recent], axis=0)
        least = np.min([each.least for each in recent], axis=0)
        most = np.max([each.most for each in recent], axis=0)
        if is_over:
            # Over the limit, no doubt about the vehicles may keep the estimate low.
            most = np.clip(np.max([each.expected for each in recent], axis=0), least, most)
        old = self._other * (1 if now_s < self.stale_s else np.nan)
        unexplained = old - np.maximum(self._read - read, 0)
        highest = np.maximum(np.minimum(np.fmax(unexplained, 0), read - sure), read - least)
        if read[0] == self._read[0] and self.meter.is_repeating:
            # A reading that stands still is no news of less load.
            highest = np.fmax(highest, old)
        return np.asarray(np.where(np.isnan(old), highest, np.clip(old, read - most, highest)))

    def _is_odd(self, grid_kw: float, other_kw: float, now_s: float) -> bool:
        from_kw, self._odd_from_kw = self._odd_from_kw, None
        size_kw = self.meter.size_kw
        if from_kw is not None:
            if abs(other_kw - from_kw) < 0.1 * size_kw and self._was_calm and self.meter.trust.held:
                self.meter.trust.contradict("spiking", now_s)
            return False
        leap_kw = other_kw - self._other_kw
        is_leap = leap_kw < -size_kw / 2 or (leap_kw > size_kw / 2 and grid_kw > 1.2 * size_kw)
        if is_leap and now_s - self._read_s <= _CONFIRM_S:
            self._odd_from_kw, self._was_calm = self._other_kw, self.meter.steps.is_settled
        return self._odd_from_kw is not None

    def _currents_a(self, reading: GridReading, now_s: float) -> Array:
        """The currents with their signs, held against the power. NaN where there are none."""
        if reading.currents_a is None:
            return np.full(3, np.nan)
        currents_a, mean_a = np.array(reading.currents_a), reading.power_kw * self._amperes_per_kw
        if mean_a < 0 <= currents_a.min():
            # Many meters give currents without a sign.
            signed_a = _SIGNS * currents_a
            currents_a = signed_a[np.abs(signed_a.mean(axis=1) - mean_a).argmin()]
        if fault := self._currents_fault(reading, currents_a, mean_a):
            if self._currents.fault is None:
                self.meter.ask_proof(now_s)
            self._currents.contradict(fault, now_s)
        else:
            self._currents.agree(now_s)
        if self._currents.fault and not self.meter.owes_proof:
            return np.full(3, mean_a)
        # Currents that add up to less than the power cannot be all that flows.
        return np.asarray(currents_a + max(mean_a - currents_a.mean(), 0))

    def _currents_fault(
        self, reading: GridReading, currents_a: Array, mean_a: float
    ) -> Fault | None:
        said, size_a = self._said, self.meter.size_kw * self._amperes_per_kw
        if said is None or reading.currents_a != said.currents_a:
            self._same_currents = 0
        elif self._same_currents or abs(reading.power_kw - said.power_kw) > self.meter.size_kw / 50:
            self._same_currents += 1
        is_off = self._currents.fault or abs(currents_a.mean() - mean_a) > size_a / 50
        if self._same_currents > 2 and is_off:
            return "frozen"
        if mean_a > size_a / 10 and currents_a.mean() < 0.7 * mean_a:
            return "reversed" if currents_a.max() < 0 else "scaled"
        # Reactive current, and lines that flow opposite ways, add to the currents alone.
        reactive_a = size_a * (0.1 if abs(mean_a) > 0.3 * size_a else 1)
        return "scaled" if np.abs(currents_a).mean() > 1.7 * abs(mean_a) + reactive_a else None
