"""A simulated site as it truly is: its cars, building, meters and mishaps."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from controller.flex import Array
from controller.site.circuits import Wiring
from controller.site.records import Stay
from controller.site.series import Series
from controller.site.settings import Settings
from sim.cars import QUARTER_S, Car, Inputs, Manner, Pack, Trouble
from sim.meters import Liar, Metering


@dataclass(frozen=True)
class Mishap:
    """A trouble of one EVSE, or of whichever car is on it."""

    evse_id: str
    trouble: Trouble
    start_s: float = -math.inf
    end_s: float = math.inf


@dataclass(frozen=True)
class World:
    """All that is true of a simulated site. Policies never see it."""

    settings: Settings
    stays: Sequence[Stay]
    """In order of arrival."""
    start_s: float
    end_s: float
    """Whole quarter-hours that hold all the stays."""
    other_kw: Series | None = None
    inputs: Inputs = "true"
    real_cars: bool = False
    lag: bool = True
    meter_s: float | None = None
    """How soon a meter shows that a car has slowed down by itself. Unset: at the next window."""
    timetable: bool = True
    """Stays with a `booked_arrival_s` are announced a day before it."""
    other_step_s: float = QUARTER_S
    """How often the building's load changes."""
    grid_meter: Metering = field(default_factory=Metering)
    charger_meters: Metering = field(default_factory=Metering)
    statuses: bool = False
    """All chargers tell their state and confirm setpoints. Else one does from its first fault."""
    liars: Sequence[Liar] = ()
    mishaps: Sequence[Mishap] = ()
    manners: Mapping[str, Manner] = field(default_factory=dict)
    """By session id, in place of the manner that the car would have."""

    @property
    def edges_s(self) -> Array:
        return np.arange(self.start_s, self.end_s + 1, QUARTER_S, dtype=float)

    @property
    def other_quarters_kw(self) -> Array:
        if self.other_kw is None:
            return np.zeros(len(self.edges_s) - 1)
        return np.nan_to_num(self.other_kw.means(self.edges_s))

    def cars(self) -> list[Car]:
        """The same cars on the same EVSEs for every policy."""
        wiring, random = Wiring(self.settings), np.random.default_rng(0)
        busy_until_s: dict[str, float] = {}
        cars = []
        for number, stay in enumerate(self.stays):
            if stay.storage and stay.storage.stationary:
                stay = replace(stay, departure_s=self.end_s, energy_kwh=0.0)
            if stay.booked_arrival_s is not None and not stay.vehicle_id:
                # A plug-in finds its booking by the vehicle's id.
                stay = replace(stay, vehicle_id=stay.session_id)
            evse_id = _free_evse(stay, wiring, busy_until_s) or f"extra-{number}"
            busy_until_s[evse_id] = stay.departure_s
            outlet, manner = wiring.outlet(evse_id), Manner()
            if self.real_cars:
                longest_s = outlet.charger.response_s if outlet.charger and self.lag else 0.0
                uptake, lag_s = random.uniform(0.92, 1), longest_s * random.uniform(0.2, 0.9)
                manner = Manner(True, uptake, lag_s, whole_percent=True)
            manner, max_kw = self.manners.get(stay.session_id, manner), stay.max_kw
            if max_kw is None:
                max_kw = outlet.max_kw if outlet.charger else self.settings.vehicles.max_kw
            stay = replace(stay, evse_id=evse_id, max_kw=max_kw)
            cars.append(Car(stay, outlet, manner, Pack.of(stay, self.settings)))
        return cars


def _free_evse(stay: Stay, wiring: Wiring, busy_until_s: dict[str, float]) -> str | None:
    """The stay's own EVSE or, where it names a charger or nothing, a free listed connector."""
    choices = wiring.evse_ids
    if stay.evse_id in wiring.chargers:
        choices = [each for each in choices if each.rpartition(".")[0] == stay.evse_id]
    elif stay.evse_id:
        choices = [stay.evse_id]
    return next((each for each in choices if busy_until_s.get(each, 0) <= stay.arrival_s), None)
