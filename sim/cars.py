"""A simulated car: what it draws of what it is offered, and what it tells the controller."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal

from controller.site.circuits import Outlet
from controller.site.messages import Event, PowerWindow, Reading, Setpoint, as_time
from controller.site.records import Stay

Inputs = Literal["true", "stated"]

QUARTER_S = 900
TAPER_H = 0.5
"""A tapering car slows over the energy that would take this long at its full rate."""
TAPER_STEPS = (0.25, 0.5, 0.75)


@dataclass(frozen=True)
class Manner:
    """How a car departs from the ideal one, which draws its setpoint at once until it is full."""

    tapers: bool = False
    uptake: float = 1.0
    """The share of an offer that it draws."""
    lag_s: float = 0.0


@dataclass
class Car:
    stay: Stay
    """Its `evse_id` and `max_kw` are known."""
    outlet: Outlet
    manner: Manner = Manner()
    offered_kw: float = 0.0
    draw_kw: float = 0.0
    energy_kwh: float = 0.0
    counted_s: float = 0.0
    pauses: int = 0
    quarters_kwh: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))

    @property
    def rated_kw(self) -> float:
        return min(self.stay.max_kw or 0.0, self.outlet.max_kw)

    def plug_in(self, inputs: Inputs) -> Event:
        stay, storage = self.stay, self.stay.storage
        departure_s = stay.departure_s if inputs == "true" else stay.stated_departure_s
        limits = (
            PowerWindow(start=as_time(each.start_s), end=as_time(each.end_s), max_kw=each.max_kw)
            for each in stay.power_limits
        )
        return Event(
            evse_id=stay.evse_id or "",
            type="plug_in",
            session_id=stay.session_id,
            departure=None if departure_s is None else as_time(departure_s),
            energy_kwh=stay.energy_kwh if inputs == "true" else stay.stated_energy_kwh,
            max_energy_kwh=stay.max_energy_kwh,
            max_kw=stay.max_kw,
            vehicle_id=stay.vehicle_id,
            priority=stay.priority or None,
            power_limits=tuple(limits) or None,
            discharge_kw=storage and storage.discharge_kw,
            capacity_kwh=storage and storage.capacity_kwh,
            stored_kwh=storage and storage.stored_kwh,
            min_stored_kwh=storage and storage.min_stored_kwh,
        )

    def plug_out(self) -> Event:
        evse_id = self.stay.evse_id or ""
        return Event(evse_id=evse_id, type="plug_out", session_id=self.stay.session_id)

    def reading(self, now_s: float) -> Reading:
        self.count(now_s)
        return Reading(
            evse_id=self.stay.evse_id or "",
            session_id=self.stay.session_id,
            power_kw=self.draw_kw,
            energy_kwh=self.energy_kwh,
        )

    def obey(self, setpoint: Setpoint) -> None:
        offered_kw = setpoint.power_kw
        if setpoint.current_a is not None and self.outlet.kw_per_a:
            offered_kw = setpoint.current_a * self.outlet.kw_per_a
        # Only a stop that the charging later resumes from is a pause.
        self.pauses += (
            self.offered_kw <= 0 < offered_kw and 0 < self.energy_kwh < self._full_kwh - 1e-3
        )
        self.offered_kw = offered_kw

    def count(self, now_s: float) -> None:
        """Book the energy drawn since the last call on its quarter-hours."""
        while self.draw_kw and self.counted_s < now_s:
            quarter = int(self.counted_s // QUARTER_S)
            until_s = min(now_s, (quarter + 1) * QUARTER_S)
            energy_kwh = self.draw_kw * (until_s - self.counted_s) / 3600
            self.quarters_kwh[quarter] += energy_kwh
            self.energy_kwh += energy_kwh
            self.counted_s = until_s
        self.counted_s = now_s

    def settle(self, now_s: float) -> float:
        """Set the draw for the present offer and charge. Returns when it next changes by itself."""
        self.count(now_s)
        storage = self.stay.storage
        if self.offered_kw < 0 and storage:
            left_kwh = storage.stored_kwh + self.energy_kwh - storage.min_stored_kwh
            self.draw_kw = max(self.offered_kw, -storage.discharge_kw) * (left_kwh > 1e-6)
            return now_s + left_kwh * 3600 / -self.draw_kw if self.draw_kw else math.inf
        most_kw, until_kwh = self._acceptance()
        change_s = math.inf
        for limit in self.stay.power_limits:
            if limit.start_s <= now_s < limit.end_s:
                most_kw = min(most_kw, limit.max_kw)
            change_s = min([change_s, *(t for t in (limit.start_s, limit.end_s) if t > now_s)])
        self.draw_kw = min(max(self.offered_kw, 0) * self.manner.uptake, most_kw)
        return min(change_s, now_s + until_kwh * 3600 / self.draw_kw if self.draw_kw else math.inf)

    @property
    def _full_kwh(self) -> float:
        if storage := self.stay.storage:
            return storage.capacity_kwh - storage.stored_kwh
        return max(self.stay.energy_kwh, self.stay.max_energy_kwh or 0.0)

    def _acceptance(self) -> tuple[float, float]:
        """The most power that the battery takes now, and for how much more energy."""
        left_kwh = self._full_kwh - self.energy_kwh
        if left_kwh < 1e-5:
            return 0.0, 0.0
        if not self.manner.tapers:
            return self.rated_kw, left_kwh
        band_kwh = TAPER_H * self.rated_kw / len(TAPER_STEPS)
        band = min(int((left_kwh - 1e-5) / band_kwh), len(TAPER_STEPS))
        return (*TAPER_STEPS, 1.0)[band] * self.rated_kw, left_kwh - band * band_kwh
