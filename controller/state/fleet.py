"""The vehicles on site: what their messages do to them, and how they become history."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from controller.site.calendar import DAY_S
from controller.site.circuits import Wiring, circuit_of
from controller.site.messages import (
    Event,
    EvseStatus,
    GridReading,
    Reading,
    SetpointResult,
    VehicleReport,
)
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.state.bookings import NO_SHOW_S, REPORT_S, Absence, Bookings
from controller.state.chargers import Chargers
from controller.state.garage import Garage
from controller.state.journal import Journal, Refused
from controller.state.meters import conduct, readings
from controller.state.meters.charge import Witness
from controller.state.meters.draws import Draws
from controller.state.meters.echoes import Echoes
from controller.state.meters.grid import Grid
from controller.state.meters.trust import LAG_S
from controller.state.past_stays import as_stay
from controller.state.session_book import ABANDONED_S, SessionBook
from controller.state.sessions import CONFIRM_S, FOREVER_S, Hold, Session, session_key
from controller.state.vehicles import DONE_KWH, Vehicle


class Fleet:
    """Methods that take a message return whether it calls for a new plan."""

    def __init__(
        self,
        settings: Settings,
        wiring: Wiring,
        chargers: Chargers,
        grid: Grid,
        journal: Journal,
        roster: Sequence[RosterLine],
    ) -> None:
        self._wiring, self._chargers, self._grid = wiring, chargers, grid
        self._history = journal.state.history
        self._learned_s, self._learned = -math.inf, 0
        self._near_s = math.inf if settings.offers.enabled else DAY_S / 2
        """A booking further off waits for the next window, unless it can be sold."""
        self._surprises_kw, self._echoes = 0.0, Echoes()
        self.book = SessionBook(journal)
        self.garage = Garage(settings, wiring, journal, roster)
        self._bookings = Bookings(settings, self.book, self.garage)
        self.vehicles: dict[str, Vehicle] = {}
        """Those that are plugged in, and those that are expected."""
        self.vacated: set[str] = set()
        """The EVSEs whose setpoint is yet to be cleared."""
        for session in self.book.sessions.values():
            self._admit(session)
        self.draw_kw = sum(each.draw_kw * each.loss for each in self.book.on_evse.values())

    def present(self) -> list[Vehicle]:
        return [vehicle for vehicle in self.vehicles.values() if not vehicle.session.booked]

    def absent(self, now_s: float) -> list[Absence]:
        return self._bookings.absent(self._by_id(), now_s)

    def on_event(self, event: Event, now_s: float) -> bool:
        if event.vehicle_id:
            event = event.model_copy(update={"vehicle_id": self.garage.identify(event.vehicle_id)})
        key = session_key(event.evse_id, event.session_id)
        if event.type == "plug_out":
            if ended := self.book.sessions.get(key):
                self._end(ended, event, now_s)
                return ended.grant.limited_by != "complete" or bool(ended.request.discharge_kw)
            self.book.remember_ending(key, event, now_s)
            if event.evse_id not in self.book.on_evse:
                self.vacated.add(event.evse_id)
            return False
        if event.type == "update":
            if session := self.book.find(event.evse_id, event.session_id):
                is_newest = self.book.update(session, event, now_s)
                self._admit_with(session, event.soc_percent if is_newest else None, now_s)
            return session is not None
        session, replaced = self.book.open(event, now_s)
        for old in replaced:
            self._end(old, None, now_s, self.book.moment_s(event, now_s))
        if session:
            vehicle = self._admit_with(session, event.soc_percent, now_s)
            if not session.booked:
                self.vacated.discard(session.evse_id)
                self._hold_unattended(vehicle, now_s)
                if status := self._chargers.status.get(session.evse_id):
                    readings.take_status(session, status, now_s)
        return session is not None and session.arrival_s < now_s + self._near_s

    def on_reading(self, reading: Reading, now_s: float) -> tuple[bool, bool]:
        """Returns whether the reading calls for a new plan, and whether for new setpoints."""
        session = self.book.find(reading.evse_id, reading.session_id)
        if session is None:
            return False, False
        if session.booked:
            raise Refused(f"session {reading.session_id!r} is booked, but has not plugged in")
        vehicle = self.vehicles[session.key]
        standing, manner = _standing(vehicle, now_s), _manner(session)
        expected_kwh, since_s = session.delivered_kwh(now_s), session.read_s or session.arrival_s
        with self._watching(session):
            if reading.power_kw is not None or reading.energy_kwh is not None:
                readings.take(vehicle, reading, now_s)
        missed_kwh = session.delivered_kwh(now_s) - expected_kwh
        if abs(missed_kwh) * 3600 <= vehicle.rated_kw * (now_s - since_s):
            self._grid.correct(missed_kwh * session.loss, since_s, now_s)
        changed = self._take_charge(self.vehicles[session.key], reading.soc_percent, now_s)
        changed |= abs(missed_kwh) > 1.0 or standing != _standing(self.vehicles[session.key], now_s)
        return changed, changed or manner != _manner(session)

    def on_grid_reading(self, reading: GridReading, limit_kw: float, now_s: float) -> bool:
        """`limit_kw` is the lowest in force. Returns whether a vehicle's meter was found out."""
        draws = Draws.of(self.present(), self._surprises_kw, now_s)
        self._grid.read(reading, draws, limit_kw, now_s)
        idle = (each for each in self.book.on_evse.values() if each.idle and not each.suspended_s)
        found = self._echoes.drawing(idle, reading.power_kw - draws.expected_kw, now_s)
        for session in found:
            with self._watching(session):
                readings.condemn(session, now_s)
        return bool(found)

    def on_report(self, report: VehicleReport, now_s: float) -> bool:
        vehicle_id = self.garage.identify(report.vehicle_id)
        known, time_s = self.garage.known(vehicle_id), now_s
        if report.time:
            time_s = min(report.time.timestamp(), now_s)
        if time_s < known.soc_s <= now_s:
            return False
        self.garage.note(vehicle_id, replace(known, soc_percent=report.soc_percent, soc_s=time_s))
        self._bookings.forget(vehicle_id)
        if vehicle := self._by_id().get(vehicle_id):
            is_earlier = time_s < vehicle.session.arrival_s
            if not is_earlier or vehicle.session.charge.last is None:
                witness: Witness = "guess" if is_earlier else "vehicle"
                return self._take_charge(vehicle, report.soc_percent, now_s, witness)
        return False

    def on_result(self, result: SetpointResult, now_s: float) -> None:
        session = self.book.find(result.evse_id, result.session_id)
        if session is None or session.booked or result.seq > session.grant.seq:
            return
        if result.status == "accepted":
            session.confirm(result.seq, self.vehicles[session.key].response_s, now_s)
        elif result.seq == session.grant.seq:
            session.unconfirmed_s = now_s - CONFIRM_S
        self.book.touch(session)

    def on_status(self, status: EvseStatus, now_s: float) -> bool:
        session = self.book.on_evse.get(status.evse_id)
        if session is None:
            return False
        if status.vacant and not (
            status.time and status.time.timestamp() < (session.event_time_s or 0)
        ):
            self._end(session, None, now_s)
            return True
        was_idle = session.idle
        with self._watching(session):
            readings.take_status(session, status, now_s)
        return was_idle != session.idle

    def review(self, now_s: float) -> bool:
        """Take in what time alone shows, before a step."""
        replan = False
        for session in [each for each in self.book.on_evse.values() if each.suspended_s]:
            was_idle = session.idle
            with self._watching(session, saves=False):
                readings.review(session, now_s)
            replan |= was_idle != session.idle
        for vehicle in self.vehicles.values():
            if (heat := vehicle.precondition) and not vehicle.session.booked:
                vehicle.session.count(now_s)
                vehicle.session.aside_kw = heat.max_kw * (heat.start_s <= now_s < heat.end_s)
        return replan

    def next_review_s(self, now_s: float) -> float:
        """When a suspended vehicle will have had the time to take up its offer."""
        times_s = (
            each.raised_s + each.lag_s for each in self.book.on_evse.values() if each.suspended_s
        )
        return min((time_s for time_s in times_s if time_s > now_s), default=math.inf)

    def tidy(self, now_s: float) -> None:
        """End abandoned sessions, book the roster, and now and then learn from the history."""
        if abs(now_s - self._learned_s) > DAY_S or len(self._history) > 1.25 * self._learned + 10:
            self.book.prune(now_s)
            self._learned_s, self._learned = now_s, len(self._history)
            self.garage.learn()
            self._bookings.forget()
        for key, vehicle in list(self.vehicles.items()):
            session = vehicle.session
            if session.booked:
                if vehicle.rostered or now_s > session.arrival_s + NO_SHOW_S:
                    del self.vehicles[key]
                continue
            conduct.forget_stale(session, now_s)
            if readings.is_silent(session, now_s):
                with self._watching(session):
                    readings.review(session, now_s)
            vehicle.refresh(now_s)
            last_s = max(vehicle.expected.departure_s, session.heard_s)
            if now_s > last_s + ABANDONED_S and not session.request.stationary:
                self._end(session, None, now_s, vehicle.expected.departure_s)
        for booking in list(self.book.bookings.values()):
            lapse_s = booking.arrival_s + NO_SHOW_S
            if now_s <= lapse_s and booking.key not in self.vehicles:
                self._admit(booking)
            elif now_s > lapse_s and self.book.saw_pass(
                max(lapse_s, self._bookings.leaves_s(booking)), now_s
            ):
                self._end(booking, None, now_s)
        if self.garage.timetable.vehicle_ids:
            self.vehicles |= {
                each.key: each for each in self._bookings.rostered(self._by_id(), now_s)
            }

    def _by_id(self) -> dict[str, Vehicle]:
        return {name: each for each in self.present() if (name := each.session.request.vehicle_id)}

    @contextmanager
    def _watching(self, session: Session, saves: bool = True) -> Iterator[None]:
        """Carry what is learned of a session over to its vehicle and the fleet's totals."""
        draw_kw, expected_kw, shape = (
            session.draw_kw * session.loss,
            session.expected_kw,
            _shape(session),
        )
        try:
            yield
        finally:
            self.draw_kw += session.draw_kw * session.loss - draw_kw
            self._surprises_kw += abs(session.expected_kw - expected_kw)
            if saves:
                self.book.touch(session)
            if shape != _shape(session):
                old, new = self.vehicles[session.key].outlet, self._admit(session).outlet
                if old.kw_per_a and new.kw_per_a and new.phases != old.phases:
                    # The same amperes are another power once the car's phases are known.
                    session.rescale(new.kw_per_a / old.kw_per_a)
                    self._admit(session)

    def _take_charge(
        self, vehicle: Vehicle, percent: float | None, now_s: float, witness: Witness = "vehicle"
    ) -> bool:
        """Take a report of its charge. Returns whether that calls for a new plan."""
        session, battery = vehicle.session, vehicle.battery
        if (moved := battery.take(percent, witness, now_s)) is None:
            return False
        self.book.touch(session)
        if moved < 0.01 and battery.is_sized and witness == "vehicle":
            return False
        new_kwh = self._admit(session).expected.energy_kwh
        is_resized = abs(new_kwh - vehicle.expected.energy_kwh) > 0.015 * battery.capacity_kwh
        return moved > 1.5 or is_resized

    def _admit_with(self, session: Session, percent: float | None, now_s: float) -> Vehicle:
        """Admit a session whose event may have told its charge. Else telematics may have."""
        vehicle, known = self._admit(session), self.garage.known(session.request.vehicle_id)
        witness: Witness = "guess" if session.booked else "person"
        is_open = session.charge.last is None or session.charge.is_guess
        if (
            percent is None
            and is_open
            and 0 <= now_s - known.soc_s < REPORT_S
            and not session.booked
        ):
            percent, witness = known.soc_percent, "guess"
        if percent is not None:
            self._take_charge(vehicle, percent, now_s, witness)
        return self.vehicles[session.key]

    def _admit(self, session: Session) -> Vehicle:
        if not session.booked and (charger := self._wiring.charger(session.evse_id)):
            session.circuit, session.lag_s = circuit_of(charger), max(LAG_S, charger.response_s)
        vehicle = self.vehicles[session.key] = self.garage.vehicle(session)
        vehicle.refresh(max(session.heard_s, session.counted_s))
        return vehicle

    def _hold_unattended(self, vehicle: Vehicle, now_s: float) -> None:
        """Until its first setpoint takes hold, a charger allows what it does without one."""
        session = vehicle.session
        power_kw = self._chargers.unattended_kw(session.evse_id, vehicle.outlet, vehicle.rated_kw)
        confirms = self._chargers.confirms(session.evse_id)
        if power_kw:
            until_s = FOREVER_S if confirms else now_s + vehicle.response_s
            session.holds.append(Hold(0, power_kw, until_s))

    def _end(
        self, session: Session, event: Event | None, now_s: float, left_s: float | None = None
    ) -> None:
        vehicle = self.vehicles.pop(session.key, None)
        self.book.close(session, event, now_s)
        if session.booked or vehicle is None:
            return
        self.draw_kw -= session.draw_kw * session.loss
        self._surprises_kw += abs(session.expected_kw)
        if session.evse_id not in self.book.on_evse:
            self.vacated.add(session.evse_id)
        left_s = max(left_s or self.book.moment_s(event, now_s), session.arrival_s + 1)
        stay = as_stay(vehicle, self._chargers, self._grid.billing, left_s, now_s)
        session.stop(now_s)
        self.book.record(stay)
        self.garage.remember(vehicle, stay)
        self._bookings.forget(stay.vehicle_id or "none")


def _shape(session: Session) -> tuple[object, ...]:
    """What readings can show that a vehicle is built from."""
    slowing = session.slowing if session.is_slowing else None
    return session.phases, session.terminals, session.loss, session.least_kw, slowing


def _manner(session: Session) -> tuple[object, ...]:
    """How readings have shown it to depart from its setpoint."""
    takes = session.takes_kw, session.refused_kw, session.meter.follows == 1
    return *takes, session.overdraw_kw, session.feeds_kw, session.blind


def _standing(vehicle: Vehicle, now_s: float) -> tuple[object, ...]:
    session = vehicle.session
    done = vehicle.room_kwh(session.delivered_kwh(now_s)) < DONE_KWH
    outlet = vehicle.outlet.phases, session.terminals, session.loss
    return done, session.takes_kw is None, session.idle, vehicle.min_kw, outlet
