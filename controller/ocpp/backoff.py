"""Waiting longer after each failure, and waiting for news."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass

_FIRST_RETRY_S, _LAST_RETRY_S = 5.0, 600.0


@dataclass
class Backoff:
    failures: int = 0
    due_s: float = 0.0
    """By the monotonic clock."""

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self.due_s

    def fail(self) -> None:
        self.wait(min(_FIRST_RETRY_S * 3.0 ** min(self.failures, 10), _LAST_RETRY_S))
        self.failures += 1

    def wait(self, wait_s: float) -> None:
        self.due_s = time.monotonic() + wait_s


async def wait_for(event: asyncio.Event, timeout_s: float | None) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()
