"""Holds the fallback against the charger's composite schedule, which shows what it would do."""

import math
import time

from controller.ocpp.caller import BACKDATE_S, Caller
from controller.ocpp.connector import Connector
from controller.ocpp.fields import Payload, number
from controller.ocpp.profiles import Style, periods_of

# A foreign profile may recur daily.
_AHEAD_S = 86400
# By the wall clock. Profiles can also come from the charger's own app.
_AGAIN_S, _AGAIN_IN_DOUBT_S = 3600.0, 300.0
# A charger may convert between amperes and watts at another voltage than ours.
_TOLERANCE = 1.06


class Audit:
    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._charger = caller.charger
        self._due_s: dict[int, float] = {}
        self._is_silent = False

    def due(self) -> Connector | None:
        memory, now_s = self._charger.memory, time.monotonic()
        for each in self._charger.connectors.values():
            is_time = now_s >= self._due_s.get(each.number, 0) and self._can_see(each)
            if memory.guarded & {0, each.number} and (is_time or each.number in memory.unchecked):
                return each
        return None

    async def check(self, connector: Connector, style: Style | None) -> None:
        """Where the charger gives no schedule, what was known of the connector stands."""
        charger, at, memory = self._charger, connector.number, self._charger.memory
        if style and self._can_see(connector):
            ours_s = connector.session.overruled_until_s if connector.session else 0
            ours_s -= charger.clock.now_s()
            from_s = ours_s + BACKDATE_S if ours_s > -BACKDATE_S else 0
            dialect = self._caller.dialect
            reply = await self._caller.ask(dialect.ask_composite(at, _AHEAD_S, style.unit))
            self._is_silent = reply is None
            self._judge(at, self._most_w(dialect.read_composite(reply or {}), style, from_s))
        if self._can_see(connector):
            wait_s = _AGAIN_IN_DOUBT_S if at in memory.outranked_w else _AGAIN_S
            self._due_s[at] = time.monotonic() + wait_s
        memory.unchecked.discard(at)
        charger.remember()

    def _can_see(self, connector: Connector) -> bool:
        charger, session = self._charger, connector.session
        is_hidden = connector.number in charger.memory.borrowed or (
            session is not None and session.hides_fallback
        )
        return charger.settings.quirks.composite_schedule and not (is_hidden or self._is_silent)

    def _most_w(self, schedule: Payload, style: Style, from_s: float) -> float | None:
        """The highest limit from `from_s` on, if the schedule reaches that far."""
        rating, periods = self._charger.rating, periods_of(schedule)
        ends_s = [*(start_s for start_s, _ in periods[1:]), number(schedule.get("duration"))]
        unit = schedule.get("chargingRateUnit") or style.unit
        powers_w = [
            # Some chargers write "no limit" as -1.
            rating.watts(limit, unit) if limit >= 0 else rating.max_w
            for (_, limit), end_s in zip(periods, ends_s, strict=False)
            if (end_s or math.inf) > from_s
        ]
        return min(max(powers_w), rating.max_w) if powers_w else None

    def _judge(self, at: int, most_w: float | None) -> None:
        charger, outranked_w = self._charger, self._charger.memory.outranked_w
        if most_w is None:
            return
        before_w = outranked_w.pop(at, None)
        if most_w > charger.rating.fallback.power_w * _TOLERANCE:
            outranked_w[at] = most_w
            if before_w != most_w:
                event = "its fallback is not in force, so its full rating is reserved"
                charger.log.warning(event, connector=at, reason=charger.doubt(at))
