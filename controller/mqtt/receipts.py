"""What the broker has yet to confirm, and what it will not take."""

import math
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

_SMALL_BYTES = 1024
"""No broker is suspected of hanging up on a packet of this size."""
_SUSPICION_S = 3600.0


class Expected(NamedTuple):
    qos: int
    size_bytes: int
    settle: Callable[[str | None], None]
    """Takes the broker's reason for refusing the message, or None."""


class Receipts:
    """Pairs published messages with their receipts, which may come before `publish` returns."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._expected: dict[int, Expected] = {}
        self._early: dict[int, str | None] = {}

    def expect(self, mid: int, entry: Expected) -> None:
        with self._changed:
            if mid not in self._early:
                self._expected[mid] = entry
                return
            refusal = self._early.pop(mid)
        entry.settle(refusal)

    def arrived(self, mid: int, refusal: str | None) -> None:
        with self._changed:
            if mid not in self._expected:
                self._early[mid] = refusal
                return
            entry = self._expected.pop(mid)
            self._changed.notify_all()
        entry.settle(refusal)

    @property
    def largest_bytes(self) -> int:
        with self._changed:
            return max((each.size_bytes for each in self._expected.values()), default=0)

    def forget(self, up_to_qos: int) -> None:
        with self._changed:
            self._expected = {
                mid: each for mid, each in self._expected.items() if each.qos > up_to_qos
            }

    def wait(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._expected, timeout_s)


class PacketLimit:
    """A broker hangs up on a packet that is too large, and only MQTT 5 lets it state the limit.

    So a size is also avoided for a while once two connections have ended with it under way.
    """

    def __init__(self) -> None:
        self.stated_bytes = math.inf
        self._suspect_bytes = math.inf
        self._avoided_until_s = -math.inf

    def allows(self, size_bytes: int) -> bool:
        avoided = size_bytes >= self._suspect_bytes and time.monotonic() < self._avoided_until_s
        return size_bytes <= self.stated_bytes and not avoided

    def took(self, size_bytes: int) -> None:
        if size_bytes >= self._suspect_bytes:
            self._suspect_bytes = math.inf

    def hung_up(self, under_way_bytes: int) -> None:
        if under_way_bytes >= self._suspect_bytes:
            self._avoided_until_s = time.monotonic() + _SUSPICION_S
        elif under_way_bytes > _SMALL_BYTES:
            # The next message of its kind will differ a little in size.
            self._suspect_bytes = max(0.75 * under_way_bytes, _SMALL_BYTES)
