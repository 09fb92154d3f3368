"""When to step: at once for safety, and otherwise without starving messages and plans.

All times are by `time.monotonic`. `plan_s` is how long the last plan took, while another is on
its way, and otherwise None.
"""

import math
import time

from controller.site.messages import Event, Limit, Message, RegulationSignal, Signal, UtilityOrders

FIRST_SETPOINT_S = 0.3
"""How long a new session waits for a plan, before it gets a provisional setpoint."""
_QUIET_S = 0.1
_LONGEST_SETTLE_S = 2.0
_SHORTEST_GAP_S = 0.02
_LONGEST_GAP_S = 0.5
_WAITING_PERIOD_S = 0.2
"""While new sessions wait, steps start at least this often."""


class Pace:
    def __init__(self) -> None:
        self._connected_s = self._heard_s = self._stepped_s = self._rested_s = 0.0
        self._waiting_since_s: float | None = None
        self._urgent = False

    def connected(self) -> None:
        self._connected_s = self._heard_s = time.monotonic()

    def heard(self, message: Message | None) -> None:
        self._heard_s = time.monotonic()
        self._urgent |= isinstance(message, Limit | Signal | RegulationSignal | UtilityOrders)
        if isinstance(message, Event) and message.type == "plug_in":
            self._waiting_since_s = self._waiting_since_s or self._heard_s

    def stepped(self, started_s: float) -> None:
        self._stepped_s, now_s = started_s, time.monotonic()
        self._rested_s = now_s + min(max(now_s - started_s, _SHORTEST_GAP_S), _LONGEST_GAP_S)
        self._waiting_since_s, self._urgent = None, False

    def settled_s(self, plan_s: float | None) -> float:
        """When the broker will have sent all that it kept for us, chargers' states above all."""
        quiet_s = self._heard_s + (_QUIET_S if plan_s is None else FIRST_SETPOINT_S)
        return min(quiet_s, self._connected_s + _LONGEST_SETTLE_S)

    def step_s(self, plan_s: float | None) -> float:
        """The earliest time for the next step."""
        if self._urgent:
            return -math.inf
        if self._waiting_since_s is None:
            return self._rested_s
        if plan_s is not None and plan_s < FIRST_SETPOINT_S:
            return self._waiting_since_s + FIRST_SETPOINT_S
        return min(self._rested_s, self._stepped_s + _WAITING_PERIOD_S)
