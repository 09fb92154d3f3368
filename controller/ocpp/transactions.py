"""A charger's transactions and states, which may be repeated, late or missing, as sessions."""

import asyncio
import secrets
from collections.abc import Callable, Sequence
from typing import Literal

from controller.ocpp.charger import Charger
from controller.ocpp.connector import IN_TRANSACTION, Connector, State
from controller.ocpp.fields import Payload, mappings
from controller.ocpp.metering import Sample, Tally, read_sample
from controller.ocpp.store import Session
from controller.site.messages import Reading, Request

GRACE_S = 3.0
"""How long to wait, by the wall clock, for a message that should be right behind another."""
_OLD_S = 120.0
_MAX_WAITING = 64
_TOLERANCE = 1.1


class Transactions:
    """Call `charger.settle()` after each message."""

    def __init__(self, charger: Charger, allowed_tags: Sequence[str] | None) -> None:
        self._charger = charger
        self._id = charger.settings.id
        self._allowed = None if allowed_tags is None else {tag.casefold() for tag in allowed_tags}
        self._live: dict[str, Session] = {}
        for session in charger.store.live_sessions.get(self._id, ()):
            self._live[session.transaction_id] = session
            connector = charger.connector(session.connector)
            if connector and session.state == "open":
                connector.session = session

    def allows(self, tag: str) -> bool:
        return self._allowed is None or tag.casefold() in self._allowed

    def by_transaction(self, transaction_id: str) -> Session | None:
        store = self._charger.store
        live = self._live.get(transaction_id)
        return live or store.ended_session(self._id, "transaction_id", transaction_id)

    def by_start(self, start_key: str) -> Session | None:
        live = next((each for each in self._live.values() if each.start_key == start_key), None)
        return live or self._charger.store.ended_session(self._id, "start_key", start_key)

    def stamp_s(self, stamp: object) -> float | None:
        return self._charger.skew.read(stamp, self._charger.clock.now_s())

    def begin(
        self, transaction_id: str, start_key: str, stamp_s: float | None, meter_wh: float | None
    ) -> Session:
        """A new transaction, which waits until it is placed."""
        waiting = [each for each in self._live.values() if each.state == "waiting"]
        if len(waiting) >= _MAX_WAITING:
            self.end(waiting[0], "closed")
        scale = self._charger.settings.quirks.energy_scale
        now_s = self._charger.clock.now_s()
        tally = Tally(scale=scale or 1.0, scale_is_known=bool(scale))
        tally.add(Sample(stamp_s, begin_wh=meter_wh), now_s, self._charger.rating.max_w)
        name = f"{self._id}-{secrets.token_hex(6)}"
        session = Session(name, transaction_id, start_key, now_s, stamp_s, tally=tally)
        self._live[transaction_id] = session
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
        if connector.state in ("available", "finishing") and self._is_old(stamp_s):
            return None
        session = self.begin(transaction_id, "", stamp_s, None)
        if known:
            session.request = Request(vehicle_id=known.request.vehicle_id)
        self.place(session, number, is_queued=connector.state == "available")
        return session

    def identify(self, session: Session, tag: str) -> bool:
        """Whether the tag may charge."""
        if not self.allows(tag):
            self._charger.log.warning("refused an id tag that is not in ocpp.allowed_tags")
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
            connector.resumed, connector.is_vacant = False, True
        if self._live.get(session.transaction_id) is session:
            del self._live[session.transaction_id]
        session.state = "stopped" if session.state == "stopped" else state
        self._save(session)

    def stop(self, session: Session, meter_wh: float | None) -> None:
        if meter_wh is not None and session.state != "stopped":
            session.tally.finish(meter_wh, self._charger.clock.now_s(), self._charger.rating.max_w)
        if session.tally.has_register:
            self._publish(session, Sample(power_w=0.0))
        self.end(session, "stopped")

    def samples(self, meter_values: object) -> list[Sample]:
        charger = self._charger

        def read(each: Payload) -> Sample:
            stamp_s = self.stamp_s(each.get("timestamp"))
            return read_sample(each, stamp_s, charger.settings.phases, charger.rating.voltage_v)

        return sorted(map(read, mappings(meter_values)), key=lambda sample: sample.stamp_s or 0)

    def meter(self, session: Session, samples: Sequence[Sample]) -> None:
        if session.state not in ("waiting", "open") or not samples:
            return
        if session.state == "waiting" and self._goes_on(session, samples[-1]):
            self._open(session)
        for sample in samples:
            session.tally.add(sample, self._charger.clock.now_s(), self._charger.rating.max_w)
        self._save(session)
        powered = [sample for sample in samples if sample.power_w is not None]
        if powered or any(sample.register_wh is not None for sample in samples):
            self._publish(session, (powered or samples)[-1])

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

    def booted(self) -> None:
        self._charger.capabilities = None
        for connector in self._charger.connectors.values():
            connector.rebooted = connector.session is not None

    def status(self, connector: Connector, state: State, stamp_s: float | None) -> None:
        session = connector.session
        if session and stamp_s and stamp_s < min(session.stamp_s or 0, session.received_s - _OLD_S):
            return  # It was queued before this session began.
        connector.state, connector.state_stamp_s, connector.wants_status = state, stamp_s, False
        if state == "charging":
            # Some chargers resume without a limit, and heed only the next profile.
            connector.resend = connector.resend or connector.resumed
            connector.resumed = False
        if state == "available":
            connector.early_needs = Request()
            for each in self._on(connector):
                self.end(each, "closed")
        elif state in (*IN_TRANSACTION, "occupied"):
            for each in self._on(connector):
                self._open(each)
        elif session and state == "finishing":
            self._after_grace(lambda: self._finish(connector, session))
        elif session and state == "preparing" and (session.has_charged or connector.rebooted):
            self.end(session, "closed")
        if connector.session and state in IN_TRANSACTION:
            connector.rebooted = False
            connector.session.has_charged = True
            self._save(connector.session)
        if state in ("available", "preparing", "finishing", *IN_TRANSACTION):
            connector.is_vacant = state not in IN_TRANSACTION

    def _on(self, connector: Connector) -> list[Session]:
        return [each for each in self._live.values() if each.connector == connector.number]

    def _is_old(self, stamp_s: float | None) -> bool:
        charger = self._charger
        oldest_s = charger.clock.now_s() + charger.skew.offset_s - _OLD_S
        return stamp_s is not None and stamp_s < oldest_s

    def _goes_on(self, session: Session, sample: Sample) -> bool:
        """A fresh sample of an old transaction shows that the queue has been worked off."""
        is_fresh = sample.stamp_s is not None and not self._is_old(sample.stamp_s)
        return is_fresh and self._is_old(session.stamp_s)

    def _open(self, session: Session) -> None:
        connector = self._charger.connector(session.connector)
        if connector is None or session.state != "waiting":
            return
        # A recovered transaction has no start key, and its tag was judged when it began.
        is_unnamed = bool(session.start_key) and not session.request.vehicle_id
        session.awaits_tag = is_unnamed and self._allowed is not None
        if session.awaits_tag:
            self._save(session)
            return
        for other in self._on(connector):
            if other is session:
                break
            self.end(other, "closed")
        session.state, session.received_s = "open", self._charger.clock.now_s()
        session.request = _merged(connector.early_needs, session.request)
        connector.session, connector.early_needs = session, Request()
        connector.rebooted = connector.is_vacant = False
        self._save(session)
        self._charger.log.info("session began", evse=connector.evse_id, session=session.id)
        self._charger.tell(connector, session, "plug_in", session.request)

    def _update(self, session: Session, request: Request) -> None:
        session.request = _merged(session.request, request)
        self._save(session)
        connector = self._charger.connector(session.connector)
        if connector and session.state == "open":
            self._charger.tell(connector, session, "update", request)

    def _publish(self, session: Session, sample: Sample) -> None:
        charger = self._charger
        connector = charger.connector(session.connector)
        if connector is None or session.state != "open":
            return
        reading = Reading(
            evse_id=connector.evse_id,
            session_id=session.id,
            power_kw=None if sample.power_w is None else round(sample.power_w / 1000, 4),
            energy_kwh=round(min(session.tally.energy_kwh, 100_000), 4),
            phases=sample.phases,
        )
        charger.uplink.send(reading)
        held, order = connector.held, connector.order
        if held and order and not order.repeated and sample.power_w:
            is_due = charger.clock.now_s() > held.accepted_s + charger.settings.response_s
            if is_due and sample.power_w > held.limit.power_w * _TOLERANCE + 300:
                event = "a vehicle draws more than the accepted limit, which is sent again"
                charger.log.warning(event, evse=connector.evse_id, power_kw=reading.power_kw)
                order.repeated = connector.resend = True

    def _finish(self, connector: Connector, session: Session) -> None:
        if connector.session is session and connector.state == "finishing":
            self.end(session, "closed")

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
    free_s = connector.state_stamp_s if connector.state == "available" else None
    return bool(free_s and late.stamp_s and free_s > late.stamp_s + _OLD_S)


def _precedes(late: Session, current: Session) -> bool:
    """By both clock and meter, since a reboot may reset either."""
    by_meter = (late.tally.register_wh or 0) <= (current.tally.register_wh or 0)
    return by_meter and (late.stamp_s or 0) < (current.stamp_s or 0)
