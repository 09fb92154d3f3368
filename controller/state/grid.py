"""The grid connection, and the other load behind it."""

from typing import NamedTuple

import numpy as np

from controller.flex import Array
from controller.site.messages import GridReading
from controller.site.settings import Settings
from controller.state.billing import BillingRecord


class Draws(NamedTuple):
    """What the vehicles can be drawing at the grid meter, in kW and in amperes on each line."""

    metered: Array
    """The least, if those without meters draw nothing."""
    least: Array
    most: Array


class Grid:
    def __init__(self, settings: Settings, billing: BillingRecord) -> None:
        self._settings, self._billing = settings, billing
        self._read_s = -np.inf
        self._read = np.full(4, np.nan)
        self._other_kw = 0.0
        self._other_a: Array | None = None

    def other_kw(self, now_s: float) -> float | None:
        """The load that is not charging, if the meter is fresh."""
        return self._other_kw if now_s < self.stale_s else None

    @property
    def stale_s(self) -> float:
        return self._read_s + self._settings.meter.stale_s

    def assumed(self, now_s: float) -> tuple[float, Array | None]:
        """The other load that limits must allow for: its power, and its currents if known."""
        if now_s < self.stale_s:
            return self._other_kw, self._other_a
        worst_kw = self._settings.meter.worst_case_kw
        return max(
            self._billing.highest_other_kw, self._other_kw
        ) if worst_kw is None else worst_kw, None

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
        self._read_s = -np.inf
        self._billing.restart_clock()

    def count(self, fleet_kw: float, now_s: float) -> None:
        """Bill the time since the last call, in which the fleet drew `fleet_kw`."""
        self._billing.count(fleet_kw, self._other_kw, self.stale_s, now_s)

    def correct(self, missed_kwh: float, since_s: float, now_s: float) -> None:
        """While the grid meter is fresh, the other load has taken up a vehicle's miscount."""
        if now_s >= self.stale_s:
            self._billing.correct(missed_kwh, since_s, now_s)
