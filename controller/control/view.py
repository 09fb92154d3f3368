"""A snapshot of the site for pages and metrics. Times are Unix seconds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from controller.market.score import Score
from controller.planning.plan import Plan
from controller.site.messages import Band, CommitmentStatus, Limit, Offer
from controller.site.messages.bridge import UnknownCharger
from controller.state.billed import Interval
from controller.state.bookings import Absence
from controller.state.readiness import Outlook


@dataclass(frozen=True, slots=True)
class VehicleView:
    evse_id: str
    session_id: str
    vehicle_id: str | None
    booked: bool
    arrival_s: float
    departure_s: float | None
    """None for a stationary battery."""
    departure_from: str
    """event, booking, roster, history or default. The energy may also be from `soc`."""
    energy_kwh: float
    energy_from: str
    delivered_kwh: float
    short_kwh: float
    """How much of its need it will lack."""
    ready_s: float | None
    """When the plan has its need met, if that is still ahead and within the horizon."""
    priority: int
    charge_now: bool
    max_kw: float
    setpoint_kw: float
    current_a: float | None
    draw_kw: float
    idle: bool
    """It is offered power and takes none."""
    limited_by: str
    trouble: str | None
    """offline, unconfirmed or overdrawing."""
    outlook: Outlook
    cause: str | None
    """Why it is at risk, or why that is not known: a key of `readiness.CAUSES`."""
    soc_percent: float | None
    target_soc_percent: float | None

    @property
    def state(self) -> Literal["charging", "discharging", "waiting", "complete", "booked"]:
        if self.booked:
            return "booked"
        if self.draw_kw and not self.idle:
            return "charging" if self.draw_kw > 0 else "discharging"
        return "complete" if self.limited_by == "complete" else "waiting"


@dataclass(frozen=True, slots=True)
class BoundView:
    """One limit of one circuit, in kW or in amperes on a line."""

    name: str
    circuit: str
    line: str | None
    unit: str
    limit: float
    drawn: float
    granted: float
    """With every vehicle at its setpoint. Both figures include the other load."""


@dataclass(frozen=True, slots=True)
class EvseView:
    """An EVSE that reports its own status."""

    evse_id: str
    online: bool
    guarded: bool
    fault: str | None
    warning: str | None
    state: str | None


@dataclass(frozen=True, slots=True)
class Concern:
    """Something that needs a person. The log, the page, metrics and alerts all tell these."""

    kind: Literal["at_risk", "absent", "charger", "meter", "link", "daemon"]
    subject: str
    """The vehicle's id, the EVSE's, or `grid` for the grid meter."""
    cause: str
    """One of a few fixed words, such as `offline`, `frozen` or `limit`."""
    text: str
    """A sentence that names the subject and the cause."""
    evse_id: str | None = None


@dataclass(frozen=True)
class SiteView:
    now_s: float
    site_id: str
    timezone: str
    objective: str
    fleet_kw: float
    """What the vehicles draw."""
    setpoints_kw: float
    other_kw: float | None
    """None without a fresh grid reading."""
    assumed_other_kw: float
    limit_kw: float | None
    """The lower of the site's own limit and any external one."""
    limits: Sequence[Limit]
    """The external limits that were sent, without the utility's."""
    target_kw: float | None
    """The live signal, regulation target or profile that is in force."""
    peak_kw: float
    """The billing period's peak so far."""
    safe_allocation: bool
    """There is no valid plan, so the safe allocation is in control."""
    plan: Plan | None
    offer: Offer | None
    commitment: CommitmentStatus
    band: Band | None
    score: Score | None
    """How well the regulation signal was followed in the past hour."""
    vehicles: Sequence[VehicleView]
    bounds: Sequence[BoundView]
    evses: Sequence[EvseView]
    unknown_chargers: Sequence[UnknownCharger]
    expected: Sequence[VehicleView]
    """The roster's next stays, of which nothing has been heard yet."""
    absent: Sequence[Absence]
    concerns: Sequence[Concern]
    """Each kind and subject is there at most once."""
    intervals: Sequence[Interval]
    """The past day, oldest first."""

    @property
    def at_risk_kwh(self) -> float:
        return sum(vehicle.short_kwh for vehicle in self.vehicles)
