"""What the site pays for."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from controller.site.sections.base import Section


class BillingSettings(Section):
    interval_minutes: Literal[5, 10, 15, 30, 60] = 15
    """The billed peak is the highest mean over clock intervals of this length."""
    start_day: int = Field(1, ge=1, le=28)
    """The day of the month on which a billing period starts."""
    demand_charge_per_kw: float | None = Field(None, ge=0)
    """The price of the billed peak, for the `cost` objective. Unset: the tariff's."""
    tariff: Path | None = None
    """A time-of-use tariff file. Prices sent over MQTT take precedence."""
