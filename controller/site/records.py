"""Stays and roster lines, as files and the site's history hold them. Times are Unix seconds."""

from dataclasses import dataclass
from datetime import date


@dataclass(frozen=True, slots=True)
class Storage:
    """What a bidirectional vehicle or a stationary battery adds to a stay."""

    discharge_kw: float
    capacity_kwh: float
    stored_kwh: float
    """The charge on arrival."""
    min_stored_kwh: float = 0.0
    efficiency: float = 1.0
    """The share of energy that passes into the battery, and out of it."""
    wear_per_kwh: float = 0.0
    """What each kWh fed back costs in wear."""
    stationary: bool = False
    """It never leaves, so its stay's departure and energy mean nothing."""


@dataclass(frozen=True, slots=True)
class PowerLimit:
    """A lower charging power for part of a stay."""

    start_s: float
    end_s: float
    max_kw: float


@dataclass(frozen=True, slots=True)
class Stay:
    """One vehicle at one charger, from plug-in to plug-out."""

    session_id: str
    arrival_s: float
    departure_s: float
    energy_kwh: float
    """Net energy to deliver by departure."""
    max_kw: float | None = None
    evse_id: str | None = None
    vehicle_id: str | None = None
    stated_departure_s: float | None = None
    stated_energy_kwh: float | None = None
    priority: int = 0
    """Higher is served first under overload."""
    max_energy_kwh: float | None = None
    """With it, any amount from `energy_kwh` up to this one will do."""
    storage: Storage | None = None
    power_limits: tuple[PowerLimit, ...] = ()
    soc_percent: float | None = None
    """The charge on arrival."""
    target_soc_percent: float | None = None
    capacity_kwh: float | None = None
    booked_arrival_s: float | None = None
    """When the timetable said that it would come."""
    booked_soc_percent: float | None = None
    needed_kwh: float | None = None
    """In the site's history, where `energy_kwh` is what it got: what it should have had."""
    short_cause: str | None = None
    """In the site's history: why it left short. None if it did not, or if that is not known."""
    energy_cost: float | None = None
    """In the site's history: what its energy cost. None if no price was known."""


@dataclass(frozen=True, slots=True)
class RosterLine:
    """When a vehicle leaves on a day, and what it needs by then.

    A vehicle's lines with a date replace its other lines on that date.
    """

    vehicle_id: str
    weekday: int | None
    """The day of the departure: Monday is 0, and None is every day."""
    departure_minute: int
    """Minutes after local midnight."""
    energy_kwh: float | None = None
    priority: int = 0
    day: date | None = None
    """The date of the departure, for a line that holds only once."""
    arrival_minute: int | None = None
    """The time of day at which the vehicle is due: the last such time before the departure."""
    target_soc_percent: float | None = None
    cancelled: bool = False
    """With `day`: the vehicle does not go out that day."""
