"""All that the bridge asks of one connected charger, one call at a time and most urgent first."""

import asyncio
import time
from contextlib import suppress

from controller.ocpp.caller import BACKDATE_S, Caller
from controller.ocpp.connector import IN_TRANSACTION
from controller.ocpp.fallback import Fallback
from controller.ocpp.fields import word
from controller.ocpp.profiles import Capabilities
from controller.ocpp.setpoints import Setpoints
from controller.ocpp.store import Session

# By the wall clock: how long a charger gets to tell of itself before it is asked.
_QUIET_S = 2.0


async def steer(caller: Caller, meter_interval_s: int | None) -> None:
    """Sends both layers anew on every connection, boot and change of the charger's clock."""
    charger, dialect = caller.charger, caller.dialect
    while True:
        boots = dialect.boots
        reported = charger.capabilities
        if reported is None:
            reply = await caller.ask(dialect.ask_capabilities())
            reported = charger.capabilities = dialect.read_capabilities(reply)
        if charger.settings.quirks.clear_profiles and not charger.was_cleared:
            charger.was_cleared = bool(await caller.ask(dialect.clear_profiles()))
        await _Steering(caller, reported, meter_interval_s).run(boots)


class _Steering:
    def __init__(self, caller: Caller, reported: Capabilities, interval_s: int | None) -> None:
        self._caller = caller
        self._charger = caller.charger
        self._interval_s = interval_s
        self._fallback = Fallback(caller, reported)
        self._setpoints = Setpoints(caller, reported, self._fallback)
        self._asked: set[tuple[str, int]] = set()
        self._restored_s = self._quiet_s = 0.0

    async def run(self, boots: int) -> None:
        """Until the charger boots again, or its clock turns out to be off."""
        charger, offset_s = self._charger, self._charger.skew.offset_s
        for connector in charger.connectors.values():
            connector.resend = True
            if connector.order:
                connector.order.retry_s = 0.0
        await self._fallback.install()
        self._restored_s = time.monotonic() + charger.settings.response_s / charger.clock.speed
        self._quiet_s = time.monotonic() + _QUIET_S
        while boots == self._caller.dialect.boots:
            if abs(charger.skew.offset_s - offset_s) > BACKDATE_S / 2:
                event = "its clock is off: set it to UTC, or see quirks.timezone"
                charger.log.warning(event, offset_s=round(charger.skew.offset_s))
                return
            charger.changed.clear()
            # Taken before the step, so that nothing falls due between the two unnoticed.
            idle_s = self._idle_s()
            if not await self._step():
                with suppress(TimeoutError):
                    async with asyncio.timeout(idle_s):
                        await charger.changed.wait()

    async def _step(self) -> bool:
        """Does the most urgent thing, if there is any."""
        if not self._charger.is_restored and time.monotonic() >= self._restored_s:
            self._charger.is_restored = True
            self._charger.settle()
        elif connector := self._setpoints.most_urgent():
            await self._setpoints.apply(connector)
        elif connector := self._fallback.to_restore():
            await self._fallback.restore(connector)
        elif self._fallback.is_due:
            await self._fallback.install()
        else:
            return await self._inquire()
        return True

    def _idle_s(self) -> float:
        """How long until something may fall due without any news."""
        clock, now_s = self._charger.clock, time.monotonic()
        wall_s = [self._fallback.retry_s, self._quiet_s, self._restored_s]
        site_s: list[float] = []
        for connector in self._charger.connectors.values():
            if order := connector.order:
                site_s += [order.until_s, connector.held.renew_s if connector.held else 0]
                wall_s.append(order.retry_s)
        waits_s = [each - now_s for each in wall_s]
        waits_s += [(each - clock.now_s()) / clock.speed for each in site_s]
        return min([60.0, *(each for each in waits_s if each > 0)])

    async def _inquire(self) -> bool:
        """Asks for what the charger has not told unasked."""
        ask, dialect = self._caller.ask, self._caller.dialect
        connectors = list(self._charger.connectors.values())
        for connector in connectors:
            if connector.wants_status:
                connector.wants_status = False
                await ask(dialect.ask_status(connector))
                return True
        if time.monotonic() < self._quiet_s:
            return False
        if self._interval_s and self._first_time("interval", 0):
            await ask(dialect.set_meter_interval(self._interval_s))
            return True
        for connector in connectors:
            session, is_busy = connector.session, connector.state in (*IN_TRANSACTION, "occupied")
            if connector.state is None and self._first_time("status", connector.number):
                await ask(dialect.ask_status(connector))
            elif is_busy and not session and self._first_time("meter", connector.number):
                connector.was_asked = True  # What we ask for may be read before its promise is.
                reply = await ask(dialect.ask_meter(connector))
                connector.was_asked = word(reply.get("status")) == "accepted"
            elif session and connector.rebooted and self._first_time("ongoing", connector.number):
                await self._check_ongoing(session)
            else:
                continue
            return True
        return False

    async def _check_ongoing(self, session: Session) -> None:
        dialect = self._caller.dialect
        call = dialect.ask_transaction(session.transaction_id)
        if call and (await self._caller.ask(call)).get("ongoingIndicator") is False:
            dialect.transactions.end(session, "closed")
            self._charger.settle()

    def _first_time(self, question: str, number: int) -> bool:
        is_first = (question, number) not in self._asked
        self._asked.add((question, number))
        return is_first
