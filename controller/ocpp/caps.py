"""A backend's charging profiles. The bridge holds them, and they only ever lower its own limits."""

import json
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, Self

from controller.ocpp.fields import Payload, integer, mappings, moment_s, number, text, word
from controller.ocpp.profiles import Rating, periods_of

Purpose = Literal["max", "default", "transaction"]

PURPOSES: dict[str, Purpose] = {
    "chargepointmaxprofile": "max",
    "chargingstationmaxprofile": "max",
    "txdefaultprofile": "default",
    "txprofile": "transaction",
}
_RECURRENCE_S = {"daily": 86400.0, "weekly": 7 * 86400.0}


@dataclass
class Cap:
    """One profile, read as OCPP 1.6 section 3.13 and 2.0.1 use case K01 say."""

    id: int
    connector: int
    purpose: Purpose
    level: int
    unit: str
    periods: list[tuple[float, float]]
    start_s: float | None
    """None starts it with the transaction."""
    duration_s: float | None
    recurrence_s: float | None
    from_s: float | None
    to_s: float | None
    received_s: float
    body: str
    """Its JSON, for a backend that asks for it."""
    transaction_id: str | None = None
    """None in a TxProfile that came with a remote start, until the transaction begins."""

    @classmethod
    def read(cls, body: Payload, connector: int, now_s: float) -> Self | None:
        """None for one that makes no sense. Of several schedules, the first counts."""
        schedule = next(iter(mappings(body.get("chargingSchedule"))), {})
        purpose = PURPOSES.get(word(body.get("chargingProfilePurpose")))
        periods, kind = periods_of(schedule), word(body.get("chargingProfileKind"))
        if not purpose or not periods or min(min(each) for each in periods) < 0:
            return None
        start_s = None if kind == "relative" else moment_s(schedule.get("startSchedule"))
        recurrence = text(body.get("recurrencyKind")) if kind == "recurring" else ""
        return cls(
            id=integer(body.get("chargingProfileId", body.get("id"))) or 0,
            connector=connector,
            purpose=purpose,
            level=integer(body.get("stackLevel")) or 0,
            unit=text(schedule.get("chargingRateUnit")),
            periods=periods,
            start_s=start_s or (now_s if purpose == "max" else None),
            duration_s=number(schedule.get("duration")),
            recurrence_s=_RECURRENCE_S.get(recurrence.lower()),
            from_s=moment_s(body.get("validFrom")),
            to_s=moment_s(body.get("validTo")),
            received_s=now_s,
            body=json.dumps(body),
        )

    def replaces(self, old: "Cap") -> bool:
        place = self.connector, self.purpose, self.level
        return self.id == old.id or place == (old.connector, old.purpose, old.level)

    def limit(self, time_s: float, began_s: float) -> float | None:
        into_s = time_s - self._origin_s(time_s, began_s)
        is_valid = (self.from_s or 0) <= time_s < (self.to_s or math.inf)
        begun = self._begun(into_s) if is_valid and into_s < (self.duration_s or math.inf) else 0
        return self.periods[begun - 1][1] if begun else None

    def next_change_s(self, time_s: float, began_s: float) -> float:
        origin_s = self._origin_s(time_s, began_s)
        following = self.periods[self._begun(time_s - origin_s) :][:2]
        offsets_s = [*(each for each, _ in following), self.duration_s, self.recurrence_s]
        times_s = [self.from_s, self.to_s, *(origin_s + (each or 0) for each in offsets_s)]
        return min((each for each in times_s if each and each > time_s), default=math.inf)

    def _begun(self, into_s: float) -> int:
        return bisect_right(self.periods, into_s, key=lambda period: period[0])

    def _origin_s(self, time_s: float, began_s: float) -> float:
        start_s = self.start_s or math.floor(began_s)
        if self.recurrence_s and time_s > start_s:
            return start_s + (time_s - start_s) // self.recurrence_s * self.recurrence_s
        return start_s


class Ceiling:
    """What a backend's profiles allow one transaction."""

    def __init__(
        self,
        caps: Sequence[Cap],
        rating: Rating,
        connector: int,
        transaction_id: str,
        began_s: float,
        sharers: int,
    ) -> None:
        """A maximum for the whole charger is split evenly among its `sharers`."""
        self._rating, self._began_s, self._sharers = rating, began_s, sharers
        self._caps = sorted(
            (
                cap
                for cap in caps
                if cap.connector in (0, connector)
                and (cap.purpose != "transaction" or cap.transaction_id == transaction_id)
            ),
            key=lambda cap: (cap.purpose == "transaction", cap.level, cap.connector),
            reverse=True,
        )

    def power_w(self, time_s: float) -> float:
        own_w = self._first_w(time_s, "transaction", "default")
        return min(own_w, self._first_w(time_s, "max") / self._sharers)

    def next_change_s(self, time_s: float) -> float:
        changes_s = (cap.next_change_s(time_s, self._began_s) for cap in self._caps)
        return min(changes_s, default=math.inf)

    def spans(self, from_s: float, to_s: float) -> Iterator[tuple[float, float, float]]:
        """The start, end and power of each span in which it is under the charger's rating."""
        while from_s < to_s:
            end_s = min(self.next_change_s(from_s), to_s)
            if (power_w := self.power_w(from_s)) < self._rating.max_w:
                yield from_s, end_s, power_w
            from_s = end_s

    def _first_w(self, time_s: float, *purposes: Purpose) -> float:
        for cap in self._caps:
            if cap.purpose in purposes and (limit := cap.limit(time_s, self._began_s)) is not None:
                return self._rating.watts(limit, cap.unit)
        return math.inf
