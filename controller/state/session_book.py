"""Who is plugged in: events in any order and number, turned into sessions and history."""

import math
from itertools import islice

from controller.site.calendar import DAY_S
from controller.site.messages import Event, Request
from controller.site.records import Stay
from controller.state.journal import Ending, Journal, Refused
from controller.state.sessions import Session, session_key

MAX_SESSIONS = 50_000
MAX_HISTORY = 50_000
MAX_ENDINGS = 200_000
HISTORY_S = 90 * DAY_S
ENDING_S = 7 * DAY_S
ABANDONED_S = 3 * DAY_S
"""A session that is this long past its departure, and as long silent, has lost its plug-out."""
_LATE_EVENT_S = 2 * DAY_S


class SessionBook:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._state = journal.state
        self.sessions = journal.state.sessions
        self.on_evse = {each.evse_id: each for each in self.sessions.values() if not each.booked}
        self.bookings = {key: each for key, each in self.sessions.items() if each.booked}

        self._awake_s: float | None = None
        self._downtime_s = 0.0

    def wake(self, known_s: float, now_s: float) -> None:
        """Control goes on, after a start or a step of the clock. It last ran at `known_s`."""
        self._awake_s, self._downtime_s = now_s, max(now_s - known_s, 0.0)
        for session in self.sessions.values():
            # Downtime is not the vehicle's silence.
            session.heard_s += self._downtime_s
            session.resumed_s = now_s

    def saw_pass(self, time_s: float, now_s: float) -> bool:
        """Whether a time is past, by a clock that has not just leapt over it."""
        awake_s = self._awake_s or now_s
        return time_s < now_s and (awake_s < time_s or now_s - awake_s > DAY_S)

    def moment_s(self, event: Event | None, now_s: float) -> float:
        """When an event happened, as far as its sender's clock can be believed."""
        time_s = _time_s(event) or now_s
        return time_s if self._deaf_s(now_s) - _LATE_EVENT_S < time_s <= now_s else now_s

    def touch(self, session: Session) -> None:
        self._journal.changes.sessions[session.key] = session

    def find(self, evse_id: str, session_id: str) -> Session | None:
        """The open session, or None if it has ended. One that was never seen is refused."""
        key = session_key(evse_id, session_id)
        if key not in self.sessions and key not in self._state.endings:
            raise Refused(f"there is no session {session_id!r} on this EVSE")
        return self.sessions.get(key)

    def open(self, event: Event, now_s: float) -> tuple[Session | None, list[Session]]:
        """Take a plug-in or booking. Returns the session if it is new, and those it replaces."""
        key, time_s = session_key(event.evse_id, event.session_id), _time_s(event)
        booked = event.type == "booking"
        known = self.sessions.get(key)
        if known and not known.booked:
            return None, []
        if (ending := self._state.endings.get(key)) and not _is_after(time_s, ending.event_time_s):
            raise Refused(f"session {event.session_id!r} has ended; a new one needs a new id")
        if event.departure and event.departure.timestamp() < self._deaf_s(now_s) - ABANDONED_S:
            raise Refused("the departure is more than three days ago, so the event is stale")
        occupant = None if booked else self.on_evse.get(event.evse_id)
        if occupant and _is_after(occupant.event_time_s, time_s, within_s=_LATE_EVENT_S):
            raise Refused(f"the newer session {occupant.session_id!r} is on this EVSE")
        if len(self.sessions) >= MAX_SESSIONS and not (known or occupant):
            raise Refused(f"the site has {MAX_SESSIONS} open sessions, which is the most")

        booking = known or (None if booked else self._booking_for(event, now_s))
        request = _merged(booking.request if booking else Request(), event)
        arrival_s = (
            event.arrival.timestamp() if booked and event.arrival else self.moment_s(event, now_s)
        )
        session = Session(
            event.evse_id, event.session_id, arrival_s, request, now_s, booked, time_s
        )
        session.due_s = arrival_s if booked else None
        if booking and not booked:
            session.due_s, session.charge = booking.arrival_s, booking.charge
        if booking:
            session.committed_s = booking.committed_s
            self._remove(booking)
        self.sessions[key] = session
        if booked:
            self.bookings[key] = session
        else:
            self.on_evse[event.evse_id] = session
        self.touch(session)
        return session, [each for each in (booking, occupant) if each and each.key != key]

    def update(self, session: Session, event: Event, now_s: float) -> bool:
        """Returns whether it is the newest event of its session."""
        time_s = _time_s(event)
        if is_overtaken := _is_after(session.event_time_s, time_s, within_s=_LATE_EVENT_S):
            # An overtaken update may still fill in what nothing newer has said.
            session.request = _merged(_merged(session.request, event), session.request)
        else:
            session.request = _merged(session.request, event)
            session.event_time_s = time_s or session.event_time_s
        if session.booked and event.arrival:
            session.arrival_s = session.due_s = event.arrival.timestamp()
        session.heard_s = now_s
        self.touch(session)
        return not is_overtaken

    def close(self, session: Session, event: Event | None, now_s: float) -> None:
        self._remove(session)
        self.remember_ending(session.key, event, now_s, session.event_time_s)

    def remember_ending(
        self, key: str, event: Event | None, now_s: float, last_time_s: float | None = None
    ) -> None:
        endings = self._state.endings
        endings.pop(key, None)
        endings[key] = Ending(now_s, _time_s(event) or last_time_s)
        self._journal.changes.endings[key] = endings[key]
        for old in list(islice(endings, max(len(endings) - MAX_ENDINGS, 0))):
            self._forget_ending(old)

    def record(self, stay: Stay) -> None:
        self._state.history.append(stay)
        self._journal.changes.history.append(stay)

    def prune(self, now_s: float) -> None:
        history = self._state.history
        # A clock that is far ahead must not make everything old.
        now_s = min([now_s, *(each.departure_s for each in history[-20:])])
        history[:] = [
            each for each in history[-MAX_HISTORY:] if each.departure_s > now_s - HISTORY_S
        ]
        endings = self._state.endings
        for key in [key for key, ending in endings.items() if ending.ended_s < now_s - ENDING_S]:
            self._forget_ending(key)

    def _deaf_s(self, now_s: float) -> float:
        """Since when events may have waited at the broker."""
        is_catching_up = now_s - (self._awake_s or now_s) < 3600
        return now_s - self._downtime_s * is_catching_up

    def _forget_ending(self, key: str) -> None:
        del self._state.endings[key]
        self._journal.changes.endings[key] = None

    def _remove(self, session: Session) -> None:
        self.sessions.pop(session.key, None)
        self.bookings.pop(session.key, None)
        if self.on_evse.get(session.evse_id) is session:
            del self.on_evse[session.evse_id]
        self._journal.changes.sessions[session.key] = None

    def _booking_for(self, event: Event, now_s: float) -> Session | None:
        """The vehicle's first booking that this stay overlaps, on whichever EVSE."""
        leaves_s = event.departure.timestamp() if event.departure else math.inf
        matches = [
            booking
            for booking in self.bookings.values()
            if event.vehicle_id
            and booking.request.vehicle_id == event.vehicle_id
            and booking.arrival_s < leaves_s
            and not (booking.request.departure and booking.request.departure.timestamp() < now_s)
        ]
        return min(matches, key=lambda booking: booking.arrival_s, default=None)


def _time_s(event: Event | None) -> float | None:
    return event.time.timestamp() if event and event.time else None


def _is_after(time_s: float | None, other_s: float | None, within_s: float = float("inf")) -> bool:
    return time_s is not None and other_s is not None and 0 < time_s - other_s < within_s


def _merged(request: Request, news: Request) -> Request:
    given = {name: getattr(news, name) for name in Request.model_fields}
    merged = request.model_copy(update={k: v for k, v in given.items() if v is not None})
    if merged.discharge_kw or merged.stationary:
        has_charge = merged.stored_kwh is not None or merged.soc_percent is not None
        if not (merged.discharge_kw and merged.capacity_kwh and has_charge):
            raise Refused(
                "a battery that feeds back needs discharge_kw, capacity_kwh and stored_kwh or "
                "soc_percent"
            )
        if max(merged.stored_kwh or 0, merged.min_stored_kwh or 0) > merged.capacity_kwh:
            raise Refused("stored_kwh and min_stored_kwh must be at most capacity_kwh")
    elif (merged.energy_kwh or 0) < 0:
        raise Refused("energy_kwh is negative, but the vehicle has no discharge_kw")
    return merged
