"""The chargers that try to connect and are not in the settings."""

from collections.abc import Container

from controller.site.messages import as_time
from controller.site.messages.bridge import MAX_UNKNOWN_CHARGERS, UnknownCharger

_NEWS_S = 60.0
_FORGET_S = 3600.0


class Strangers:
    def __init__(self) -> None:
        self._by_id: dict[str, UnknownCharger] = {}

    def note(self, name: str, address: str, now_s: float) -> None:
        last = self._by_id.get(name)
        if last is None or now_s > last.time.timestamp() + _NEWS_S:
            self._by_id.pop(name, None)
            self._by_id[name] = UnknownCharger(id=name, address=address, time=as_time(now_s))
        if len(self._by_id) > MAX_UNKNOWN_CHARGERS:
            del self._by_id[next(iter(self._by_id))]

    def recent(self, listed: Container[str], now_s: float) -> tuple[UnknownCharger, ...]:
        return tuple(
            each
            for each in self._by_id.values()
            if each.id not in listed and now_s < each.time.timestamp() + _FORGET_S
        )
