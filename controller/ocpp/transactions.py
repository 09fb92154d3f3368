"""A charger's transactions and states, which may be repeated, late or missing, as sessions."""

import asyncio
import secrets
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Literal

from controller.ocpp.charger import Charger
from controller.ocpp.connector import FREE, IN_TRANSACTION, SUSPENDED, Attempts, Connector, State
from controller.ocpp.metering import IDLE_W, Sample, Tally
from controller.ocpp.readings import OLD_S, Readings
from controller.ocpp.store import Session
from controller.site.messages import PowerWindow, Request, as_time

GRACE_S = 3.0
"""How long to wait, by the wall clock, for a message that should be right behind another."""
_MAX_WAITING = 64
# The reasons that a charger gives for a stop that no person and no fault has caused.
_UNPROMPTED = ("other", "stoppedbyev", "timeout", "energylimitreached", "localoutofcredit")
# A stop that names no cause counts as the pause's doing only if it follows this soon.
_AFTER_PAUSE_S = 60.0
_CAPS_AHEAD_S = 7 * 86400.0
_MAX_WINDOWS = 200
# A profile that came with a remote start waits this long for its transaction.
_START_WITHIN_S = 600.0


class Transactions:
    """Call `charger.settle()` after each message."""

    def __init__(self, charger: Charger) -> None:
        self.readings = Readings(charger)
        self.live: dict[str, Session] = {}
        """By transaction id."""
        self._charger = charger
        self._id = charger.settings.id
        for session in charger.store.live_sessions.pop(self._id, ()):
            self.live[session.transaction_id] = session
            connector = charger.connector(session.connector)
            if connector and session.state == "open":
                connector.session = session

    def by_transaction(self, transaction_id: str) -> Session | None:
        store = self._charger.store
        live = self.live.get(transaction_id)
        return live or store.ended_session(self._id, "transaction_id", transaction_id)

    def by_start(self, start_key: str) -> Session | None:
        live = next((each for each in self.live.values() if each.start_key == start_key), None)
        return live or self._charger.store.ended_session(self._id, "start_key", start_key)

    def stamp_s(self, stamp: object, *, may_be_queued: bool = True) -> float | None:
        charger = self._charger
        return charger.skew.read(stamp, charger.clock.now_s(), may_be_queued=may_be_queued)

    def begin(
        self, transaction_id: str, start_key: str, stamp_s: float | None, meter_wh: float | None
    ) -> Session:
        """A new transaction, which waits until it is placed."""
        waiting = [each for each in self.live.values() if each.state == "waiting"]
        if len(waiting) >= _MAX_WAITING:
            self.end(waiting[0], "closed")
        scale = self._charger.settings.quirks.energy_scale
        now_s = self._charger.clock.now_s()
        tally = Tally(scale=scale or 1.0, scale_is_known=bool(scale))
        tally.add(Sample(stamp_s, begin_wh=meter_wh), now_s, self._charger.rating.max_w)
        name = f"{self._id}-{secrets.token_hex(6)}"
        session = Session(name, transaction_id, start_key, now_s, stamp_s, tally=tally)
        self.live[transaction_id] = session
        self._save(session)
        return session

    def recover(self, transaction_id: str, number: int, stamp_s: float | None) -> Session | None:
        """The session of a transaction that goes on, though we missed its start or closed it."""
        known = self.by_transaction(transaction_id)
        connector = self._charger.connector(number)
        if (known and known.state != "closed") or connector is None:
            return known
        if known and (connector.session or connector.state not in (*IN_TRANSACTION, "occupied")):
            return known
        if connector.state in (*FREE, "finishing") and self._is_old(stamp_s):
            return None
        session = self.begin(transaction_id, "", stamp_s, None)
        if known:
            session.request = Request(vehicle_id=known.request.vehicle_id)
        self.place(session, number, is_queued=connector.state in FREE)
        return session

    def identify(self, session: Session, tag: str, is_allowed: bool) -> bool:
        """Whether the session goes on."""
        if not is_allowed:
            self._charger.log.warning("refused an id tag", backend=self._charger.backend_url)
            self.end(session, "stopped")
            return False
        if tag:
            self._update(session, Request(vehicle_id=tag))
        if session.awaits_tag:
            self._open(session)
        return True

    def place(self, session: Session, number: int | None, *, is_queued: bool = False) -> None:
        """Opens the session, unless it may be one that the charger is only now telling of."""
        connector = self._charger.connector(number)
        if connector is None or session.state != "waiting" or session.connector:
            return
        session.connector = connector.number
        self._save(session)
        if not (is_queued or self._is_old(session.stamp_s)):
            self._open(session)
        elif connector.session and _precedes(session, connector.session):
            self.end(session, "closed")
        else:
            connector.wants_status = True
            if not _is_overtaken(session, connector):
                self._after_grace(lambda: self._open(session))

    def end(self, session: Session, state: Literal["closed", "stopped"]) -> None:
        connector = self._charger.connector(session.connector)
        if connector and session.state == "open":
            self._charger.log.info("session ended", evse=connector.evse_id, session=session.id)
            self._charger.tell(connector, session, "plug_out")
            connector.session = connector.order = connector.held = None
            connector.resumed, connector.is_vacant, connector.paused_s = False, True, None
        if self.live.get(session.transaction_id) is session:
            del self.live[session.transaction_id]
        session.state = "stopped" if session.state == "stopped" else state
        self._save(session)
        if self._charger.memory.caps:
            self.caps_changed()

    def stop(self, session: Session, meter_wh: float | None, reason: str) -> None:
        """`reason` is in lower case, and empty if the stop names neither a cause nor a person."""
        charger, tally = self._charger, session.tally
        if meter_wh is not None and session.state != "stopped":
            tally.finish(meter_wh, charger.clock.now_s(), charger.rating.max_w)
        connector = charger.connector(session.connector)
        if connector and connector.session is session:
            self.readings.publish(connector, session, Sample(power_w=0.0), tally.readings > 0)
            if connector.paused_s is not None:
                is_prompt = charger.clock.now_s() < connector.paused_s + _AFTER_PAUSE_S
                if reason in _UNPROMPTED or (is_prompt and not reason):
                    self._after_grace(lambda: self._blame_pause(connector, session))
        self.end(session, "stopped")

    def meter(self, session: Session | None, number: int | None, samples: Sequence[Sample]) -> None:
        if session and session.state == "waiting" and self._goes_on(session, samples):
            self._open(session)
        connector = self._charger.connector((session and session.connector) or number)
        self.readings.take(connector, session, samples)

    def needs(self, connector: Connector, request: Request) -> None:
        """What a vehicle asks for from now on."""
        session = connector.session
        if session is None:
            connector.early_needs = request
            return
        if request.energy_kwh is not None:
            total_kwh = min(request.energy_kwh + session.tally.energy_kwh, 100_000)
            request = request.model_copy(update={"energy_kwh": total_kwh})
        self._update(session, request)
        # The vehicle awaits a profile, even if the new plan leaves its limit as it is.
        self._after_grace(lambda: self._doubt(connector, session))

    def caps_changed(self) -> None:
        """Ties the backend's profiles to the transactions, and tells the controller of them."""
        charger, memory, now_s = self._charger, self._charger.memory, self._charger.clock.now_s()
        busy = [(each, each.session) for each in charger.connectors.values() if each.session]
        for cap in [each for each in memory.caps if each.purpose == "transaction"]:
            for connector, session in busy if cap.transaction_id is None else ():
                is_next = not cap.connector and session.received_s >= cap.received_s
                if is_next or cap.connector == connector.number:
                    cap.transaction_id = session.transaction_id
            is_awaited = cap.transaction_id is None and now_s < cap.received_s + _START_WITHIN_S
            if not (is_awaited or cap.transaction_id in self.live):
                memory.caps.remove(cap)
        for connector, session in busy:
            spans = charger.ceiling(connector, session).spans(now_s, now_s + _CAPS_AHEAD_S)
            windows = tuple(
                PowerWindow(start=as_time(start_s), end=as_time(end_s), max_kw=power_w / 1000)
                for start_s, end_s, power_w in islice(spans, _MAX_WINDOWS)
            )
            if windows or session.request.power_limits:
                self._update(session, Request(power_limits=windows))
        charger.store.save_memory(self._id, memory)

    def status(self, connector: Connector, state: State, stamp_s: float | None) -> None:
        session = connector.session
        if session and stamp_s and stamp_s < min(session.stamp_s or 0, session.received_s - OLD_S):
            return  # It was queued before this session began.
        if state in (*FREE, *SUSPENDED) or (connector.state, state) == ("charging", "finishing"):
            connector.stray_w = 0.0
        connector.state, connector.state_stamp_s, connector.wants_status = state, stamp_s, False
        if state == "charging":
            # Some chargers resume without a limit, and heed only the next profile.
            connector.resend = connector.resend or connector.resumed
            connector.resumed = False
        elif session and state != "occupied":
            session.tally.power_w = None
        if state in FREE:
            connector.early_needs = Request()
            for each in self.on(connector):
                self.end(each, "closed")
        elif state in (*IN_TRANSACTION, "occupied"):
            for each in self.on(connector):
                self._open(each)
        elif session and state == "finishing":
            self._after_grace(lambda: self._finish(connector, session))
        elif session and state == "preparing" and (session.has_charged or connector.rebooted):
            self.end(session, "closed")
        if connector.session and state in IN_TRANSACTION:
            connector.rebooted = False
            connector.session.has_charged = True
            self._save(connector.session)
        if state in (*FREE, "preparing", "finishing", *IN_TRANSACTION):
            connector.is_vacant = state not in IN_TRANSACTION

    def on(self, connector: Connector) -> list[Session]:
        return [each for each in self.live.values() if each.connector == connector.number]

    def _is_old(self, stamp_s: float | None) -> bool:
        charger = self._charger
        oldest_s = charger.clock.now_s() + charger.skew.offset_s - OLD_S
        return stamp_s is not None and stamp_s < oldest_s

    def _goes_on(self, session: Session, samples: Sequence[Sample]) -> bool:
        """A fresh sample of an old transaction shows that the queue has been worked off."""
        is_fresh = any(each.stamp_s and not self._is_old(each.stamp_s) for each in samples)
        return is_fresh and self._is_old(session.stamp_s)

    def _open(self, session: Session) -> None:
        connector = self._charger.connector(session.connector)
        if connector is None or session.state != "waiting":
            return
        # A recovered transaction has no start key, and its tag was judged when it began.
        is_unnamed = bool(session.start_key) and not session.request.vehicle_id
        session.awaits_tag = is_unnamed and self._charger.ocpp.allowed_tags is not None
        if session.awaits_tag:
            self._save(session)
            return
        for other in self.on(connector):
            if other is session:
                break
            self.end(other, "closed")
        session.state, session.received_s = "open", self._charger.clock.now_s()
        session.request = _merged(connector.early_needs, session.request)
        connector.session, connector.early_needs = session, Request()
        connector.rebooted = connector.is_vacant = False
        connector.attempts, connector.stray_w = Attempts(), 0.0
        self._save(session)
        self._charger.log.info("session began", evse=connector.evse_id, session=session.id)
        self._charger.tell(connector, session, "plug_in", session.request)
        if self._charger.memory.caps:
            self.caps_changed()

    def _update(self, session: Session, request: Request) -> None:
        session.request = _merged(session.request, request)
        self._save(session)
        connector = self._charger.connector(session.connector)
        if connector and session.state == "open":
            self._charger.tell(connector, session, "update", request)

    def _finish(self, connector: Connector, session: Session) -> None:
        is_drawing = (session.tally.power_w or 0) > IDLE_W
        if connector.session is session and connector.state == "finishing" and not is_drawing:
            self.end(session, "closed")

    def _blame_pause(self, connector: Connector, session: Session) -> None:
        """The transaction ended in a pause, and the vehicle is still there."""
        charger = self._charger
        if connector.session or connector.state in FREE:
            return
        event = "a pause ended its transaction, with the vehicle still plugged in"
        charger.log.warning(event, evse=connector.evse_id, session=session.id)
        if not charger.memory.ends_paused and charger.settings.quirks.never_pause is None:
            # Only once, since a limit may force the next pause too.
            charger.memory.ends_paused, connector.restart_tag = True, session.request.vehicle_id
            charger.remember()

    def _doubt(self, connector: Connector, session: Session) -> None:
        asked_s = self._charger.clock.now_s() - GRACE_S * self._charger.clock.speed
        if connector.session is session and connector.held and connector.held.accepted_s < asked_s:
            connector.resend = True

    def _after_grace(self, action: Callable[[], None]) -> None:
        def act() -> None:
            if self._charger.is_online:
                action()
                self._charger.settle()

        asyncio.get_running_loop().call_later(GRACE_S, act)

    def _save(self, session: Session) -> None:
        self._charger.store.save_session(self._id, session)


def _merged(old: Request, new: Request) -> Request:
    return Request(**old.model_dump(exclude_none=True) | new.model_dump(exclude_none=True))


def _is_overtaken(late: Session, connector: Connector) -> bool:
    """By the charger's own clock, the connector was free well after this session began."""
    free_s = connector.state_stamp_s if connector.state in FREE else None
    return bool(free_s and late.stamp_s and free_s > late.stamp_s + OLD_S)


def _precedes(late: Session, current: Session) -> bool:
    """By both clock and meter, since a reboot may reset either."""
    by_meter = (late.tally.register_wh or 0) <= (current.tally.register_wh or 0)
    return by_meter and (late.stamp_s or 0) < (current.stamp_s or 0)
