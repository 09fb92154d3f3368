"""Stays and roster lines, as files and the site's history hold them. Times are Unix seconds."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Storage:
    """What a bidirectional vehicle or a stationary battery adds to a stay."""

    discharge_kw: float
    capacity_kwh: float
    stored_kwh: float
    """The charge on arrival."""
    min_stored_kwh: float = 0.0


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


@dataclass(frozen=True, slots=True)
class RosterLine:
    """When a vehicle leaves on a day of the week, and what it needs by then."""

    vehicle_id: str
    weekday: int | None
    """The day of the departure: Monday is 0, and None is every day."""
    departure_minute: int
    """Minutes after local midnight."""
    energy_kwh: float | None = None
    priority: int = 0
