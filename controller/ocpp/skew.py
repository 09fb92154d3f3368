"""How a charger's clock stands to ours, as far as its timestamps tell."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

from controller.ocpp.fields import moment_s

_JITTER_S = 5.0
# No queue lags by the same time for this long.
_STEADY_S = 600.0
_ZONE_STEP_S = 900.0
_WIDEST_ZONE_S = 15 * 3600.0


class Skew:
    """A stamp may be off because the clock is, or because its message waited in a queue."""

    def __init__(self, zone: ZoneInfo | None, speed: float) -> None:
        self.offset_s = 0.0
        """How far ahead the clock is, once two stamps taken apart agree on it."""
        self._behind_s = 0.0
        self._zone = zone
        self._jitter_s = _JITTER_S * speed
        self._first: tuple[float, float] | None = None
        self._freshest_s: float | None = None
        """The highest offset since it booted. A queue can only lower one."""

    def booted(self) -> None:
        self._freshest_s = None

    def read(self, stamp: object, now_s: float, *, may_be_queued: bool = True) -> float | None:
        """The time that the charger means by a stamp."""
        stamp_s = moment_s(stamp)
        if stamp_s is None:
            return None
        if self._zone:
            face = datetime.fromisoformat(str(stamp).strip().upper()).replace(tzinfo=self._zone)
            stamp_s = face.timestamp()
        offset_s = stamp_s - now_s
        self._behind_s = -offset_s if 0 < -offset_s < _WIDEST_ZONE_S else 0.0
        if self._freshest_s is None or offset_s > self._freshest_s:
            self._freshest_s = offset_s
        is_late = may_be_queued and self.age_s(stamp_s, now_s) > self._jitter_s
        if self._first is None or abs(offset_s - self._first[0]) > self._jitter_s:
            self._first = offset_s, now_s
        elif now_s - self._first[1] > 2 * self._jitter_s + is_late * _STEADY_S:
            self._freshest_s = offset_s
            self.offset_s = offset_s if abs(offset_s) > self._jitter_s else 0.0
        return stamp_s

    def age_s(self, stamp_s: float, now_s: float) -> float:
        """How long a message has surely waited. One stamp from the future proves nothing."""
        return now_s + min(self._freshest_s or 0.0, max(self.offset_s, 0.0)) - stamp_s

    @property
    def is_zone(self) -> bool:
        """The offset looks like local time marked as UTC, which may be only how it prints."""
        off_step_s = (self.offset_s + 60) % _ZONE_STEP_S
        return 2 * _ZONE_STEP_S - 60 <= abs(self.offset_s) <= _WIDEST_ZONE_S and off_step_s <= 120

    def on_its_clock(self, time_s: float) -> float:
        return time_s + self._zone_s(time_s) + (0.0 if self.is_zone else self.offset_s)

    def surely_past(self, now_s: float) -> float:
        """A time that has come on its clock, whichever way its stamps are to be explained."""
        return min(now_s - self._behind_s, self.on_its_clock(now_s))

    def _zone_s(self, time_s: float) -> float:
        offset = datetime.fromtimestamp(time_s, self._zone or UTC).utcoffset()
        return offset.total_seconds() if offset else 0.0
