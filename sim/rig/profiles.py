"""A charger's store of charging profiles, by OCPP 1.6 section 3.13 and 2.0.1 use case K01.

It shares no code with the bridge, so that it can judge what the bridge sends.
"""

import math
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from typing import Any, Literal, NamedTuple, Self

Purpose = Literal["max", "default", "transaction", "external"]

_PURPOSES: dict[str, Purpose] = {
    "ChargePointMaxProfile": "max",
    "ChargingStationMaxProfile": "max",
    "ChargingStationExternalConstraints": "external",
    "TxDefaultProfile": "default",
    "TxProfile": "transaction",
}
_RECURRENCE_S = {"Daily": 86400, "Weekly": 7 * 86400}


class Limit(NamedTuple):
    value: float
    unit: str
    """`A` is per phase, and `W` is the total."""
    phases: int = 3


def _time_s(stamp: str | None) -> float | None:
    return datetime.fromisoformat(stamp).timestamp() if stamp else None


@dataclass(frozen=True)
class Profile:
    id: int
    connector: int
    purpose: Purpose
    kind: str
    level: int
    transaction_id: str | None
    valid_from_s: float
    valid_to_s: float
    start_s: float | None
    duration_s: float
    recurrence_s: int | None
    periods: tuple[tuple[int, Limit], ...]

    @classmethod
    def parse(cls, call: dict[str, Any]) -> Self:
        """From a SetChargingProfile request of either version."""
        if "evseId" in call:
            connector, body = call["evseId"], call["chargingProfile"]
            number, schedule = body["id"], body["chargingSchedule"][0]
        else:
            connector, body = call["connectorId"], call["csChargingProfiles"]
            number, schedule = body["chargingProfileId"], body["chargingSchedule"]
        unit = schedule["chargingRateUnit"]
        return cls(
            id=number,
            connector=connector,
            purpose=_PURPOSES[body["chargingProfilePurpose"]],
            kind=body["chargingProfileKind"],
            level=body["stackLevel"],
            transaction_id=str(body["transactionId"]) if "transactionId" in body else None,
            valid_from_s=_time_s(body.get("validFrom")) or -math.inf,
            valid_to_s=_time_s(body.get("validTo")) or math.inf,
            start_s=_time_s(schedule.get("startSchedule")),
            duration_s=schedule.get("duration", math.inf),
            recurrence_s=_RECURRENCE_S.get(body.get("recurrencyKind")),
            periods=tuple(
                (each["startPeriod"], Limit(each["limit"], unit, each.get("numberPhases", 3)))
                for each in schedule["chargingSchedulePeriod"]
            ),
        )

    @property
    def unit(self) -> str:
        return self.periods[0][1].unit

    def breach(self, version: str) -> str | None:
        """The rule that it breaks, among those that the JSON schemas cannot state."""
        starts_s = [start_s for start_s, _ in self.periods]
        values = [limit.value for _, limit in self.periods]
        is_transaction = self.purpose == "transaction"
        rules = {
            "the first period starts at 0": starts_s[:1] == [0],
            "periods ascend": all(a < b for a, b in pairwise(starts_s)),
            "a limit is not negative": all(value >= 0 for value in values),
            "a limit has at most one decimal": all(round(value, 1) == value for value in values),
            "a maximum is for connector 0": self.purpose != "max" or not self.connector,
            "a TxProfile is not for connector 0": not is_transaction or self.connector > 0,
            "a TxProfile, and no other, names a transaction": (
                is_transaction == (self.transaction_id is not None)
            ),
            "a Recurring profile has a recurrence": self.kind != "Recurring" or self.recurrence_s,
        }
        if version == "2.0.1":
            rules |= {
                "all but Relative have a start": (self.kind == "Relative") == (not self.start_s),
                "a maximum is not Relative": (self.purpose, self.kind) != ("max", "Relative"),
                "external constraints are not the CSMS's to set": self.purpose != "external",
            }
        return next((rule for rule, is_kept in rules.items() if not is_kept), None)

    def limit(self, now_s: float, began_s: float) -> Limit | None:
        """What it allows now, in a transaction that began at `began_s`."""
        into_s = now_s - self._origin_s(now_s, began_s)
        if self.valid_from_s <= now_s < self.valid_to_s and 0 <= into_s < self.duration_s:
            return [limit for start_s, limit in self.periods if start_s <= into_s][-1]
        return None

    def next_change_s(self, now_s: float, began_s: float) -> float:
        origin_s = self._origin_s(now_s, began_s)
        offsets_s = [*(each for each, _ in self.periods), self.duration_s, self.recurrence_s or 0]
        times_s = [self.valid_from_s, self.valid_to_s, *(origin_s + each for each in offsets_s)]
        return min((each for each in times_s if each > now_s), default=math.inf)

    def _origin_s(self, now_s: float, began_s: float) -> float:
        if self.kind == "Relative" or self.start_s is None:
            return began_s
        if self.kind == "Recurring" and self.recurrence_s and now_s > self.start_s:
            return now_s - (now_s - self.start_s) % self.recurrence_s
        return self.start_s


class Store:
    def __init__(self, version: str) -> None:
        self._is_16 = version == "1.6"
        self.profiles: list[Profile] = []

    def install(self, new: Profile) -> bool:
        """False if it clashes with another, which 1.6 would replace and 2.0.1 keeps."""

        def clashes(old: Profile) -> bool:
            is_wide = not self._is_16 and 0 in (old.connector, new.connector)
            overlaps = is_wide or old.connector == new.connector
            return overlaps and (old.purpose, old.level) == (new.purpose, new.level)

        others = [each for each in self.profiles if each.id != new.id]
        if not self._is_16 and any(map(clashes, others)):
            return False
        self.profiles = [*(each for each in others if not clashes(each)), new]
        return True

    def clear(
        self,
        number: int | None = None,
        connector: int | None = None,
        purpose: str | None = None,
        level: int | None = None,
    ) -> bool:
        """Removes the profiles that match all that is given. False if there was none."""
        before = len(self.profiles)
        self.profiles = [
            each
            for each in self.profiles
            if number not in (None, each.id)
            or connector not in (None, each.connector)
            or (purpose and _PURPOSES[purpose] != each.purpose)
            or level not in (None, each.level)
        ]
        return len(self.profiles) < before

    def limit(self, purpose: Purpose, connector: int, now_s: float, began_s: float) -> Limit | None:
        """That of the highest stack level that is in force."""
        stack = sorted(self.stack(purpose, connector), key=lambda each: -each.level)
        return next(filter(None, (each.limit(now_s, began_s) for each in stack)), None)

    def stack(self, purpose: Purpose, connector: int) -> list[Profile]:
        alike = [each for each in self.profiles if each.purpose == purpose]
        own = [each for each in alike if each.connector == connector]
        # In 1.6, a connector's own default replaces the charger's.
        if own and self._is_16:
            return own
        return own + [each for each in alike if each.connector == 0]

    def next_change_s(self, now_s: float, began_s: float) -> float:
        return min((each.next_change_s(now_s, began_s) for each in self.profiles), default=math.inf)
