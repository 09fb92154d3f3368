"""Everything the controller hears and says. Each class is the payload of one MQTT topic."""

from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

MAX_PERIODS = 10_000


def _in_range(moment: datetime) -> datetime:
    if not 1970 <= moment.year < 2200:
        raise ValueError("must be between the years 1970 and 2200")
    return moment


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def as_time(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


Time = Annotated[AwareDatetime, AfterValidator(_in_range)]
Id = Annotated[str, Field(min_length=1, max_length=256)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
VehicleKw = Annotated[Number, Field(ge=0, le=10_000)]
VehicleKwh = Annotated[Number, Field(ge=0, le=100_000)]
SiteKw = Annotated[Number, Field(ge=-1e7, le=1e7)]
PeriodMinutes = Annotated[Number, Field(gt=0, le=1440)]
Phases = Literal[1, 2, 3]


class Message(BaseModel):
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, coerce_numbers_to_str=True
    )


class EvseMessage(Message):
    """A message under `evse/<evse>/`."""

    evse_id: SkipJsonSchema[str] = Field("", exclude=True)
    """Taken from the topic, and never part of the payload."""


class PowerWindow(Message):
    start: Time
    end: Time
    max_kw: VehicleKw


class Request(Message):
    """What is known of a vehicle and its needs. An update changes only the fields it gives."""

    departure: Time | None = None
    energy_kwh: Annotated[Number, Field(ge=-100_000, le=100_000)] | None = None
    """The net energy needed between plug-in and departure. Negative only with `discharge_kw`."""
    max_energy_kwh: VehicleKwh | None = None
    """With it, any amount from `energy_kwh` up to this one will do."""
    max_kw: VehicleKw | None = None
    vehicle_id: Id | None = None
    priority: int | None = Field(None, ge=-100, le=100)
    """Higher is served first under overload. The default is 0."""
    charge_now: bool | None = None
    """Charge as fast as the limits allow, whatever it costs."""
    phases: Phases | None = None
    """How many phases the vehicle draws on."""
    min_a: Annotated[Number, Field(ge=0, le=1000)] | None = None
    never_pause: bool | None = None
    power_limits: tuple[PowerWindow, ...] | None = Field(None, max_length=200)
    """Spans in which the vehicle takes less than `max_kw`."""
    discharge_kw: VehicleKw | None = None
    """The most it may feed back. It needs `capacity_kwh` and `stored_kwh`."""
    capacity_kwh: VehicleKwh | None = None
    stored_kwh: VehicleKwh | None = None
    """The charge at plug-in."""
    min_stored_kwh: VehicleKwh | None = None
    stationary: bool | None = None
    """A battery that never leaves."""


class Event(EvseMessage, Request):
    """`evse/<evse>/event`: a session starts, changes or ends, or is booked ahead."""

    type: Literal["plug_in", "update", "plug_out", "booking"]
    session_id: Id
    time: Time | None = None
    """When it happened, by the sender's clock. It orders the events of one sender."""
    arrival: Time | None = None
    """For a booking: when the vehicle is due. A plug-out cancels the booking."""

    @model_validator(mode="after")
    def _booking_has_arrival(self) -> Self:
        if self.type == "booking" and self.arrival is None:
            raise ValueError("a booking needs an arrival")
        return self


class Reading(EvseMessage):
    """`evse/<evse>/meter`: what a vehicle draws. It needs at least one of power and energy."""

    session_id: Id
    power_kw: Annotated[Number, Field(ge=-10_000, le=10_000)] | None = None
    energy_kwh: Annotated[Number, Field(ge=-100_000, le=100_000)] | None = None
    """Net energy since plug-in."""
    phases: Phases | None = None
    """How many phases carry current."""
    time: Time | None = None

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.power_kw is None and self.energy_kwh is None:
            raise ValueError("a reading needs power_kw or energy_kwh")
        return self


class EvseStatus(EvseMessage):
    """`evse/<evse>/status`, retained. An EVSE that sends it also confirms its setpoints."""

    online: bool
    guarded: bool = True
    """It holds its fallback profile. If not, it may draw its full rating without a setpoint."""
    vacant: bool = False
    """It is known to have no session, which ends one that the controller still holds open."""
    fault: str | None = Field(None, max_length=256)
    time: Time | None = None


class ClearStatus(EvseMessage):
    """An empty retained payload on `evse/<evse>/status`: the EVSE is gone, or confirms no more."""


class SetpointResult(EvseMessage):
    """`evse/<evse>/result`: the charger's answer to a setpoint."""

    session_id: Id
    seq: int
    status: Literal["accepted", "rejected", "timeout"]


class BridgeStatus(Message):
    """`bridge`, retained, last will. While it is offline, no EVSE that confirms can be reached."""

    state: Literal["online", "offline"]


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


class Setpoint(EvseMessage):
    """`evse/<evse>/setpoint`, retained: the most a vehicle may draw."""

    session_id: Id
    seq: int
    """Rises with every setpoint of the site, across restarts too."""
    power_kw: float
    current_a: float | None = None
    """Per phase, for AC chargers."""
    valid_until: Time
    """After this, the charger goes to its fallback."""
    limited_by: str


class ClearSetpoint(EvseMessage):
    """An empty retained payload on `evse/<evse>/setpoint`."""


class Shortfall(Message):
    session_id: str
    evse: str
    short_kwh: float


class PlanSummary(Message):
    """`plan`, retained: the fleet's planned power."""

    start: Time
    period_minutes: float
    total_kw: tuple[float, ...]
    gap_bound_percent: float
    short: tuple[Shortfall, ...] = ()
    """The sessions that will not get all they need."""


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


Inbound = (
    Event
    | Reading
    | EvseStatus
    | SetpointResult
    | BridgeStatus
    | GridReading
    | Limit
    | Signal
    | Prices
    | Commitment
    | RegulationSignal
)
Outbound = (
    Setpoint
    | ClearSetpoint
    | PlanSummary
    | Offer
    | OfferCsv
    | CommitmentAnswer
    | CommitmentStatus
    | Band
)
