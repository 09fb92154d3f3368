"""All that the bridge asks of one connected charger, one call at a time and most urgent first."""

import time

from controller.ocpp.audit import Audit
from controller.ocpp.backoff import Backoff, wait_for
from controller.ocpp.caller import BACKDATE_S, Caller
from controller.ocpp.connector import IN_TRANSACTION, Attempts
from controller.ocpp.fallback import Fallback
from controller.ocpp.fields import word
from controller.ocpp.profiles import Capabilities
from controller.ocpp.setpoints import Setpoints
from controller.ocpp.store import Session

# By the wall clock: how long a charger gets to tell of itself before it is asked.
_QUIET_S = 2.0
_CAPABILITY_TRIES = 3
_INTERVAL_KEYS = {"1.6": "MeterValueSampleInterval", "2.0.1": "SampledDataCtrlr.TxUpdatedInterval"}


async def steer(caller: Caller) -> None:
    """Sends both layers anew on every connection, boot, and change of clock or settings."""
    charger = caller.charger
    while True:
        epoch, asking = charger.epoch, Backoff()
        if caller.dialect.is_barred:
            charger.changed.clear()
            await charger.changed.wait()
            continue
        if charger.capabilities is None:
            await _ask_capabilities(caller, asking)
        if epoch == charger.epoch:
            await _Steering(caller, asking).run()


async def _ask_capabilities(caller: Caller, asking: Backoff) -> None:
    """An answer from before a boot does not count."""
    charger, epoch = caller.charger, caller.charger.epoch
    reply = await caller.ask(caller.dialect.ask_capabilities())
    if reply and epoch == charger.epoch:
        charger.capabilities = caller.dialect.read_capabilities(reply)
    asking.fail()


class _Steering:
    def __init__(self, caller: Caller, asking: Backoff) -> None:
        self._caller = caller
        self._charger = caller.charger
        self._asking = asking
        self._reported = self._charger.capabilities or Capabilities()
        self._fallback = Fallback(caller, self._reported)
        self._setpoints = Setpoints(caller, self._reported, self._fallback)
        self._audit = Audit(caller)
        self._asked: set[tuple[str, int]] = set()
        self._restored_s = self._quiet_s = 0.0

    async def run(self) -> None:
        """Until what it knows of the charger turns out to be outdated."""
        charger, epoch, offset_s = self._charger, self._charger.epoch, self._charger.skew.offset_s
        for connector in charger.connectors.values():
            connector.resend, connector.attempts = True, Attempts()
        await self._install()
        self._restored_s = time.monotonic() + charger.settings.response_s / charger.clock.speed
        self._quiet_s = time.monotonic() + _QUIET_S
        while epoch == charger.epoch and charger.capabilities in (None, self._reported):
            if abs(charger.skew.offset_s - offset_s) > BACKDATE_S / 2:
                event = "its clock is off: set it to UTC, or see quirks.timezone"
                charger.log.warning(event, offset_s=round(charger.skew.offset_s))
                return
            charger.changed.clear()
            # Taken before the step, so that nothing falls due between the two unnoticed.
            idle_s = self._idle_s()
            if not await self._step():
                await wait_for(charger.changed, idle_s)

    async def _install(self) -> None:
        """Foreign TxProfiles go only once the fallback lies beneath them."""
        charger, caller = self._charger, self._caller
        must_clear = charger.settings.quirks.clear_profiles and not charger.was_cleared
        is_cleared = must_clear and await self._fallback.clear()
        await self._fallback.install()
        if is_cleared and self._fallback.style:
            await caller.ask(caller.dialect.clear_profiles("TxProfile"))
        charger.was_cleared |= is_cleared

    async def _step(self) -> bool:
        """Does the most urgent thing, if there is any."""
        if not self._charger.is_restored and time.monotonic() >= self._restored_s:
            self._charger.is_restored = True
            self._charger.settle()
        elif urgent := self._setpoints.most_urgent():
            await self._setpoints.apply(*urgent)
        elif connector := self._fallback.to_restore():
            await self._fallback.restore(connector)
        elif self._fallback.is_due:
            await self._fallback.install()
        elif connector := self._audit.due():
            await self._audit.check(connector, self._fallback.style)
        else:
            return await self._setpoints.return_to_tx() or await self._inquire()
        return True

    def _idle_s(self) -> float:
        """How long until something may fall due without any news."""
        charger, now_s, site_now_s = self._charger, time.monotonic(), self._charger.clock.now_s()
        wall_s = [self._fallback.backoff.due_s, self._asking.due_s, self._quiet_s, self._restored_s]
        site_s: list[float] = []
        for connector in charger.connectors.values():
            wall_s += [connector.attempts.backoff.due_s, connector.attempts.return_to_tx.due_s]
            if target := charger.target(connector):
                site_s += [target.until_s, connector.held.renew_s if connector.held else 0]
            if connector.session and charger.memory.caps:
                ceiling = charger.ceiling(connector, connector.session)
                site_s.append(ceiling.next_change_s(site_now_s))
        waits_s = [each - now_s for each in wall_s]
        waits_s += [(each - site_now_s) / charger.clock.speed for each in site_s]
        return min([60.0, *(each for each in waits_s if each > 0)])

    async def _inquire(self) -> bool:
        """Asks for what the charger has not told unasked."""
        charger, ask, dialect = self._charger, self._caller.ask, self._caller.dialect
        connectors = list(charger.connectors.values())
        for connector in connectors:
            if connector.wants_status:
                connector.wants_status = False
                await ask(dialect.ask_status(connector))
                return True
            if tag := connector.restart_tag:
                connector.restart_tag = None
                await ask(dialect.start(connector, tag))
                return True
        asking = self._asking
        if not charger.capabilities and asking.is_due and asking.failures < _CAPABILITY_TRIES:
            await _ask_capabilities(self._caller, asking)
            return True
        if time.monotonic() < self._quiet_s:
            return False
        if (interval_s := charger.ocpp.meter_interval_s) and self._first_time("interval", 0):
            await self._set_interval(interval_s)
            return True
        for connector in connectors:
            session, is_busy = connector.session, connector.state in (*IN_TRANSACTION, "occupied")
            if connector.state is None and self._first_time("status", connector.number):
                await ask(dialect.ask_status(connector))
            elif is_busy and not session and self._first_time("meter", connector.number):
                connector.was_asked = True  # What we ask for may be read before its promise is.
                reply = await ask(dialect.ask_meter(connector)) or {}
                connector.was_asked = word(reply.get("status")) == "accepted"
            elif session and connector.rebooted and self._first_time("ongoing", connector.number):
                await self._check_ongoing(session)
            else:
                continue
            return True
        return False

    async def _set_interval(self, interval_s: int) -> None:
        dialect = self._caller.dialect
        call = dialect.set_config(_INTERVAL_KEYS[dialect.version], str(interval_s))
        outcome = dialect.outcome(await self._caller.ask(call) or {})
        if outcome.lower() != "accepted":
            event = "it did not take ocpp.meter_interval_s: set its meter interval by hand"
            self._charger.log.warning(event, answer=outcome or "none")

    async def _check_ongoing(self, session: Session) -> None:
        dialect = self._caller.dialect
        call = dialect.ask_transaction(session.transaction_id)
        if call and (await self._caller.ask(call) or {}).get("ongoingIndicator") is False:
            dialect.transactions.end(session, "closed")
            self._charger.settle()

    def _first_time(self, question: str, number: int) -> bool:
        is_first = (question, number) not in self._asked
        self._asked.add((question, number))
        return is_first
