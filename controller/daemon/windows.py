"""A tick at the start of every window, on the grid of the site's clock."""

import time
from collections.abc import Callable
from datetime import UTC

from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.interval import IntervalTrigger

from controller.clock import Clock
from controller.site.messages import as_time

_LATE_S = 0.002
"""Rounding must not put a tick just before its window."""
_CLOCK_STEP_S = 1.0


class Windows:
    def __init__(self, clock: Clock, window_s: float, on_tick: Callable[[], None]) -> None:
        self._clock, self._window_s, self._on_tick = clock, window_s, on_tick
        self._scheduler = BackgroundScheduler(timezone=UTC)
        self._offset_s = 0.0

    def start(self) -> None:
        self._scheduler.start()
        self._schedule()

    def close(self) -> None:
        self._scheduler.shutdown(wait=False)

    def resize(self, window_s: float) -> None:
        self._window_s = window_s
        self._schedule()

    def follow_clock(self) -> float:
        """By how many seconds the clock has stepped. The scheduler would sleep through that."""
        step_s = time.time() - time.monotonic() - self._offset_s
        if abs(step_s) < _CLOCK_STEP_S:
            return 0.0
        self._schedule()
        return step_s * self._clock.speed

    def _schedule(self) -> None:
        self._offset_s = time.time() - time.monotonic()
        next_s = (self._clock.now_s() // self._window_s + 1) * self._window_s
        trigger = IntervalTrigger(
            seconds=self._window_s / self._clock.speed,
            start_date=as_time(self._clock.wall_s(next_s) + _LATE_S),
            timezone=UTC,
        )
        self._scheduler.add_job(
            self._on_tick, trigger, id="window", replace_existing=True, misfire_grace_time=None
        )
