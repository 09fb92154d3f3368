"""A session joined with what the site knows of it: its outlet, its driver and its charger."""

import math
from dataclasses import dataclass

from controller.planning.drivers import MOST_QUANTILE, Drivers, Outlook
from controller.planning.plan import Demand
from controller.site.circuits import Outlet, Wiring
from controller.site.records import PowerLimit, Stay, Storage
from controller.site.sessions import Session
from controller.site.settings import Settings

STEP_KW = 0.01
"""The resolution of setpoints that are given in kW alone."""
DONE_KWH = 0.002
CHARGE_NOW_PRIORITY = 101
_TOP_UP_H = 0.5


@dataclass(slots=True)
class Vehicle:
    """Rebuilt whenever its session's request or phases change."""

    session: Session
    key: str
    outlet: Outlet
    outlook: Outlook
    min_kw: float
    rated_kw: float
    step_kw: float
    most_kwh: float
    priority: int
    never_pause: bool
    response_s: float
    power_limits: tuple[PowerLimit, ...]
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
        outlook = drivers.outlook(request, session.arrival_s)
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
            outlook=outlook,
            min_kw=min_kw,
            rated_kw=defaults.max_kw if math.isinf(rated_kw) else rated_kw,
            step_kw=step_kw,
            most_kwh=(
                outlook.energy_kwh
                if request.max_energy_kwh is None
                else max(outlook.energy_kwh, drivers.at_meter_kwh(request.max_energy_kwh))
            ),
            priority=CHARGE_NOW_PRIORITY if request.charge_now else outlook.priority,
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
            now_s if self.session.request.charge_now else self.outlook.leaves_s(now_s),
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
        if self.outlook.open_ended and self.session.read_s is not None:
            # The meter will show when the battery is really full.
            return max(self.most_kwh - delivered_kwh, self.rated_kw * _TOP_UP_H)
        return self.most_kwh - delivered_kwh

    def need_kwh(self, delivered_kwh: float) -> float:
        """The energy still to plan for firmly."""
        if self.session.request.charge_now:
            return self.room_kwh(delivered_kwh)
        need_kwh = self.outlook.firm_kwh(delivered_kwh) - delivered_kwh
        need_kwh = min(need_kwh, self.room_kwh(delivered_kwh))
        return need_kwh if self.session.request.discharge_kw else max(need_kwh, 0.0)

    def demand(self, now_s: float, horizon_end_s: float, settings: Settings) -> Demand | None:
        """What is left to plan, or None if the vehicle takes nothing more."""
        session, request = self.session, self.session.request
        delivered_kwh = session.delivered_kwh(now_s)
        need_kwh, most_kwh = self.need_kwh(delivered_kwh), self.room_kwh(delivered_kwh)
        max_kw = self.rated_kw * session.uptake
        if session.takes_kw is not None:
            max_kw = min(session.takes_kw, max_kw)
        storage = None
        if request.discharge_kw:
            max_kw = self.rated_kw
            stored_kwh = (request.stored_kwh or 0) + delivered_kwh
            storage = Storage(
                min(request.discharge_kw, self.outlet.max_kw),
                request.capacity_kwh or 0,
                stored_kwh,
                request.min_stored_kwh or 0,
            )
            if not request.stationary:
                most_kwh = max(self.most_kwh - delivered_kwh, need_kwh)
        elif most_kwh < DONE_KWH or session.idle:
            return None
        likely_kwh = need_kwh
        if self.outlook.energies_kwh and request.max_energy_kwh is None and not request.charge_now:
            high_kwh = self.outlook.firm_kwh(delivered_kwh, MOST_QUANTILE) - delivered_kwh
            likely_kwh = most_kwh = min(most_kwh, max(high_kwh, max_kw * _TOP_UP_H))

        arrival_s = max(session.arrival_s, now_s) if session.booked else now_s
        if session.booked and arrival_s == now_s:
            # It is late, and can draw nothing until it plugs in.
            arrival_s += 900
        soonest_s = arrival_s + max(likely_kwh * 3600 / max(max_kw, 1e-3), 60)
        departure_s = horizon_end_s if request.stationary else self.outlook.leaves_s(now_s)
        if departure_s <= arrival_s:
            # Still here after its departure: it may go at any moment.
            departure_s = max(soonest_s, arrival_s + 900)
        early_s = sure_s = departure_s
        doubt = 1 - settings.offers.confidence
        if not request.stationary:
            early_s = self.outlook.early_s(now_s) - settings.vehicles.margin_s
            sure_s = self.outlook.early_s(now_s, doubt)
        if early_s <= arrival_s and not need_kwh:
            early_s = departure_s
        if request.charge_now:
            early_s = arrival_s
        stay = Stay(
            session.session_id,
            arrival_s,
            departure_s,
            need_kwh,
            max_kw,
            session.evse_id,
            priority=self.priority,
            max_energy_kwh=max(most_kwh, need_kwh),
            storage=storage,
            power_limits=self.power_limits,
        )
        if self.power_limits and not request.charge_now:
            soonest_s = departure_s
        return Demand(
            self.key,
            stay,
            min(max(early_s, soonest_s), departure_s),
            delivered_kwh,
            self.rated_kw * (departure_s - session.arrival_s) / 3600,
            self.min_kw * session.uptake,
            session.grant.power_kw > 0,
            # Circuits must have room for the grant, not only for what is drawn of it.
            self.outlet.load_per_kw / session.uptake,
            sure_s,
            self.outlook.sure_kwh(delivered_kwh, doubt) - delivered_kwh,
            likely_kwh,
            session.committed_s,
        )

    def as_history(self, departure_s: float, now_s: float) -> Stay:
        session, request = self.session, self.session.request
        stated = self.outlook.energy_from == "event" and not request.discharge_kw
        return Stay(
            session.session_id,
            session.arrival_s,
            max(departure_s, session.arrival_s + 1),
            session.delivered_kwh(now_s),
            self.rated_kw,
            session.evse_id,
            request.vehicle_id,
            request.departure.timestamp() if request.departure else None,
            self.outlook.energy_kwh if stated else None,
            self.outlook.priority,
        )
