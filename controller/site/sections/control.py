"""What the controller aims for, and what it assumes of vehicles and the bill."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from controller.site.sections.base import Section


class ControlSettings(Section):
    objective: Literal["peak", "follow", "cost"] = "peak"
    """What to do while no signal is in force: least billed peak, even pace, or least bill."""
    window_s: float = Field(300.0, ge=1, le=3600)
    """The time between refits."""
    batteries: Literal["auto"] | Annotated[int, Field(ge=1, le=256)] = "auto"
    """The most batteries in the model (K)."""
    fit: Literal["fast", "joint", "clusterwise"] = "fast"
    """The fast fit, or one of the paper's programs with the fast fit standing in."""
    period_minutes: int = Field(15, ge=1, le=60)
    """The length of the plan's periods. It must divide an hour."""
    horizon_h: float = Field(24.0, ge=1, le=168)
    """How far ahead to plan, in at most 672 periods."""
    solve_limit_s: float = Field(20.0, gt=0)
    """After this long on one plan, the safe allocation takes over."""
    paper_fit_limit_s: float = Field(60.0, gt=0)
    """The time allowed for a joint or cluster-wise fit."""
    setpoint_valid_s: float = Field(900.0, ge=2)
    """How long a setpoint lasts. It is renewed while at least a third of that is left."""
    signal_valid_s: float = Field(300.0, gt=0)
    """How long a live signal without `valid_until` lasts."""
    min_on_s: float = Field(900.0, ge=0)
    """An AC charger that was started stays on this long, unless a limit forbids it."""
    min_off_s: float = Field(300.0, ge=0)
    """An AC charger that was paused stays off this long, unless its vehicle would be late."""
    reserve_fallback: bool = True
    """Keep room for every connector's fallback at all times, so that no outage can overload."""

    @field_validator("batteries", mode="before")
    @classmethod
    def _auto_or_count(cls, value: object) -> object:
        if value != "auto" and not (str(value).isdecimal() and 1 <= int(str(value)) <= 256):
            raise ValueError('must be "auto" or a whole number from 1 to 256')
        return value

    @model_validator(mode="after")
    def _grid_fits(self) -> Self:
        if 60 % self.period_minutes:
            raise ValueError("period_minutes must divide an hour")
        if self.horizon_h * 60 / self.period_minutes > 672:
            raise ValueError("more than 672 periods: lower horizon_h or raise period_minutes")
        return self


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


class OfferSettings(Section):
    enabled: bool = True
    """Publish offers and the regulation band, and take commitments."""
    batteries: int = Field(8, ge=1, le=256)
    """The most batteries in an offer (K). Use 1 for a market that wants one storage resource."""
    period_minutes: int | None = Field(None, ge=1, le=60)
    """The market's period: a multiple of `control.period_minutes`, which is the default."""
    lead_s: float = Field(60.0, ge=30, le=3600)
    """An offer starts with the first period that is at least this far ahead."""
    margin_s: float = Field(1800.0, ge=0)
    """Offer no vehicle in this last part of its stay, in case it leaves early."""
    confidence: float = Field(0.9, ge=0, le=1)
    """Offer only the stay and energy that this share of similar past sessions reached."""


class BillingSettings(Section):
    interval_minutes: Literal[5, 10, 15, 30, 60] = 15
    """The billed peak is the highest mean over clock intervals of this length."""
    start_day: int = Field(1, ge=1, le=28)
    """The day of the month on which a billing period starts."""
    demand_charge_per_kw: float | None = Field(None, ge=0)
    """The price of the billed peak, for the `cost` objective. Unset: the tariff's."""
    tariff: Path | None = None
    """A time-of-use tariff file. Prices sent over MQTT take precedence."""
