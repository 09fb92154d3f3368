"""A session joined with what the site knows of it: its outlet, its driver and its charger."""

import math
from dataclasses import dataclass

from controller.forecast.drivers import Drivers, Expectation
from controller.site.circuits import Outlet, Wiring
from controller.site.curve import Curve
from controller.site.records import PowerLimit, Stay
from controller.site.settings import Settings
from controller.state.sessions import Session

STEP_KW = 0.01
"""The resolution of setpoints that are given in kW alone."""
DONE_KWH = 0.002
CHARGE_NOW_PRIORITY = 101
TOP_UP_H = 0.5


@dataclass(slots=True)
class Vehicle:
    """Rebuilt whenever its session's request or phases change."""

    session: Session
    key: str
    outlet: Outlet
    expected: Expectation
    min_kw: float
    rated_kw: float
    step_kw: float
    most_kwh: float
    priority: int
    never_pause: bool
    response_s: float
    power_limits: tuple[PowerLimit, ...]
    curve: Curve | None = None
    """Given or learned."""
    precondition: PowerLimit | None = None
    """When it needs how much power to heat or cool, on top of its battery's need."""
    figures: tuple[float, ...] = ()
    """Its row in each step's table, as of the last `refresh`."""

    @classmethod
    def of(
        cls, session: Session, settings: Settings, wiring: Wiring, drivers: Drivers
    ) -> "Vehicle":
        request, defaults = session.request, settings.vehicles
        outlet = wiring.outlet(
            session.evse_id, max(request.phases or 0, session.phases or 0) or None
        )
        expected = drivers.expect(request, session.arrival_s)
        charger = outlet.charger
        rated_kw = min(outlet.max_kw, math.inf if request.max_kw is None else request.max_kw)
        min_kw, step_kw = 0.0, STEP_KW
        if charger and outlet.kw_per_a:
            own_min_a = request.min_a or defaults.min_a.get(request.vehicle_id or "", 0.0)
            min_a = min(max(charger.min_a, own_min_a), charger.max_a)
            step_kw = charger.step_a * outlet.kw_per_a
            min_kw = math.ceil(min_a / charger.step_a - 1e-6) * step_kw
            # A car that takes less than the minimum current must still be offered it.
            rated_kw = rated_kw and max(math.floor(rated_kw / step_kw + 1e-6) * step_kw, min_kw)
        return cls(
            session=session,
            key=session.key,
            outlet=outlet,
            expected=expected,
            min_kw=min_kw,
            rated_kw=defaults.max_kw if math.isinf(rated_kw) else rated_kw,
            step_kw=step_kw,
            most_kwh=(
                expected.energy_kwh
                if request.max_energy_kwh is None
                else max(expected.energy_kwh, drivers.at_meter_kwh(request.max_energy_kwh))
            ),
            priority=CHARGE_NOW_PRIORITY if request.charge_now else expected.priority,
            never_pause=bool(request.never_pause or request.vehicle_id in defaults.never_pause),
            response_s=charger.response_s if charger else 0.0,
            power_limits=tuple(
                PowerLimit(each.start.timestamp(), each.end.timestamp(), each.max_kw)
                for each in request.power_limits or ()
            ),
        )

    @property
    def current_a(self) -> float | None:
        kw_per_a = self.outlet.kw_per_a
        return round(self.session.grant.power_kw / kw_per_a, 1) if kw_per_a else None

    @property
    def rated_by(self) -> str:
        own_kw = self.session.request.max_kw
        return "vehicle" if own_kw is not None and own_kw < self.outlet.max_kw else "charger"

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

    def held_back_kw(self, max_kw: float) -> tuple[float, float]:
        """For a vehicle that draws less than its grant: what to count on, and what to offer."""
        session = self.session
        steps = math.floor(min(max(session.probe_kw, self.min_kw), max_kw) / self.step_kw + 1e-6)
        probe_kw = steps * self.step_kw
        takes_kw = 0.0 if session.idle else min(max(session.takes_kw or 0, self.min_kw), max_kw)
        return takes_kw, probe_kw if probe_kw >= self.min_kw - 1e-6 else 0.0

    def offer_limit_kw(self, now_s: float) -> float:
        """The most that may be offered now."""
        now = (each.max_kw for each in self.power_limits if each.start_s <= now_s < each.end_s)
        return min(self.rated_kw, *now, math.inf)

    def room_kwh(self, delivered_kwh: float) -> float:
        """How much more the vehicle may be given."""
        request = self.session.request
        if request.discharge_kw:
            return (request.capacity_kwh or 0) - (request.stored_kwh or 0) - delivered_kwh
        if self.expected.open_ended and self.session.read_s is not None:
            # The meter will show when the battery is really full.
            return max(self.most_kwh - delivered_kwh, self.rated_kw * TOP_UP_H)
        return self.most_kwh - delivered_kwh

    def need_kwh(self, delivered_kwh: float) -> float:
        """The energy still to plan for firmly."""
        if self.session.request.charge_now:
            return self.room_kwh(delivered_kwh)
        need_kwh = self.expected.firm_kwh(delivered_kwh) - delivered_kwh
        need_kwh = min(need_kwh, self.room_kwh(delivered_kwh))
        return need_kwh if self.session.request.discharge_kw else max(need_kwh, 0.0)

    def as_history(self, departure_s: float, now_s: float) -> Stay:
        session, request = self.session, self.session.request
        stated = self.expected.energy_from == "event" and not request.discharge_kw
        return Stay(
            session.session_id,
            session.arrival_s,
            max(departure_s, session.arrival_s + 1),
            session.delivered_kwh(now_s),
            self.rated_kw,
            session.evse_id,
            request.vehicle_id,
            request.departure.timestamp() if request.departure else None,
            self.expected.energy_kwh if stated else None,
            self.expected.priority,
        )
