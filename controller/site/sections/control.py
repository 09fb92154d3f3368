"""What the controller aims for, and what it offers."""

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
    """How far periods of that length go, in at most 672. Longer ones reach the last departure."""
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
    deliver_percent: float = Field(99.7, ge=50, le=100)
    """Where stays and needs are uncertain: the share of unmanaged charging's energy to deliver."""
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
