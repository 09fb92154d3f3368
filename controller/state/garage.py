"""What the site knows of its vehicles: from the fleet list, the roster and their past stays."""

import math
from collections.abc import Sequence
from dataclasses import replace

from controller.forecast.drivers import Drivers, Expectation
from controller.site.circuits import Outlet, Wiring
from controller.site.curve import Curve
from controller.site.records import PowerLimit, RosterLine, Stay
from controller.site.sections.vehicles import VehicleType, tag_key
from controller.site.settings import Settings
from controller.state.battery import Battery, learned_curve
from controller.state.journal import Journal, Known
from controller.state.sessions import Session
from controller.state.timetable import Shift, Timetable
from controller.state.vehicles import Vehicle

STEP_KW = 0.01
"""The resolution of setpoints that are given in kW alone."""
CHARGE_NOW_PRIORITY = 101
MAX_KNOWN = 50_000
_NO_TYPE = VehicleType(id="none")
_NOTHING = Known()
_GUESSED_H = 5.0
"""A battery of unknown size is taken to fill in this long, until its charge shows better."""
_GUESSED_USE = 0.5
"""Of a battery whose charge is unknown, this share is taken to be needed."""
_FAST_KW = 22.5
"""Below this, a taper costs only minutes, and is not learned without a state of charge."""


class Garage:
    def __init__(
        self, settings: Settings, wiring: Wiring, journal: Journal, roster: Sequence[RosterLine]
    ) -> None:
        self._defaults, self.wiring, self._journal = settings.vehicles, wiring, journal
        self.timetable = Timetable(roster, settings.site.zone)
        types = {each.id: each for each in settings.vehicle_types}
        self._types = {each.id: types[each.type] for each in settings.fleet if each.type}
        self._by_tag = {tag_key(tag): each.id for each in settings.fleet for tag in each.tags}
        self._drivers = Drivers(settings)
        self.last_stays: dict[str, Stay] = {}
        self.learn()

    def learn(self) -> None:
        history = self._journal.state.history
        self._drivers.learn(history)
        self.last_stays = {stay.vehicle_id: stay for stay in history if stay.vehicle_id}

    def identify(self, name: str) -> str:
        """The vehicle that a tag or MAC address means. Any other name stands for itself."""
        return self._by_tag.get(tag_key(name), name)

    def type_of(self, vehicle_id: str | None) -> VehicleType:
        return self._types.get(vehicle_id or "", _NO_TYPE)

    def known(self, vehicle_id: str | None) -> Known:
        return self._journal.state.vehicles.get(vehicle_id or "", _NOTHING)

    def note(self, vehicle_id: str, known: Known) -> None:
        vehicles, changes = self._journal.state.vehicles, self._journal.changes.vehicles
        if vehicles.pop(vehicle_id, _NOTHING) != known or known != _NOTHING:
            vehicles[vehicle_id] = changes[vehicle_id] = known
        if len(vehicles) > MAX_KNOWN:
            oldest = next(iter(vehicles))
            del vehicles[oldest]
            changes[oldest] = None

    def remember(self, vehicle: Vehicle, stay: Stay) -> None:
        """Keep what an ended session has shown of its vehicle's battery."""
        if not stay.vehicle_id:
            return
        self.last_stays[stay.vehicle_id] = stay
        session, known = vehicle.session, self.known(stay.vehicle_id)
        slowing, full_kwh = known.slowing, self._full_kwh(vehicle.battery, vehicle.expected)
        if session.slowing and session.is_slowing and full_kwh and self._learns_taper(vehicle):
            (first_kwh, first_kw), (last_kwh, last_kw) = session.slowing
            slowing = (first_kwh - full_kwh, first_kw), (last_kwh - full_kwh, last_kw)
        self.note(
            stay.vehicle_id, Known(session.charge.capacity_kwh or known.capacity_kwh, slowing)
        )

    def shift_of(self, session: Session) -> Shift | None:
        vehicle_id = session.request.vehicle_id
        shifts = self.timetable.shifts(vehicle_id, session.arrival_s) if vehicle_id else []
        return shifts[0] if shifts else None

    def vehicle(self, session: Session) -> Vehicle:
        request, defaults = session.request, self._defaults
        kind, shift = self.type_of(request.vehicle_id), self.shift_of(session)
        outlet = self._outlet(session)
        min_kw, rated_kw, step_kw = self._range_kw(session, outlet, kind)
        battery = self._battery(session, kind, shift, rated_kw)
        expected = self._expect(session, battery, shift)
        most_kwh = max(
            expected.energy_kwh, (request.max_energy_kwh or -math.inf) / battery.efficiency
        )
        heat_kw = (
            kind.precondition_kw if request.precondition_kw is None else request.precondition_kw
        )
        heat_s = 60 * (request.precondition_minutes or kind.precondition_minutes)
        heat = PowerLimit(
            expected.departure_s - heat_s, expected.departure_s, min(heat_kw, rated_kw)
        )
        listed = self.wiring.outlet(session.evse_id) if outlet.charger else None
        vehicle = Vehicle(
            session=session,
            key=session.key,
            outlet=outlet,
            expected=expected,
            battery=battery,
            min_kw=min_kw,
            rated_kw=rated_kw,
            hardware_kw=listed.max_kw if listed else request.max_kw or math.inf,
            step_kw=step_kw,
            most_kwh=most_kwh,
            priority=CHARGE_NOW_PRIORITY if request.charge_now else expected.priority,
            never_pause=bool(request.never_pause or request.vehicle_id in defaults.never_pause),
            response_s=outlet.charger.response_s if outlet.charger else 0.0,
            power_limits=tuple(
                PowerLimit(each.start.timestamp(), each.end.timestamp(), each.max_kw)
                for each in request.power_limits or ()
            ),
            wear_per_kwh=(
                defaults.wear_per_kwh if request.wear_per_kwh is None else request.wear_per_kwh
            ),
            curve=None,
            precondition=heat if heat_kw else None,
        )
        vehicle.curve = self._curve(vehicle, kind)
        return vehicle

    def _outlet(self, session: Session) -> Outlet:
        phases = max(session.request.phases or 0, session.phases or 0) or None
        outlet = self.wiring.outlet(session.evse_id, phases, session.terminals, session.circuit)
        return outlet if session.loss == 1 else outlet.losing(session.loss)

    def _range_kw(
        self, session: Session, outlet: Outlet, kind: VehicleType
    ) -> tuple[float, float, float]:
        """Its least and most setpoint, and the step between setpoints."""
        request, charger = session.request, outlet.charger
        own_kw = max((kw for _, kw in kind.curve), default=math.inf)
        rated_kw = min(outlet.max_kw, own_kw if request.max_kw is None else request.max_kw)
        rated_kw = self._defaults.max_kw if math.isinf(rated_kw) else rated_kw
        min_kw, step_kw = charger.min_kw if charger else 0.0, STEP_KW
        if charger and outlet.kw_per_a:
            own_a = request.min_a or self._defaults.min_a.get(request.vehicle_id or "", 0.0)
            min_kw = min(max(charger.min_a, own_a), charger.max_a) * outlet.kw_per_a
            step_kw = charger.step_a * outlet.kw_per_a
        min_kw = math.ceil(max(min_kw, session.least_kw) / step_kw - 1e-6) * step_kw
        if outlet.kw_per_a:
            rated_kw = math.floor(rated_kw / step_kw + 1e-6) * step_kw or (rated_kw and min_kw)
        # A car that takes less than the minimum must still be offered it.
        return min_kw, rated_kw and max(rated_kw, min_kw), step_kw

    def _battery(
        self, session: Session, kind: VehicleType, shift: Shift | None, rated_kw: float
    ) -> Battery:
        request, defaults = session.request, self._defaults
        learned_kwh = self.known(request.vehicle_id).capacity_kwh or session.charge.capacity_kwh
        capacity_kwh = request.capacity_kwh or kind.capacity_kwh or learned_kwh
        targets = (
            request.target_soc_percent,
            shift.line.target_soc_percent if shift else None,
            kind.target_soc_percent,
            defaults.target_soc_percent,
        )
        return Battery(
            session,
            capacity_kwh or _GUESSED_H * max(rated_kw, 10),
            bool(capacity_kwh),
            request.efficiency or kind.efficiency or defaults.efficiency,
            next(each for each in targets if each is not None),
        )

    def _expect(self, session: Session, battery: Battery, shift: Shift | None) -> Expectation:
        """The event goes before the roster, a stated energy before a charge, and history last."""
        request, line = session.request, shift.line if shift else None
        if request.energy_kwh and request.energy_kwh > 0:
            at_default_kwh = request.energy_kwh * self._defaults.efficiency / battery.efficiency
            request = request.model_copy(update={"energy_kwh": at_default_kwh})
        expected = self._drivers.expect(request, session.arrival_s)
        if line and request.priority is None:
            expected = replace(expected, priority=line.priority)
        is_booked = session.due_s is not None
        if request.departure and is_booked:
            expected = expected.with_departure(expected.departure_s, "booking")
        elif shift and not request.departure:
            expected = expected.with_departure(shift.departure_s, "roster")

        target_kwh = battery.metered_kwh(battery.target_percent)
        if request.energy_kwh is not None:
            return expected.with_energy(expected.energy_kwh, "booking") if is_booked else expected
        if request.discharge_kw:
            is_aimed = request.target_soc_percent is not None and target_kwh is not None
            return expected.with_energy(target_kwh or 0.0, "soc") if is_aimed else expected
        if line and line.energy_kwh is not None:
            return expected.with_energy(line.energy_kwh / battery.efficiency, "roster")
        if target_kwh is not None:
            last = session.charge.last
            is_there = last is not None and last.percent >= battery.target_percent
            is_rough = session.charge.is_guess or not (battery.is_sized or is_there)
            expected = expected.with_energy(max(target_kwh, 0.0), "soc")
            return replace(expected, open_ended=is_rough and not session.booked)
        if battery.is_sized and expected.energy_from == "default":
            return replace(expected, energy_kwh=_GUESSED_USE * battery.capacity_kwh)
        return expected

    def _curve(self, vehicle: Vehicle, kind: VehicleType) -> Curve | None:
        session, battery = vehicle.session, vehicle.battery
        if kind.curve and (battery.is_sized or session.charge.last):
            return battery.given_curve(kind.curve, vehicle.expected.energy_kwh)
        if not self._learns_taper(vehicle):
            return None
        if session.slowing and session.is_slowing:
            return learned_curve(session.slowing, 0.0, vehicle.rated_kw)
        slowing = self.known(session.request.vehicle_id).slowing
        full_kwh = self._full_kwh(battery, vehicle.expected)
        return learned_curve(slowing, full_kwh, vehicle.rated_kw) if slowing and full_kwh else None

    def _learns_taper(self, vehicle: Vehicle) -> bool:
        is_worth_it = vehicle.rated_kw > _FAST_KW or vehicle.session.charge.last is not None
        return self._defaults.learn and is_worth_it and not vehicle.session.request.discharge_kw

    @staticmethod
    def _full_kwh(battery: Battery, expected: Expectation) -> float | None:
        """Where its battery is full. Without a charge, that is taken to be at a stated need."""
        is_stated = expected.energy_from not in ("history", "default")
        return battery.metered_kwh(100) or (expected.energy_kwh if is_stated else None)
