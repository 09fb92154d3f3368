"""The peak that a billing period will need, judged by the least that past days allowed."""

from datetime import date

import numpy as np

from controller.flex import Model
from controller.flex.pools import Pools
from controller.forecast.days import Forecast, rows_as_batteries
from controller.planning.dispatch import SiteGoal, dispatch
from controller.site.calendar import DAY_S, midnight_s
from controller.site.settings import Settings

PEAK_QUANTILE = 0.95
"""One freak day in the past must not set the whole next billing period's peak."""
_MOST_UNPOOLED = 200


class PeakForecast:
    def __init__(self, settings: Settings) -> None:
        self._zone = settings.site.zone
        self._time_limit_s = settings.control.solve_limit_s
        self._least_peaks: dict[date, tuple[int, float]] = {}

    def refresh(self, forecast: Forecast) -> None:
        self._least_peaks = {day: self._least_peak(forecast, day) for day in forecast.days}

    def peak_kw(self, days_left: float) -> float:
        """The peak that the rest of the billing period is likely to need however well it is run."""
        peaks_kw = [peak_kw for _, peak_kw in self._least_peaks.values()]
        if not peaks_kw:
            return 0.0
        # The highest of n days stays under this quantile of single days only half the time.
        return float(np.quantile(peaks_kw, min(0.5 ** (1 / max(days_left, 1)), PEAK_QUANTILE)))

    def _least_peak(self, forecast: Forecast, day: date) -> tuple[int, float]:
        """The least peak that hindsight allows on a past day, and how many stays that rests on."""
        # A day to each side holds whole overnight stays. Longer ones count with their share in it.
        start_s = midnight_s(day, self._zone)
        edges_s = start_s + 1800 * np.arange(-48.0, 97)
        stays = forecast.stays[
            (forecast.stays[:, 1] > start_s) & (forecast.stays[:, 0] < start_s + DAY_S)
        ]
        if day in self._least_peaks and self._least_peaks[day][0] >= len(stays):
            return self._least_peaks[day]
        other_kw = (
            np.nan_to_num(forecast.past_other_kw.means(edges_s))
            if forecast.past_other_kw
            else 0 * edges_s[1:]
        )
        other_kw = np.minimum(other_kw, other_kw[48:96].max())
        if not len(stays):
            return 0, float(other_kw.max())
        fleet = rows_as_batteries(stays, edges_s)
        if len(fleet) > _MOST_UNPOOLED:
            fleet = Pools.alike(fleet).batteries(fleet)
        goal = SiteGoal(other_kw, reward_per_kwh=0, eager=False)
        return len(stays), dispatch(
            Model.exact(fleet), goal, None, None, self._time_limit_s
        ).peak_kw
