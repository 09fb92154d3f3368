"""The time as processes see it: the wall clock, or a faster one for demos and test rigs."""

import time
from dataclasses import dataclass
from typing import Self

from controller.site.settings import ClockSettings


@dataclass(frozen=True)
class Clock:
    """Reads `start_s` at the wall time `origin_s`, and runs `speed` times as fast as the wall."""

    speed: float = 1.0
    origin_s: float = 0.0
    start_s: float = 0.0

    @classmethod
    def from_settings(cls, settings: ClockSettings) -> Self:
        if settings.origin is None:
            return cls()
        start = settings.start or settings.origin
        return cls(settings.speed, settings.origin.timestamp(), start.timestamp())

    def now_s(self) -> float:
        return self.start_s + (time.time() - self.origin_s) * self.speed

    def wall_s(self, time_s: float) -> float:
        """The wall time at which this clock reads `time_s`."""
        return self.origin_s + (time_s - self.start_s) / self.speed
