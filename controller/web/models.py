"""What the API says and takes. Charging is positive."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from controller.site.messages import Band, CommitmentStatus, Message
from controller.site.messages.bridge import UnknownCharger
from controller.state.readiness import Outlook
from controller.web.guard import Access

Figure = Annotated[float, AfterValidator(lambda value: round(value, 3) + 0.0)]
State = Literal["charging", "discharging", "waiting", "complete", "booked"]
Standing = Literal[
    "ready", "charging", "waiting", "at_risk", "unknown", "absent", "due", "stationary"
]
EvseState = Literal["free", "in_use", "out_of_order", "offline"]


class Reply(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, from_attributes=True)


class Problem(Reply):
    detail: str
    """Why the request was refused."""


class Step(Reply):
    start: datetime
    end: datetime
    power_kw: Figure


class Session(Reply):
    evse_id: str
    session_id: str
    vehicle_id: str | None
    state: State
    limited_by: str
    reason: str
    """`limited_by` in plain words."""
    outlook: Outlook
    """`unknown`: it is not in the plan, or its charger is offline."""
    standing: Standing
    """Its state and outlook in one word, under which the summary counts it."""
    cause: str | None
    """Why it is at risk, or why that is not known."""
    soc_percent: Figure | None
    target_soc_percent: Figure | None
    trouble: str | None
    """What is wrong with its charger."""
    arrival: datetime
    departure: datetime | None
    """Null for a stationary battery."""
    departure_from: str
    """`event`, `booking`, `roster`, `history` or `default`."""
    ready: datetime | None
    """When the plan meets its need, if that is ahead and within the horizon."""
    energy_kwh: Figure
    """The need, from plug-in."""
    energy_from: str
    delivered_kwh: Figure
    short_kwh: Figure
    """How much of the need the plan cannot deliver."""
    priority: int
    charge_now: bool
    max_kw: Figure
    setpoint_kw: Figure
    current_a: Figure | None
    power_kw: Figure
    """What it draws. Without meter readings, its setpoint."""
    charging: list[Step]
    """Each unbroken span of its planned charging, with the mean power."""


class SessionDetail(Session):
    plan: list[Step]
    """Its planned power until it leaves. Empty while it is not in the plan."""


class Period(Reply):
    start: datetime
    end: datetime
    fleet_kw: Figure
    other_kw: Figure | None
    """The rest of the site's load. Null where the grid meter was silent."""


class PlannedPeriod(Period):
    min_kw: Figure
    max_kw: Figure
    """With `min_kw`: the range of the fleet's power in the model, before circuit limits."""
    energy_kwh: Figure
    """The plan's energy from its start to the end of this period."""
    min_kwh: Figure
    max_kwh: Figure
    """With `min_kwh`: the range of that energy in the model."""
    limit_kw: Figure | None
    target_kw: Figure | None
    price_per_kwh: float | None
    """Null unless the objective is `cost`."""


class Plan(Reply):
    batteries: int
    gap_bound_percent: Figure
    periods: list[PlannedPeriod]


class Bound(Reply):
    """One limit of one circuit: in kW, or in amperes on a line."""

    circuit: str
    line: str | None
    unit: str
    limit: Figure
    """The site's own, in kW, is lowered to any cap in force."""
    drawn: Figure
    granted: Figure
    """With every vehicle at its setpoint. Both figures include the other load."""
    headroom_kw: Figure
    """The three-phase power that its circuit can still give, under every limit on and above it."""


class Evse(Reply):
    evse_id: str
    charger_id: str | None
    """Null if the settings do not list it."""
    connector: int | None
    circuit: str | None
    state: EvseState
    trouble: str | None
    vehicle_id: str | None
    power_kw: Figure


class Cap(Message):
    """A limit at the grid connection, beneath the site's own."""

    model_config = ConfigDict(extra="forbid")

    power_kw: float | None = Field(strict=True)
    """Null lifts the cap that has the same `start` and `end`."""
    start: datetime | None = None
    end: datetime | None = None
    """Without an offset, both are in the site's time zone."""


class ChargerTrouble(Reply):
    evse_id: str
    trouble: str


class Absent(Reply):
    vehicle_id: str
    due: datetime
    departure: datetime


class Concern(Reply):
    kind: str
    """`at_risk`, `absent`, `charger`, `meter`, `link` or `daemon`."""
    subject: str
    cause: str
    text: str
    advice: str | None
    """What a person can do about it."""
    evse_id: str | None


class Market(Reply):
    in_use: bool
    """The site follows a signal, or has sold flexibility."""
    has_offer: bool
    commitment: CommitmentStatus
    regulation: Band | None
    regulation_score: Figure | None
    """From 0 to 1: how well the regulation signal was followed in the past hour."""


class Site(Reply):
    id: str
    timezone: str
    time: datetime
    summary: str
    """Such as "19 ready, 2 charging, 1 not plugged in"."""
    counts: dict[Standing, int]
    """How many vehicles have each standing. Those that none has are left out."""
    objective: str
    changes: Access
    """Whether changes are open, need the token, or are closed since no token is set."""
    problems: list[str]
    """Why the daemon is not ready."""
    safe_allocation: bool
    """There are vehicles but no plan, so they charge at a safe, even pace."""
    fleet_kw: Figure
    other_kw: Figure | None
    """Null without a fresh grid reading."""
    assumed_other_kw: Figure
    """The other load that the limits allow for."""
    site_limit_kw: Figure | None
    limit_kw: Figure | None
    """The lower of `site_limit_kw` and any external limit."""
    caps: list[Cap]
    """Those in force or ahead, from the page, the API or the topic `limit`."""
    target_kw: Figure | None
    """The live signal, regulation target or profile in force. A commitment is in `market`."""
    peak_kw: Figure
    """The billing period's peak so far."""
    past: list[Period]
    """The billing intervals of the past day."""
    plan: Plan | None
    market: Market
    circuits: list[Bound]
    chargers_in_trouble: list[ChargerTrouble]
    evses: list[Evse]
    """Free ones included."""
    unknown_chargers: list[UnknownCharger]
    """They tried to connect, and are not in the settings."""
    sessions: list[Session]
    """Those at risk or in trouble first, then by EVSE, with bookings last."""
    expected: list[Session]
    """The roster's next stay of each vehicle that is neither here nor booked."""
    absent: list[Absent]
    """The vehicles that are overdue to plug in."""
    concerns: list[Concern]
    """All that needs a person."""


class Change(Message):
    """Only the fields that are given change."""

    model_config = ConfigDict(extra="forbid", strict=True)

    departure: datetime | None = Field(None, strict=False)
    """Without an offset, it is in the site's time zone."""
    energy_kwh: float | None = None
    """The need, counted from plug-in."""
    soc_percent: float | None = None
    """Its charge now."""
    target_soc_percent: float | None = None
    """The charge that it needs at departure. A stated `energy_kwh` goes before it."""
    priority: int | None = None
    """From -100 to 100. Higher is served first under overload."""
    charge_now: bool | None = None
    """Charge as fast as the limits allow, whatever it costs."""

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.model_dump(exclude_none=True):
            raise ValueError(f"give at least one of {', '.join(type(self).model_fields)}")
        return self
