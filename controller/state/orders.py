"""What the outside asks of the site over time: limits, prices and signals."""

from collections.abc import Iterable

import numpy as np

from controller.flex import Array
from controller.site.calendar import DAY_S
from controller.site.messages import Limit, Prices, Signal, UtilityOrders
from controller.site.rates import Rates
from controller.site.series import Series
from controller.site.settings import Settings
from controller.site.spans import Span, overlay
from controller.site.tariff import Tariff
from controller.state.journal import Journal, Refused

MAX_LIMITS = 1000
MAX_PRICE_LISTS = 200


class OrderBook:
    def __init__(self, settings: Settings, journal: Journal, tariff: Tariff | None) -> None:
        self._settings = settings
        self._journal = journal
        self._orders = journal.state.orders
        if not settings.openadr.url:
            # Without the link, nothing could ever lift them.
            self._orders.utility = UtilityOrders()
        self.rates = Rates(settings, tariff)
        self._live_kw = 0.0
        self._live_until_s = -np.inf
        # Chargers need this long to get down to a limit that is about to start.
        self._lead_s = 1 + max((each.response_s for each in settings.chargers), default=0.0)

    def add_limit(self, limit: Limit, now_s: float) -> None:
        if _span_s(limit)[1] <= now_s:
            raise Refused("the limit has already ended")
        span = _span_s(limit)
        kept = [
            each
            for each in self._orders.limits
            if span != _span_s(each) and _span_s(each)[1] > now_s
        ]
        if len(kept) >= MAX_LIMITS:
            raise Refused(f"{MAX_LIMITS} limits are scheduled, which is the most")
        self._orders.limits = kept if limit.power_kw is None else [*kept, limit]
        self._save()

    def add_prices(self, prices: Prices, now_s: float) -> None:
        start_s, end_s = _prices(prices).edges_s[[0, -1]]
        kept = []
        for each in self._orders.prices:
            first_s, last_s = _prices(each).edges_s[[0, -1]]
            if last_s > now_s - DAY_S and not start_s <= first_s <= last_s <= end_s:
                kept.append(each)
        if len(kept) >= MAX_PRICE_LISTS:
            raise Refused(f"{MAX_PRICE_LISTS} price lists are held, which is the most")
        self._orders.prices = [*kept, prices]
        self._save()

    def add_signal(self, signal: Signal, now_s: float) -> None:
        if isinstance(signal.power_kw, tuple):
            self._orders.profile = signal if signal.power_kw else None
            self._save()
            return
        self._live_kw = signal.power_kw
        self._live_until_s = (
            signal.valid_until.timestamp()
            if signal.valid_until
            else now_s + self._settings.control.signal_valid_s
        )

    def set_utility(self, orders: UtilityOrders) -> None:
        self._orders.utility = orders
        self._save()

    def drop_live(self) -> None:
        self._live_until_s = -np.inf

    def live_kw(self, now_s: float) -> float | None:
        return self._live_kw if now_s < self._live_until_s else None

    @property
    def limits(self) -> list[Limit]:
        return [*self._orders.limits, *self._orders.utility.limits]

    def limit_kw(self, edges_s: Array) -> Array:
        return lowest_limit_kw(self.limits, edges_s)

    def limit_now_kw(self, now_s: float) -> float:
        return float(self.limit_kw(np.array([now_s, now_s + self._lead_s + 1e-3]))[0])

    def next_change_s(self, now_s: float) -> float:
        """When a limit or a step of the profile next starts or ends."""
        times_s = [
            time_s
            for start_s, end_s in map(_span_s, self.limits)
            for time_s in (start_s - self._lead_s, end_s)
        ]
        times_s += [time_s for span in self._orders.utility.target_kw for time_s in span[:2]]
        if profile := self._profile():
            times_s.append(profile.edges_s[profile.edges_s > now_s].min(initial=np.inf))
        return min((time_s for time_s in times_s if time_s > now_s), default=np.inf)

    def live_until_s(self, now_s: float) -> float:
        return self._live_until_s if now_s < self._live_until_s else np.inf

    def target_kw(self, edges_s: Array) -> Array:
        profile = self._profile()
        target_kw = profile.means(edges_s) if profile else np.full(len(edges_s) - 1, np.nan)
        return _overruled(target_kw, self._orders.utility.target_kw, edges_s)

    def price_per_kwh(self, edges_s: Array) -> Array:
        """The known prices, else those sent for a day earlier, else the mean known."""
        price = self.known_price_per_kwh(edges_s)
        price = np.where(np.isnan(price), self._sent_prices(edges_s - DAY_S), price)
        unknown = np.isnan(price)
        return np.where(unknown, 0.0 if unknown.all() else price[~unknown].mean(), price)

    def known_price_per_kwh(self, edges_s: Array) -> Array:
        """The utility's prices, else those sent, else the tariff's, else NaN."""
        price = self.rates.import_per_kwh(edges_s, self._sent_prices(edges_s))
        return _overruled(price, self._orders.utility.price_per_kwh, edges_s)

    def _sent_prices(self, edges_s: Array) -> Array:
        price = np.full(len(edges_s) - 1, np.nan)
        for prices in self._orders.prices:
            newer = _prices(prices).means(edges_s)
            price = np.where(np.isnan(newer), price, newer)
        return price

    def _profile(self) -> Series | None:
        signal = self._orders.profile
        if not (signal and signal.start and signal.period_minutes):
            return None
        values = np.array(signal.power_kw)
        return Series.regular(signal.start.timestamp(), signal.period_minutes * 60, values)

    def _save(self) -> None:
        self._journal.changes.orders = self._orders


def lowest_limit_kw(limits: Iterable[Limit], edges_s: Array) -> Array:
    """The lowest limit that touches each period."""
    limit_kw = np.full(len(edges_s) - 1, np.inf)
    for limit in limits:
        start_s, end_s = _span_s(limit)
        touched = (edges_s[1:] > start_s) & (edges_s[:-1] < end_s)
        limit_kw[touched] = np.minimum(limit_kw[touched], limit.power_kw or 0.0)
    return limit_kw


def _overruled(values: Array, spans: tuple[Span, ...], edges_s: Array) -> Array:
    if not spans:
        return values
    asked = overlay(spans).means(edges_s)
    return np.where(np.isnan(asked), values, asked)


def _span_s(limit: Limit) -> tuple[float, float]:
    return (
        limit.start.timestamp() if limit.start else -np.inf,
        limit.end.timestamp() if limit.end else np.inf,
    )


def _prices(prices: Prices) -> Series:
    return Series.regular(
        prices.start.timestamp(), prices.period_minutes * 60, prices.price_per_kwh
    )
