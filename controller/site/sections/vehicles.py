"""What the controller knows and assumes of vehicles."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from controller.site.sections.base import Section


class VehicleSettings(Section):
    stay_h: float = Field(8.0, gt=0, le=720)
    """The stay to assume when neither the event, the roster nor history gives a departure."""
    energy_kwh: float = Field(30.0, gt=0, le=10_000)
    """The need to assume when neither the event, the roster nor history gives one."""
    max_kw: float = Field(11.0, gt=0, le=10_000)
    """The rating to assume for an EVSE that is not listed and states none."""
    efficiency: float = Field(1.0, ge=0.5, le=1)
    """The share of metered energy that reaches the battery. Stated needs are divided by it."""
    margin_s: float = Field(300.0, ge=0)
    """Aim to finish this long before departure."""
    learn: bool = True
    """Learn departures, needs, arrivals and load from the site's history."""
    top_up: bool | None = None
    """Let a metered vehicle charge past its stated need. Unset: if history shows that many do."""
    roster: Path | None = None
    """A file of vehicles' departures and needs by weekday."""
    never_pause: tuple[str, ...] = ()
    """The ids of vehicles that may not wake from a pause."""
    min_a: dict[str, Annotated[float, Field(ge=0, le=1000)]] = Field(default={})
    """The least current of vehicles that need more than their charger's, by vehicle id."""
