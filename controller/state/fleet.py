"""The vehicles on site: what their messages do to them, and how they become history."""

from collections.abc import Sequence

import numpy as np

from controller.forecast.drivers import Drivers
from controller.site.calendar import DAY_S
from controller.site.circuits import Wiring
from controller.site.messages import Event, EvseStatus, Reading, SetpointResult
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.state.chargers import Chargers
from controller.state.grid import Draws, Grid
from controller.state.journal import Journal, Refused
from controller.state.session_book import ABANDONED_S, NO_SHOW_S, SessionBook, event_moment_s
from controller.state.sessions import CONFIRM_S, FOREVER_S, RAMP_S, Hold, Session, session_key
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
        self._settings, self._wiring, self._chargers = settings, wiring, chargers
        self._grid = grid
        self._history = journal.state.history
        self._drivers = Drivers(settings, roster)
        self._drivers.learn(self._history)
        self._learned_s, self._learned = -np.inf, 0
        self.book = SessionBook(journal)
        self.vehicles: dict[str, Vehicle] = {}
        self.vacated: set[str] = set()
        """The EVSEs whose setpoint is yet to be cleared."""
        for session in self.book.sessions.values():
            self._admit(session)
        self.draw_kw = sum(session.draw_kw for session in self.book.on_evse.values())

    def present(self) -> list[Vehicle]:
        return [vehicle for vehicle in self.vehicles.values() if not vehicle.session.booked]

    def on_event(self, event: Event, now_s: float) -> bool:
        key = session_key(event.evse_id, event.session_id)
        if event.type == "plug_out":
            if key in self.vehicles:
                self._end(self.vehicles[key].session, event, now_s)
                return True
            self.book.remember_ending(key, event, now_s)
            if event.evse_id not in self.book.on_evse:
                self.vacated.add(event.evse_id)
            return False
        if event.type == "update":
            if session := self.book.find(event.evse_id, event.session_id):
                self.book.update(session, event, now_s)
                self._admit(session)
            return session is not None
        session, replaced = self.book.open(event, now_s)
        for old in replaced:
            self._end(old, None, now_s, event_moment_s(event, now_s))
        if session:
            vehicle = self._admit(session)
            if not session.booked:
                self.vacated.discard(session.evse_id)
                self._hold_unattended(vehicle, now_s)
        return session is not None

    def on_reading(self, reading: Reading, now_s: float) -> tuple[bool, bool]:
        """Returns whether the reading calls for a new plan, and whether for new setpoints."""
        session = self.book.find(reading.evse_id, reading.session_id)
        if session is None:
            return False, False
        if session.booked:
            raise Refused(f"session {reading.session_id!r} is booked, but has not plugged in")
        vehicle = self.vehicles[session.key]
        if (reading.energy_kwh or 0) < -0.1 and not session.request.discharge_kw:
            raise Refused("energy_kwh is negative, but the vehicle has no discharge_kw")
        rated_kw = max(vehicle.rated_kw, vehicle.outlet.max_kw if vehicle.outlet.charger else 0)
        if abs(reading.power_kw or 0) > 10 * max(rated_kw, 10):
            raise Refused("power_kw is over ten times the EVSE's rating; is it in watts?")
        before = _standing(vehicle, now_s)
        expected_kwh, phases = session.delivered_kwh(now_s), session.phases
        since_s = session.read_s or session.arrival_s
        conduct = _conduct(session)
        self.draw_kw -= session.draw_kw
        session.read(reading, now_s)
        self.draw_kw += session.draw_kw
        self.book.touch(session)
        if session.phases != phases:
            self._rephase(vehicle)
        missed_kwh = session.delivered_kwh(now_s) - expected_kwh
        if abs(missed_kwh) * 3600 <= vehicle.rated_kw * (now_s - since_s):
            self._grid.correct(missed_kwh, since_s, now_s)
        changed = abs(missed_kwh) > 1.0 or before != _standing(self.vehicles[session.key], now_s)
        return changed, changed or conduct != _conduct(session)

    def on_result(self, result: SetpointResult, now_s: float) -> None:
        session = self.book.find(result.evse_id, result.session_id)
        if session is None or result.seq > session.grant.seq:
            return
        if result.status == "accepted":
            session.confirm(result.seq, self.vehicles[session.key].response_s, now_s)
        elif result.seq == session.grant.seq:
            session.unconfirmed_s = now_s - CONFIRM_S
        self.book.touch(session)

    def on_status(self, status: EvseStatus, now_s: float) -> bool:
        session = self.book.on_evse.get(status.evse_id)
        if not (session and status.vacant):
            return False
        if status.time and status.time.timestamp() < (session.event_time_s or 0):
            return False
        self._end(session, None, now_s)
        return True

    def tidy(self, now_s: float) -> None:
        """End abandoned sessions and bookings, and now and then learn from the history."""
        for vehicle in list(self.vehicles.values()):
            session = vehicle.session
            session.forget_stale(now_s)
            vehicle.refresh(now_s)
            if session.booked:
                gone = now_s > session.arrival_s + NO_SHOW_S
            else:
                last_s = max(vehicle.expected.departure_s, session.heard_s)
                gone = now_s > last_s + ABANDONED_S and not session.request.stationary
            if gone:
                self._end(session, None, now_s, vehicle.expected.departure_s)
        if abs(now_s - self._learned_s) > DAY_S or len(self._history) > 1.25 * self._learned + 10:
            self.book.prune(now_s)
            self._learned_s, self._learned = now_s, len(self._history)
            self._drivers.learn(self._history)

    def draws(self, now_s: float) -> Draws:
        rows, loads = [], []
        for vehicle in self.present():
            session = vehicle.session
            least_kw = most_kw = session.draw_kw
            if (session.read_s or 0) <= session.raised_s:
                least_kw = min(least_kw, session.steady_kw(now_s))
            if now_s - session.raised_s < RAMP_S:
                most_kw = max(most_kw, session.grant.power_kw)
            sure_kw = min(least_kw, 0) if session.read_s is None else least_kw
            rows.append((sure_kw, least_kw, max(most_kw, session.held_kw(now_s))))
            loads.append(vehicle.outlet.meter_per_kw)
        return Draws(*np.reshape(rows, (-1, 3)).T @ np.reshape(loads, (-1, 4)))

    def _admit(self, session: Session) -> Vehicle:
        vehicle = Vehicle.of(session, self._settings, self._wiring, self._drivers)
        vehicle.refresh(session.heard_s)
        self.vehicles[session.key] = vehicle
        return vehicle

    def _rephase(self, old: Vehicle) -> None:
        """The same amperes are another power once the car's phases are known."""
        new = self._admit(old.session)
        if old.outlet.kw_per_a and new.outlet.kw_per_a and new.outlet.phases != old.outlet.phases:
            old.session.rescale(new.outlet.kw_per_a / old.outlet.kw_per_a)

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
        vehicle = self.vehicles.pop(session.key)
        self.book.close(session, event, now_s)
        if session.booked:
            return
        self.draw_kw -= session.draw_kw
        session.stop(now_s)
        if session.evse_id not in self.book.on_evse:
            self.vacated.add(session.evse_id)
        self.book.record(vehicle.as_history(left_s or event_moment_s(event, now_s), now_s))


def _conduct(session: Session) -> tuple[float | None, ...]:
    """How readings have shown it to depart from its setpoint."""
    return session.takes_kw, session.overdraw_kw, session.feeds_kw


def _standing(vehicle: Vehicle, now_s: float) -> tuple[object, ...]:
    session = vehicle.session
    done = vehicle.room_kwh(session.delivered_kwh(now_s)) < DONE_KWH
    return done, session.takes_kw is None, session.idle, vehicle.outlet
