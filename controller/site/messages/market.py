"""Offers, commitments and regulation."""

from datetime import timedelta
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


class Commitment(Message):
    """`commitment`: a buyer's profile for the fleet's mean power, on the offer's periods."""

    commitment_id: Id
    start: Time
    period_minutes: PeriodMinutes
    power_kw: tuple[SiteKw | None, ...] = Field(max_length=MAX_PERIODS)
    """Null leaves a period free. An empty list withdraws the commitment."""


class RegulationSignal(Message):
    """`regulation/signal`: the fleet's target is the baseline plus `level` times the band."""

    level: Annotated[Number, Field(ge=-1, le=1)]
    """Positive charges more."""
    band_kw: Annotated[Number, Field(ge=0, le=1e7)] | None = None
    """The band that was sold. Unset: all that the site reports."""
    valid_until: Time | None = None


class Battery(Message):
    """Bounds on each period's mean power, and on the energy from the start to its end."""

    min_kw: tuple[SiteKw, ...]
    max_kw: tuple[SiteKw, ...]
    min_kwh: tuple[float, ...]
    max_kwh: tuple[float, ...]


class Offer(Message):
    """`offer`, retained: the fleet can deliver any sum of one profile from each battery."""

    start: Time
    period_minutes: PeriodMinutes
    valid_until: Time
    batteries: tuple[Battery, ...] = Field(max_length=256)

    @model_validator(mode="after")
    def _same_periods(self) -> Self:
        lengths = {len(bound) for battery in self.batteries for _, bound in battery}
        if len(lengths) > 1 or not all(0 < length <= MAX_PERIODS for length in lengths):
            raise ValueError(f"every bound needs the same number of periods, 1 to {MAX_PERIODS}")
        return self

    def as_csv(self) -> str:
        """A row for each battery and period."""
        period = timedelta(minutes=self.period_minutes)
        rows = [
            (number, (self.start + index * period).isoformat(), self.period_minutes, *bounds)
            for number, battery in enumerate(self.batteries, 1)
            for index, bounds in enumerate(zip(*dict(battery).values(), strict=True))
        ]
        header = ("battery", "start", "period_minutes", *Battery.model_fields)
        return "".join(",".join(map(str, row)) + "\n" for row in (header, *rows))


class OfferCsv(Message):
    """`offer/csv`, retained: the offer as CSV. The payload is the text itself, not JSON."""

    text: str


class CommitmentAnswer(Message):
    """`commitment/answer`: whether a profile was accepted."""

    commitment_id: Id
    accepted: bool
    reason: str | None = None
    nearest: Commitment | None = None
    """The nearest profile in the offer, ready to be sent back."""


class CommitmentStatus(Message):
    """`commitment/status`, retained: the commitment in force, and whether it will be met."""

    state: Literal["none", "kept", "short"]
    commitment: Commitment | None = None
    planned_kw: tuple[SiteKw | None, ...] = ()
    """What will be delivered in each of its periods that is not over."""
    short_kwh: float = 0.0
    """The energy by which that misses it, too much and too little added up."""

    @model_validator(mode="after")
    def _same_periods(self) -> Self:
        if len(self.planned_kw) != len(self.commitment.power_kw if self.commitment else ()):
            raise ValueError("planned_kw needs a value for each period of the commitment")
        return self


class Band(Message):
    """`regulation`, retained: what the fleet can follow until the next window."""

    valid_until: Time
    baseline_kw: float
    band_kw: float
    """How far it can go to either side of the baseline."""
    min_kw: float
    max_kw: float
