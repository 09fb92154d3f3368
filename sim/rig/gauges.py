"""The rig's meters. They look back in time, since a real clock cannot be stopped to sample."""

from collections import deque
from collections.abc import Sequence

from pydantic import Field

from controller.site.sections.base import Section
from sim.meters import Liar, Meter, Sample


class Metered(Section):
    """The keys of a scenario that describe an honest meter."""

    meter_s: float = Field(60.0, gt=0)
    meter_lag_s: float = Field(0.0, ge=0)
    meter_gain: float = Field(1.0, gt=0)


class Gauge:
    def __init__(self, source: str, liars: Sequence[Liar], flaws: Metered) -> None:
        self._meter, self._lag_s = Meter(source, liars, flaws.meter_gain), flaws.meter_lag_s
        self._past: deque[tuple[float, Sample]] = deque()

    def note(self, truth: Sample, now_s: float) -> None:
        """To be called at each change of power."""
        self._past.append((now_s, truth))
        while len(self._past) > 1 and self._past[1][0] <= now_s - self._lag_s:
            self._past.popleft()

    def read(self, truth: Sample, now_s: float) -> Sample:
        self.note(truth, now_s)
        since_s, old = self._past[0]
        if old.energy_kwh is not None:
            hours = max(now_s - self._lag_s - since_s, 0) / 3600
            old = old._replace(energy_kwh=old.energy_kwh + (old.power_kw or 0) * hours)
        return self._meter.show(old, now_s)
