"""Prices from an address or a watched file, with fees and tax, and word when they are late."""

from collections.abc import Callable
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Literal, Protocol

import numpy as np
import structlog

from controller.clock import Clock
from controller.errors import InputError
from controller.links.feeds import Feed
from controller.links.worker import Host, Link, LinkError
from controller.site.calendar import DAY_S
from controller.site.messages import Prices, as_time
from controller.site.sections.links import PriceSettings
from controller.site.series import Series
from controller.site.spans import overlay

log = structlog.get_logger()

WATCH_S = 2.0
_DAYS = 8
_FINEST_S = 300
_MOST_LISTS = 20


class PriceFile(Protocol):
    series: Series

    def messages(self) -> list[str]: ...


ReadSeries = Callable[[Path, Literal["price"], tzinfo], PriceFile]


class PriceLink(Link):
    subject, title = "prices", "The price feed"

    def __init__(
        self, settings: PriceSettings, zone: tzinfo, clock: Clock, read_series: ReadSeries
    ) -> None:
        self.period_s = WATCH_S if settings.file else max(settings.poll_s / clock.speed, 1.0)
        self._settings, self._zone, self._clock = settings, zone, clock
        self._source = (
            _WatchedFile(settings.file, zone, read_series)
            if settings.file
            else Feed(settings, zone)
        )
        self._last = overlay([])
        self._sent: list[Prices] = []

    def turn(self, host: Host) -> None:
        series = self.read()
        # Each list costs a replan and a place in the store, so only news is sent.
        if (lists := _as_lists(series)) != self._sent:
            for prices in lists:
                host.submit(prices)
            self._sent = lists
        self.check_reach(series)

    def read(self) -> Series:
        """What a kWh costs from the start of the UTC day, on a regular grid.

        A window that moves only once a day lets each new list replace the last.
        """
        settings, now_s = self._settings, self._clock.now_s()
        from_s = now_s // DAY_S * DAY_S
        stated = self._source.read(now_s, from_s, from_s + _DAYS * DAY_S)
        offsets_s = np.clip(stated.edges_s - from_s, 0, _DAYS * DAY_S).round().astype(int)
        period_s = max(int(np.gcd.reduce([3600, *offsets_s])), _FINEST_S)
        edges_s = from_s + np.arange(0.0, _DAYS * DAY_S + 1, period_s)
        values = stated.means(edges_s)
        if (far := np.abs(values) > settings.max_per_kwh).any():
            text = f"a price of {values[far][0]:g} per kWh is beyond prices.max_per_kwh"
            raise LinkError("nonsense", f"{text}; check the unit")
        values = (values + settings.fee_per_kwh) * (1 + settings.tax_percent / 100)
        # Some sources drop each price once it is past.
        dropped = slice(int(np.argmax(~np.isnan(values))))
        values[dropped] = self._last.means(edges_s)[dropped]
        self._last = Series(edges_s, values.round(6))
        return self._last

    def reach_s(self, series: Series) -> float:
        """Until when prices are known without a break, from now."""
        now_s = self._clock.now_s()
        unknown = np.isnan(series.values) & (series.edges_s[1:] > now_s)
        return float(series.edges_s[:-1][unknown].min(initial=series.edges_s[-1]))

    def check_reach(self, series: Series) -> None:
        now_s, reach_s = self._clock.now_s(), self.reach_s(series)
        if reach_s <= now_s:
            raise LinkError("missing", "the price for the present is missing")
        if reach_s < now_s + 3600 * self._settings.ahead_h:
            until = datetime.fromtimestamp(reach_s, self._zone)
            raise LinkError("late", f"the prices from {until:%a %H:%M} on are late")


class _WatchedFile:
    def __init__(self, path: Path, zone: tzinfo, read_series: ReadSeries) -> None:
        self._path, self._zone, self._read_series = path, zone, read_series
        self._version: tuple[int, int, int] | None = None
        self._content: Series | str = ""
        """Its prices, or why it has none."""

    def read(self, *_: float) -> Series:
        try:
            status = self._path.stat()
        except OSError as error:
            raise LinkError("missing", f"cannot read {self._path}: {error.strerror}") from None
        if (version := (status.st_ino, status.st_ctime_ns, status.st_size)) != self._version:
            self._content, self._version = self._load(), version
        if isinstance(self._content, str):
            raise LinkError("nonsense", self._content)
        return self._content

    def _load(self) -> Series | str:
        try:
            file = self._read_series(self._path, "price", self._zone)
        except InputError as error:
            return str(error)
        if warnings := file.messages():
            log.warning("check the price file", warnings=warnings)
        return file.series


def _as_lists(series: Series) -> list[Prices]:
    """A message for each stretch that has prices."""
    bounds = np.flatnonzero(np.diff(~np.isnan(series.values), prepend=False, append=False))
    if len(bounds) > 2 * _MOST_LISTS:
        raise LinkError("nonsense", f"the prices have {_MOST_LISTS} or more gaps")
    return [
        Prices(
            start=as_time(series.edges_s[first]),
            period_minutes=(series.edges_s[1] - series.edges_s[0]) / 60,
            price_per_kwh=tuple(series.values[first:last].tolist()),
        )
        for first, last in bounds.reshape(-1, 2)
    ]
