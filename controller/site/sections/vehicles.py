"""What the controller knows and assumes of vehicles."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from controller.site.sections.base import Section

Percent = Annotated[float, Field(ge=0, le=100)]
Label = Annotated[str, Field(min_length=1, max_length=256)]


def tag_key(tag: str) -> str:
    """Chargers differ in case and separators, and some put `VID:` before a MAC address."""
    return "".join(filter(str.isalnum, tag.casefold().removeprefix("vid:"))) or tag


class VehicleType(Section):
    id: Label
    """The type's name, which `[[fleet]]` refers to."""
    capacity_kwh: float | None = Field(None, gt=0, le=100_000)
    """The usable battery. Unset: what the vehicle says, or else learned from its sessions."""
    target_soc_percent: Percent | None = None
    """The charge that it needs at departure. Unset: `vehicles.target_soc_percent`."""
    efficiency: float | None = Field(None, ge=0.5, le=1)
    """The share of metered energy that reaches the battery. Unset: `vehicles.efficiency`."""
    curve: tuple[tuple[Percent, Annotated[float, Field(ge=0, le=10_000)]], ...] = ()
    """Pairs of a charge in percent and the most kW that it takes there. Empty: learned."""
    precondition_kw: float = Field(0.0, ge=0, le=10_000)
    """The power that it needs just before it leaves, to heat or cool."""
    precondition_minutes: float = Field(30.0, gt=0, le=1440)
    """For how long it needs that power."""

    @model_validator(mode="after")
    def _curve_ascends(self) -> Self:
        if any(low >= high for (low, _), (high, _) in pairwise(self.curve)):
            raise ValueError("the percentages of curve must rise")
        return self


class FleetVehicle(Section):
    id: Label
    """Its `vehicle_id`."""
    type: Label | None = None
    """The id of one of `[[vehicle_types]]`."""
    tags: tuple[Label, ...] = ()
    """The RFID tags and MAC addresses that mean this vehicle, with any case and separators."""


class VehicleSettings(Section):
    stay_h: float = Field(8.0, gt=0, le=720)
    """The stay to assume when neither the event, the roster nor history gives a departure."""
    energy_kwh: float = Field(30.0, gt=0, le=10_000)
    """The need to assume when neither the event, the roster nor history gives one."""
    max_kw: float = Field(11.0, gt=0, le=10_000)
    """The rating to assume for an EVSE that is not listed and states none."""
    efficiency: float = Field(1.0, ge=0.5, le=1)
    """The share of metered energy that reaches the battery. Stated needs are divided by it."""
    wear_per_kwh: float = Field(0.0, ge=0)
    """What each kWh that a battery feeds back costs in wear, unless its event says."""
    target_soc_percent: Percent = 100.0
    """The charge to aim for when neither the event, the roster nor the vehicle's type gives one."""
    margin_s: float = Field(300.0, ge=0)
    """Aim to finish this long before departure."""
    learn: bool = True
    """Learn departures, needs, arrivals and load from the site's history."""
    top_up: bool | None = None
    """Let a metered vehicle charge past its stated need. Unset: if history shows that many do."""
    roster: Path | None = None
    """A file of vehicles' departures and needs by weekday."""
    fleet: Path | None = None
    """A table of vehicles, which adds to `[[fleet]]`."""
    overdue_s: float = Field(1800.0, ge=0)
    """A vehicle that is this late to plug in is listed as absent."""
    never_pause: tuple[str, ...] = ()
    """The ids of vehicles that may not wake from a pause."""
    min_a: dict[str, Annotated[float, Field(ge=0, le=1000)]] = Field(default={})
    """The least current of vehicles that need more than their charger's, by vehicle id."""
