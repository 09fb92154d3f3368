"""What the API says and takes. Charging is positive."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from controller.site.messages import Band, CommitmentStatus, Message
from controller.web.guard import Access

Figure = Annotated[float, AfterValidator(lambda value: round(value, 3) + 0.0)]
State = Literal["charging", "discharging", "waiting", "complete", "booked"]
Outlook = Literal["at_risk", "unknown", "on_time", "ready"]


class Reply(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Problem(Reply):
    detail: str
    """Why the request was refused."""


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
    """`event`, `roster`, `history` or `default`."""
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


class Step(Reply):
    start: datetime
    end: datetime
    power_kw: Figure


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
    drawn: Figure
    granted: Figure
    """With every vehicle at its setpoint. Both figures include the other load."""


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
    evse_id: str | None


class Market(Reply):
    has_offer: bool
    commitment: CommitmentStatus
    regulation: Band | None
    regulation_score: Figure | None
    """From 0 to 1: how well the regulation signal was followed in the past hour."""


class Site(Reply):
    id: str
    timezone: str
    time: datetime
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
    sessions: list[Session]
    """Those at risk or in trouble first, then by EVSE, with bookings last."""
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
    priority: int | None = None
    """From -100 to 100. Higher is served first under overload."""
    charge_now: bool | None = None
    """Charge as fast as the limits allow, whatever it costs."""

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.model_dump(exclude_none=True):
            raise ValueError("give at least one of departure, energy_kwh, priority and charge_now")
        return self
