"""Simulated meters, for the depot and the rig alike: honest ones' flaws, and lies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal, NamedTuple, Self

from pydantic import Field, ValidationError, model_validator

from controller.site.messages import GridReading, Reading, as_time
from controller.site.sections.base import Section

GRID = "grid"

Quantity = Literal["power", "currents", "energy", "charge"]
_FIELDS: dict[Quantity, str] = {
    "power": "power_kw",
    "currents": "currents_a",
    "energy": "energy_kwh",
    "charge": "soc_percent",
}


class Sample(NamedTuple):
    """One look at a meter. None is what it does not say."""

    power_kw: float | None = None
    currents_a: tuple[float, ...] | None = None
    energy_kwh: float | None = None
    """Since plug-in."""
    soc_percent: float | None = None
    time_s: float | None = None

    def reading(self, evse_id: str, session_id: str) -> Reading | None:
        """None where the daemon would refuse it for its form, as one that says nothing."""
        try:
            return Reading(
                evse_id=evse_id,
                session_id=session_id,
                power_kw=self.power_kw,
                currents_a=self.currents_a,
                energy_kwh=self.energy_kwh,
                soc_percent=self.soc_percent,
                time=self._time,
            )
        except ValidationError:
            return None

    def grid_reading(self) -> GridReading | None:
        try:
            return GridReading(power_kw=self.power_kw, currents_a=self.currents_a, time=self._time)
        except ValidationError:
            return None

    @property
    def _time(self) -> datetime | None:
        return None if self.time_s is None else as_time(self.time_s)


class Lie(Section):
    """What is wrong with a meter."""

    kind: Literal["frozen", "reversed", "scaled", "spiking", "silent"]
    of: tuple[Quantity, ...] = Field(("power", "currents", "energy"), min_length=1)
    old_time: bool = False
    """Frozen: it repeats its time too."""
    factor: float = 1000.0
    """Scaled: what it multiplies by."""
    to: float = 65535.0
    """Spiking: what it shows, in kW, A, kWh or percent."""
    every_s: float = Field(300.0, gt=0)
    """Spiking: the time between spikes, each of one sample."""

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        kinds = {"old_time": "frozen", "factor": "scaled", "to": "spiking", "every_s": "spiking"}
        for key, kind in kinds.items():
            if key in self.model_fields_set and kind != self.kind:
                raise ValueError(f'{key} is for kind = "{kind}"')
        return self


@dataclass(frozen=True)
class Liar:
    """Who tells a lie, and when."""

    source: str
    """An EVSE's id, or `grid`."""
    lie: Lie
    start_s: float = -math.inf
    end_s: float = math.inf


@dataclass(frozen=True)
class Metering:
    """How an honest meter reports."""

    period_s: float | None = None
    """Unset: at the start of each window. Else each meter keeps its own beat."""
    lag_s: float = 0.0
    """How old a sample is when it is sent. Its time does not show that."""
    gain: float = 1.0
    currents: bool = False
    stamped: bool = False


class Meter:
    """The grid's, or one session's. `liars` may grow while it runs."""

    def __init__(self, source: str, liars: Sequence[Liar], gain: float = 1.0) -> None:
        self._source, self._liars, self._gain = source, liars, gain
        self._frozen: dict[Liar, Sample] = {}
        self._spiked_s: dict[Liar, float] = {}

    def show(self, sample: Sample, now_s: float) -> Sample:
        if self._gain != 1:
            sample = _changed(sample, ("power", "currents", "energy"), self._gain)
        for liar in self._liars:
            if liar.source == self._source and liar.start_s <= now_s < liar.end_s:
                sample = self._told(liar, sample, now_s)
        return sample

    def _told(self, liar: Liar, sample: Sample, now_s: float) -> Sample:
        lie = liar.lie
        match lie.kind:
            case "frozen":
                old = self._frozen.setdefault(liar, sample._replace(time_s=now_s))
                names = [_FIELDS[each] for each in lie.of] + ["time_s"] * lie.old_time
                return sample._replace(**{name: getattr(old, name) for name in names})
            case "reversed":
                # A charge cannot be negative, so it counts from the other end.
                emptiness = _changed(sample, [each for each in lie.of if each == "charge"], -1, 100)
                return _changed(emptiness, [each for each in lie.of if each != "charge"], -1)
            case "scaled":
                return _changed(sample, lie.of, lie.factor)
            case "spiking":
                if now_s < self._spiked_s.get(liar, -math.inf) + lie.every_s:
                    return sample
                self._spiked_s[liar] = now_s
                return _changed(sample, lie.of, 0, lie.to)
            case "silent":
                return sample._replace(**{_FIELDS[each]: None for each in lie.of})


def _changed(sample: Sample, of: Sequence[Quantity], factor: float, add: float = 0.0) -> Sample:
    for name in (_FIELDS[each] for each in of):
        if (old := getattr(sample, name)) is not None:
            is_many = isinstance(old, tuple)
            new = tuple(each * factor + add for each in old) if is_many else old * factor + add
            sample = sample._replace(**{name: new})  # type: ignore[arg-type]
    return sample
