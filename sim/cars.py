"""A simulated car: what it draws of what it is offered, and what it tells the controller."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from controller.site.circuits import Outlet
from controller.site.messages import Event, PowerWindow, Setpoint, as_time
from controller.site.messages.evse import EvseState
from controller.site.records import Stay
from controller.site.sections.vehicles import VehicleType
from controller.site.settings import Settings
from sim.meters import Sample

Inputs = Literal["true", "stated"]
Trouble = Literal["ignores_setpoints", "faulted", "asleep"]

QUARTER_S = 900
TAPER_H = 0.5
"""A tapering car slows over the energy that would take this long at its full rate."""
TAPER_STEPS = (0.25, 0.5, 0.75)
CURVE_STEP_PERCENT = 0.5
"""A car follows its charging curve in steps of this much charge."""
READY_SHARE = 0.99
"""A car with this share of its need is not short."""
FAULT = "GroundFailure"
BOOKED_EVSE = "booked"
"""Where bookings are sent, since a timetable does not know which charger a vehicle will take."""


@dataclass(frozen=True)
class Manner:
    """How a car departs from the ideal one, which draws its setpoint at once until it is full."""

    tapers: bool = False
    uptake: float = 1.0
    """The share of an offer that it draws."""
    lag_s: float = 0.0
    whole_percent: bool = False
    """It gives its charge in whole percent."""
    min_a: float = 0.0
    """It takes nothing of a lower offer."""


@dataclass(frozen=True)
class Pack:
    """A battery whose charge is known. Its energies are those inside it, after losses."""

    capacity_kwh: float
    arrival_kwh: float
    target_kwh: float = 0.0
    efficiency: float = 1.0
    curve: tuple[tuple[float, float], ...] = ()

    @classmethod
    def of(cls, stay: Stay, settings: Settings) -> "Pack | None":
        """From the stay, and where that is silent from the vehicle's type."""
        type_id = next((each.type for each in settings.fleet if each.id == stay.vehicle_id), None)
        types = (each for each in settings.vehicle_types if each.id == type_id)
        kind = next(types, VehicleType(id="unlisted"))
        if store := stay.storage:
            return cls(store.capacity_kwh, store.stored_kwh, 0.0, store.efficiency, kind.curve)
        capacity_kwh = stay.capacity_kwh or kind.capacity_kwh
        if stay.soc_percent is None or not capacity_kwh:
            return None
        return cls(
            capacity_kwh,
            capacity_kwh * stay.soc_percent / 100,
            capacity_kwh * (stay.target_soc_percent or kind.target_soc_percent or 0.0) / 100,
            kind.efficiency or settings.vehicles.efficiency,
            kind.curve,
        )

    def step(self, stored_kwh: float) -> tuple[float, float]:
        """The most power on this step of the curve, and the metered energy to the step's end."""
        step_kwh = self.capacity_kwh * CURVE_STEP_PERCENT / 100
        step = (stored_kwh + 1e-6) // step_kwh
        percents, powers_kw = zip(*self.curve, strict=True)
        most_kw = np.interp((step + 0.5) * CURVE_STEP_PERCENT, percents, powers_kw)
        return float(most_kw), ((step + 1) * step_kwh - stored_kwh) / self.efficiency


@dataclass
class Car:
    stay: Stay
    """Its `evse_id` and `max_kw` are known."""
    outlet: Outlet
    manner: Manner = Manner()
    pack: Pack | None = None
    trouble: Trouble | None = None
    offered_kw: float = 0.0
    draw_kw: float = 0.0
    energy_kwh: float = 0.0
    """Net, at the meter."""
    lost_kwh: float = 0.0
    counted_s: float = 0.0
    ready_s: float | None = None
    pauses: int = 0
    quarters_kwh: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))

    @property
    def evse_id(self) -> str:
        return self.stay.evse_id or ""

    @property
    def state(self) -> EvseState:
        if self.draw_kw:
            return "charging"
        return "suspended_ev" if self.offered_kw else "suspended_evse"

    @property
    def rated_kw(self) -> float:
        return min(self.stay.max_kw or 0.0, self.outlet.max_kw)

    @property
    def stored_kwh(self) -> float:
        return (self.pack.arrival_kwh if self.pack else 0.0) + self.energy_kwh - self.lost_kwh

    @property
    def soc_percent(self) -> float | None:
        """Its charge, as it reports it."""
        if not (self.pack and self.pack.capacity_kwh):
            return None
        percent = min(max(100 * self.stored_kwh / self.pack.capacity_kwh, 0.0), 100.0)
        return round(percent, 0 if self.manner.whole_percent else 4)

    @property
    def could_take_more(self) -> bool:
        return self.offered_kw < 0 or self.offered_kw < 0.95 * self._acceptance()[0]

    def booking(self, inputs: Inputs) -> Event:
        """What the timetable says: nothing of its true arrival, charge or charger."""
        stay = self.stay
        stated_s = stay.stated_departure_s if inputs == "stated" else None
        return Event(
            evse_id=BOOKED_EVSE,
            type="booking",
            session_id=stay.session_id,
            vehicle_id=stay.vehicle_id,
            arrival=as_time(stay.booked_arrival_s or 0),
            departure=as_time(stated_s or stay.departure_s),
            energy_kwh=stay.stated_energy_kwh if stay.booked_soc_percent is None else None,
            soc_percent=stay.booked_soc_percent,
            target_soc_percent=stay.target_soc_percent,
            capacity_kwh=stay.capacity_kwh,
            max_kw=stay.max_kw,
            priority=stay.priority or None,
        )

    def plug_in(self, inputs: Inputs) -> Event:
        stay, storage = self.stay, self.stay.storage
        departure_s = stay.departure_s if inputs == "true" else stay.stated_departure_s
        energy_kwh = stay.energy_kwh if inputs == "true" else stay.stated_energy_kwh
        if stay.storage and stay.storage.stationary:
            departure_s = energy_kwh = None
        limits = (
            PowerWindow(start=as_time(each.start_s), end=as_time(each.end_s), max_kw=each.max_kw)
            for each in stay.power_limits
        )
        return Event(
            evse_id=self.evse_id,
            type="plug_in",
            session_id=stay.session_id,
            departure=None if departure_s is None else as_time(departure_s),
            energy_kwh=energy_kwh,
            max_energy_kwh=stay.max_energy_kwh,
            max_kw=stay.max_kw,
            vehicle_id=stay.vehicle_id,
            priority=stay.priority or None,
            power_limits=tuple(limits) or None,
            soc_percent=stay.soc_percent if self.pack is None else self.soc_percent,
            target_soc_percent=stay.target_soc_percent,
            capacity_kwh=storage.capacity_kwh if storage else stay.capacity_kwh,
            discharge_kw=storage and storage.discharge_kw,
            stored_kwh=storage and storage.stored_kwh,
            min_stored_kwh=storage and storage.min_stored_kwh,
            efficiency=storage and storage.efficiency,
            wear_per_kwh=(storage and storage.wear_per_kwh) or None,
            stationary=(storage and storage.stationary) or None,
        )

    def plug_out(self) -> Event:
        return Event(evse_id=self.evse_id, type="plug_out", session_id=self.stay.session_id)

    def sample(self, now_s: float, currents: bool) -> Sample:
        """What a perfect meter would show."""
        self.count(now_s)
        currents_a, outlet = None, self.outlet
        if currents and outlet.kw_per_a:
            currents_a = tuple(
                self.draw_kw / outlet.kw_per_a * (n < outlet.phases) for n in range(3)
            )
        return Sample(self.draw_kw, currents_a, self.energy_kwh, self.soc_percent)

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
            if self.pack:
                kept = self.pack.efficiency if energy_kwh > 0 else 1 / self.pack.efficiency
                self.lost_kwh += energy_kwh * (1 - kept)
            if self.energy_kwh >= READY_SHARE * self.stay.energy_kwh:
                self.ready_s = self.ready_s or until_s
            self.counted_s = until_s
        self.counted_s = now_s

    def settle(self, now_s: float) -> float:
        """Set the draw for the present offer and charge. Returns when it next changes by itself."""
        self.count(now_s)
        storage, offered_kw = self.stay.storage, self._heeded_kw
        if offered_kw < 0 and storage:
            left_kwh = (self.stored_kwh - storage.min_stored_kwh) * storage.efficiency
            self.draw_kw = max(offered_kw, -storage.discharge_kw) * (left_kwh > 1e-6)
            return now_s + left_kwh * 3600 / -self.draw_kw if self.draw_kw else math.inf
        most_kw, until_kwh = self._acceptance()
        change_s = math.inf
        for limit in self.stay.power_limits:
            if limit.start_s <= now_s < limit.end_s:
                most_kw = min(most_kw, limit.max_kw)
            change_s = min([change_s, *(t for t in (limit.start_s, limit.end_s) if t > now_s)])
        self.draw_kw = min(max(offered_kw, 0) * self.manner.uptake, most_kw)
        return min(change_s, now_s + until_kwh * 3600 / self.draw_kw if self.draw_kw else math.inf)

    @property
    def _heeded_kw(self) -> float:
        """The offer that it acts on."""
        if self.trouble:
            return self.rated_kw if self.trouble == "ignores_setpoints" else 0.0
        least_kw = self.manner.min_a * (self.outlet.kw_per_a or 0.0)
        return 0.0 if 0 < self.offered_kw < least_kw - 1e-6 else self.offered_kw

    @property
    def _full_kwh(self) -> float:
        """What its meter will show when it stops by itself."""
        stay, pack = self.stay, self.pack
        if pack and stay.storage:
            return self.energy_kwh + (pack.capacity_kwh - self.stored_kwh) / pack.efficiency
        to_target_kwh = (pack.target_kwh - pack.arrival_kwh) / pack.efficiency if pack else 0.0
        return max(stay.energy_kwh, stay.max_energy_kwh or 0.0, to_target_kwh)

    def _acceptance(self) -> tuple[float, float]:
        """The most power that the battery takes now, and for how much more energy."""
        left_kwh = self._full_kwh - self.energy_kwh
        if left_kwh < 1e-5:
            return 0.0, 0.0
        if self.pack and self.pack.curve:
            most_kw, step_kwh = self.pack.step(self.stored_kwh)
            return min(most_kw, self.rated_kw), min(step_kwh, left_kwh)
        if not self.manner.tapers:
            return self.rated_kw, left_kwh
        band_kwh = TAPER_H * self.rated_kw / len(TAPER_STEPS)
        band = min(int((left_kwh - 1e-5) / band_kwh), len(TAPER_STEPS))
        return (*TAPER_STEPS, 1.0)[band] * self.rated_kw, left_kwh - band * band_kwh
