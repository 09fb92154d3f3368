"""What is said to and by the site as a whole."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from controller.site.messages.base import (
    MAX_PERIODS,
    Id,
    Message,
    Number,
    PeriodMinutes,
    SiteKw,
    Time,
)


class GridReading(Message):
    """`meter`: the grid connection, charging included. Export is negative."""

    power_kw: SiteKw
    currents_a: tuple[SiteKw, SiteKw, SiteKw] | None = None
    """On L1, L2 and L3."""
    time: Time | None = None


class Limit(Message):
    """`limit`: a cap at the grid connection, beneath the configured one."""

    power_kw: Annotated[Number, Field(ge=0, le=1e7)] | None
    """Null lifts the limit with the same `start` and `end`."""
    start: Time | None = None
    end: Time | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.start and self.end and self.end <= self.start:
            raise ValueError("end must be after start")
        return self


class Signal(Message):
    """`signal`: a target for the fleet's power, live or as a profile."""

    power_kw: SiteKw | Annotated[tuple[SiteKw, ...], Field(max_length=MAX_PERIODS)]
    """A number is a live target. A list is a profile, and an empty one withdraws the last."""
    valid_until: Time | None = None
    start: Time | None = None
    period_minutes: PeriodMinutes | None = None

    @model_validator(mode="after")
    def _profile_is_placed(self) -> Self:
        is_profile = isinstance(self.power_kw, tuple) and self.power_kw
        if is_profile and not (self.start and self.period_minutes):
            raise ValueError("a profile needs start and period_minutes")
        return self


class Prices(Message):
    """`prices`: they replace earlier ones for the periods they cover."""

    start: Time
    period_minutes: PeriodMinutes
    price_per_kwh: tuple[Annotated[Number, Field(ge=-1e6, le=1e6)], ...] = Field(
        min_length=1, max_length=MAX_PERIODS
    )


class Shortfall(Message):
    session_id: str
    evse: str
    short_kwh: float
    cause: str | None = None
    """One of a few fixed words, as on the page."""


class PlanSummary(Message):
    """`plan`, retained: the fleet's planned power."""

    start: Time
    period_minutes: float
    total_kw: tuple[float, ...]
    gap_bound_percent: float
    short: tuple[Shortfall, ...] = ()
    """The sessions that will not get all they need."""


class Status(Message):
    """`status`, retained, last will."""

    state: Literal["online", "offline"]


class Claim(Message):
    """`claim`: how daemons find out that they were given the same site."""

    instance: Id
    started: Time
    in_control: bool


class Refusal(Message):
    """`error`: a message that was not used, and why."""

    topic: str
    reason: str
