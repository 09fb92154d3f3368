"""What energy usually costs at each time of day, where prices are sent rather than fixed."""

from datetime import tzinfo

import numpy as np

from controller.flex import Array
from controller.site.calendar import DAY_S, LocalTimes
from controller.site.series import Series

_DAYS = 14
_ENOUGH_DAYS = 5
"""An odd day is seen twice, as it also stands in for the next. A median of five outvotes it."""


class UsualPrices:
    """Remembers the prices of each day's first plan."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._days: dict[float, Array] = {}

    @property
    def known(self) -> bool:
        return len(self._days) >= _ENOUGH_DAYS

    def see(self, prices: Series) -> None:
        now_s = float(prices.edges_s[0])
        if now_s // DAY_S not in self._days:
            hours_s = (now_s // 3600 + np.arange(25)) * 3600
            by_hour, means = np.full(24, prices.values.mean()), prices.means(hours_s)
            hours = LocalTimes.at(hours_s[:-1], self._zone).minute // 60
            by_hour[hours[~np.isnan(means)]] = means[~np.isnan(means)]
            self._days = dict([*self._days.items(), (now_s // DAY_S, by_hour)][-_DAYS:])

    def at(self, times: LocalTimes) -> Array:
        """The median price of each time's hour, or 0 for all while too little is known."""
        by_hour = np.median(list(self._days.values()), axis=0) if self.known else np.zeros(24)
        return np.asarray(by_hour[times.minute // 60])
