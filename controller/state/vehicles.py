"""A session joined with what the site knows of it: its outlet, its battery and its need."""

import math
from dataclasses import dataclass

from controller.forecast.drivers import Expectation
from controller.site.circuits import Outlet
from controller.site.curve import Curve
from controller.site.records import PowerLimit, Storage
from controller.state.battery import Battery
from controller.state.sessions import Session

DONE_KWH = 0.002
TOP_UP_H = 0.5
SAFE_HASTE = 1.25
"""Without a plan, a vehicle gets this much more than its even pace."""


@dataclass(slots=True)
class Vehicle:
    """Rebuilt whenever its session's request or wiring changes."""

    session: Session
    key: str
    outlet: Outlet
    expected: Expectation
    battery: Battery
    min_kw: float
    rated_kw: float
    hardware_kw: float
    """The most that its charger can deliver, or inf if nobody has said."""
    step_kw: float
    most_kwh: float
    priority: int
    never_pause: bool
    response_s: float
    power_limits: tuple[PowerLimit, ...]
    wear_per_kwh: float
    curve: Curve | None
    """Given or learned."""
    precondition: PowerLimit | None
    """When it needs how much power to heat or cool, on top of its battery's need."""
    rostered: bool = False
    """It stands for a line of the roster, and nothing has been heard of it."""
    figures: tuple[float, ...] = ()
    """Its row in each step's table, as of the last `refresh`."""

    @property
    def booked_arrival_s(self) -> float | None:
        return self.session.due_s

    @property
    def most_kw(self) -> float:
        return self.rated_kw if math.isinf(self.hardware_kw) else self.hardware_kw

    @property
    def current_a(self) -> float | None:
        kw_per_a = self.outlet.kw_per_a
        return round(self.session.grant.power_kw / kw_per_a, 1) if kw_per_a else None

    @property
    def rated_by(self) -> str:
        own_kw = self.session.request.max_kw
        return "vehicle" if own_kw is not None and own_kw < self.outlet.max_kw else "charger"

    @property
    def target_percent(self) -> float | None:
        """The charge at which its need is met."""
        if self.expected.energy_from == "soc":
            return self.battery.target_percent
        return self.battery.percent(self.expected.energy_kwh + self.session.unsure_kwh)

    @property
    def need_is_guessed(self) -> bool:
        return self.expected.energy_from in ("history", "default")

    def refresh(self, now_s: float) -> None:
        """Look again at how much it must have and by when. Guesses of these move slowly."""
        delivered_kwh = self.session.delivered_kwh(now_s)
        self.figures = (
            self.min_kw,
            self.rated_kw,
            self.step_kw,
            self.priority,
            self.never_pause,
            self.response_s,
            delivered_kwh + self.need_kwh(delivered_kwh),
            now_s if self.session.request.charge_now else self.expected.leaves_s(now_s),
        )

    def room_kwh(self, delivered_kwh: float) -> float:
        """How much more the vehicle may be given."""
        session = self.session
        if session.request.discharge_kw:
            missing = 1 - (self.battery.percent(delivered_kwh) or 0.0) / 100
            return missing * self.battery.capacity_kwh / self.battery.efficiency
        room_kwh = self.most_kwh - delivered_kwh + session.unsure_kwh
        if self.expected.open_ended and session.metered:
            # The meter will show when the battery is really full.
            return max(room_kwh, self.rated_kw * TOP_UP_H)
        return room_kwh

    def need_kwh(self, delivered_kwh: float) -> float:
        """The energy still to plan for firmly."""
        if self.session.request.charge_now:
            return self.room_kwh(delivered_kwh)
        sure_kwh = delivered_kwh - self.session.unsure_kwh
        need_kwh = min(self.expected.firm_kwh(sure_kwh) - sure_kwh, self.room_kwh(delivered_kwh))
        return need_kwh if self.session.request.discharge_kw else max(need_kwh, 0.0)

    def storage(self, now_s: float) -> Storage | None:
        """As it stands now, for a vehicle that may feed back."""
        request, battery = self.session.request, self.battery
        if not request.discharge_kw:
            return None
        return Storage(
            min(request.discharge_kw, self.outlet.max_kw),
            battery.capacity_kwh,
            battery.capacity_kwh * (battery.percent(self.session.delivered_kwh(now_s)) or 0) / 100,
            request.min_stored_kwh or 0,
            battery.efficiency,
            self.wear_per_kwh,
            bool(request.stationary),
        )

    def has_filled(self, delivered_kwh: float) -> bool:
        """It has stopped by itself, and all that is known says that it is full."""
        session, percent = self.session, self.battery.percent(delivered_kwh)
        if not session.idle or session.blind:
            return False
        if percent is not None and not session.charge.is_guess:
            return percent > (self.target_percent or 100) - 1.5
        if self.need_is_guessed:
            return session.drew_kw > 0 and not session.was_paused
        return session.has_tapered or delivered_kwh > 0.9 * self.expected.energy_kwh

    def offer_limit_kw(self, now_s: float) -> float:
        """The most that may be offered now."""
        now = (each.max_kw for each in self.power_limits if each.start_s <= now_s < each.end_s)
        return min(self.rated_kw, *now, math.inf)
