"""All that the bridge asks of one connected charger, one call at a time and most urgent first."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from typing import Literal

from controller.ocpp.connector import IN_TRANSACTION, Connector, Held, Order
from controller.ocpp.dialect import Call, Dialect
from controller.ocpp.fields import Payload, mapping, text, word
from controller.ocpp.ledger import Session
from controller.ocpp.profiles import (
    Capabilities,
    Limit,
    Profile,
    Search,
    Style,
    fallback_styles,
    setpoint_styles,
)
from controller.ocpp.rpc import CallError, Peer
from controller.site.settings import OcppSettings

Result = Literal["accepted", "rejected", "timeout"]

# A profile that starts now is not yet in force on a charger whose clock is a little behind.
_BACKDATE_S = 60.0
_BACKDATE_FALLBACK_S = 86400.0
# The rest is by the wall clock. A question may go unanswered, and setpoints wait behind it.
_QUESTION_TIMEOUT_S = 4.0
_QUIET_S = 2.0
_FIRST_RETRY_S, _LAST_RETRY_S = 5.0, 600.0


def _backoff_s(failures: int) -> float:
    return min(_FIRST_RETRY_S * 3.0 ** min(failures - 1, 10), _LAST_RETRY_S)


class Steering:
    """Lives as long as one connection, so that every connection gets both layers anew."""

    def __init__(self, peer: Peer, dialect: Dialect, settings: OcppSettings) -> None:
        self._peer = peer
        self._dialect = dialect
        self._settings = settings
        self._charger = dialect.charger
        self._loop = asyncio.get_running_loop()
        self._boots = -1

    async def run(self) -> None:
        while True:
            self._charger.changed.clear()
            if await self._step():
                continue
            with suppress(TimeoutError):
                async with asyncio.timeout(self._idle_s()):
                    await self._charger.changed.wait()

    async def _step(self) -> bool:
        """Does the most urgent thing, if there is any."""
        if self._boots != self._dialect.boots:
            await self._start()
        elif abs(self._charger.skew.offset_s - self._offset_s) > _BACKDATE_S / 2:
            offset_s = round(self._charger.skew.offset_s)
            self._charger.log.warning("its clock is off: set it, to UTC", offset_s=offset_s)
            await self._start()
        elif not self._charger.is_restored and self._loop.time() >= self._restored_s:
            self._charger.is_restored = True
            self._charger.settle()
        elif connector := self._most_urgent():
            await self._apply(connector)
        elif connector := self._to_release():
            await self._release(connector)
        elif self._loop.time() >= self._guard_s and self._unguarded():
            await self._guard()
        else:
            return await self._tidy()
        return True

    def _idle_s(self) -> float:
        """How long until something may fall due without any news."""
        clock, now_s = self._charger.clock, self._loop.time()
        waits_s = [self._guard_s - now_s, self._quiet_s - now_s, self._restored_s - now_s]
        for connector in self._charger.connectors.values():
            if order := connector.order:
                due_s = [order.until_s, connector.held.renew_s if connector.held else 0]
                waits_s += [(each - clock.now_s()) / clock.speed for each in due_s]
                waits_s.append(order.retry_s - now_s)
        return min([60.0, *(wait_s + 0.001 for wait_s in waits_s if wait_s > -0.001)])

    async def _start(self) -> None:
        charger, dialect = self._charger, self._dialect
        self._boots = dialect.boots
        self._offset_s: float = charger.skew.offset_s
        self._fallback_style: Style | None = None
        self._installed: set[int] = set()
        self._silent_roles: set[str] = set()
        self._guard_failures = self._silences = 0
        self._guard_s = self._search_s = 0.0
        self._asked: set[tuple[str, int]] = set()
        for connector in charger.connectors.values():
            connector.resend = True
            if connector.order:
                connector.order.retry_s = 0.0
        if charger.capabilities is None:
            reply = await self._ask(dialect.ask_capabilities())
            charger.capabilities = dialect.read_capabilities(reply)
        self._reported: Capabilities = charger.capabilities
        self._search = Search(setpoint_styles(charger.settings, self._reported, None))
        if charger.settings.quirks.clear_profiles and not charger.was_cleared:
            charger.was_cleared = bool(await self._ask(dialect.clear_profiles()))
        await self._guard()
        self._restored_s = self._loop.time() + charger.settings.response_s / charger.clock.speed
        self._quiet_s = self._loop.time() + _QUIET_S

    # The fallback

    def _unguarded(self) -> list[int]:
        return (
            []
            if 0 in self._installed
            else sorted(self._charger.connectors.keys() - self._installed)
        )

    async def _guard(self) -> None:
        charger = self._charger
        styles = fallback_styles(charger.settings, self._reported)
        answering = [style for style in styles if style.role not in self._silent_roles]
        for style in [self._fallback_style] if self._fallback_style else answering or styles:
            result = await self._install(style)
            if result == "timeout":
                self._silent_roles.add(style.role)
            if result != "rejected":
                break
        charger.memory.guarded = set(self._installed)
        charger.remember()
        if self._unguarded():
            self._guard_failures += 1
            self._guard_s = self._loop.time() + _backoff_s(self._guard_failures)
            charger.log.warning("it holds no fallback profile, so its full rating is reserved")

    async def _install(self, style: Style) -> Result:
        for number in [0] if style.role == "station" else self._unguarded():
            result = await self._set_fallback(style, number)
            if result != "accepted":
                return result
            self._installed.add(number)
            for connector in self._charger.connectors.values():
                # A setpoint that was sent with no layer beneath it has no end.
                connector.resend |= number in (0, connector.number)
            if self._fallback_style is None:
                self._fallback_style = style
                if not self._search.is_settled:
                    styles = setpoint_styles(self._charger.settings, self._reported, style)
                    self._search = Search(styles)
        return "accepted"

    async def _set_fallback(self, style: Style, number: int) -> Result:
        limit = self._charger.rating.fallback
        result = await self._set(self._profile(style, number, limit))
        if result == "rejected" and style.unit == "A" and not limit.current_a.is_integer():
            whole = limit.in_whole_amperes(self._charger.settings.min_a)
            return await self._set(self._profile(style, number, whole))
        return result

    def _to_release(self) -> Connector | None:
        """A connector whose default profile still carries a setpoint that is over."""
        charger = self._charger
        if self._loop.time() < self._guard_s:
            return None
        borrowed = (charger.connectors[number] for number in charger.memory.borrowed)
        return next((each for each in borrowed if not self._valid_order(each)), None)

    async def _release(self, connector: Connector) -> None:
        """It overwrites, because some chargers cannot clear."""
        charger, number = self._charger, connector.number
        style = charger.memory.borrowed[number]
        connector.held = None
        if style.role == "stacked":
            until_s = charger.clock.now_s() + _BACKDATE_S
            result = await self._set(self._profile(style, number, charger.rating.fallback, until_s))
        else:
            result = await self._set_fallback(style, number)
        if result == "accepted":
            del charger.memory.borrowed[number]
            charger.memory.exposed.discard(number)
        else:
            charger.memory.exposed.add(number)
            self._guard_failures += 1
            self._guard_s = self._loop.time() + _backoff_s(self._guard_failures)
        charger.remember()

    # Setpoints

    def _valid_order(self, connector: Connector) -> Order | None:
        order = connector.order
        return order if order and order.until_s > self._charger.clock.now_s() else None

    def _limit(self, order: Order) -> Limit:
        if self._search.whole_amperes:
            whole = order.limit.in_whole_amperes(self._charger.settings.min_a)
            share = whole.current_a / order.limit.current_a if order.limit.current_a else 1
            return replace(whole, power_w=round(order.limit.power_w * share))
        return order.limit

    def _most_urgent(self) -> Connector | None:
        """Confirms the setpoints that need no profile, and picks a decrease before the rest."""
        due: list[tuple[int, int]] = []
        for connector in self._charger.connectors.values():
            order, held = self._valid_order(connector), connector.held
            if order is None or self._loop.time() < order.retry_s:
                continue
            if held and not connector.resend and self._suffices(held, order):
                self._charger.report(connector, order, "accepted")
                self._charger.uplink.flush()
            else:
                rise_w = order.limit.power_w - (held.limit.power_w if held else 0)
                due.append((rise_w, connector.number))
        return self._charger.connectors[min(due)[1]] if due else None

    def _suffices(self, held: Held, order: Order) -> bool:
        is_fresh = held.until_s < order.until_s and self._charger.clock.now_s() < held.renew_s
        lasts = is_fresh or held.until_s == order.until_s
        return lasts and held.limit.will_do_for(self._limit(order))

    async def _apply(self, connector: Connector) -> None:
        charger, order, session = self._charger, connector.order, connector.session
        assert order and session
        style, limit = self._search.style, self._limit(order)
        was_paused = not (
            connector.held.limit if connector.held else charger.rating.fallback
        ).power_w
        connector.resend = False
        # The charger may say that it is charging before it answers.
        connector.resumed |= was_paused and bool(limit.power_w) and connector.state != "charging"
        # Until it answers, the charger may hold either limit.
        held, connector.held = connector.held, None
        result = await self._carry(style, connector, session, limit, order.until_s)
        if connector.session is not session:
            return
        if result == "accepted":
            self._search.accepted()
            connector.held = Held(limit, charger.clock.now_s(), order.until_s)
            if style.role != "transaction" and charger.clock.now_s() < session.overruled_until_s:
                connector.held, result = None, "timeout"
        elif result == "rejected":
            connector.held, connector.resend = held, True
            # If it took a TxProfile before, what it lacks now is more likely the transaction.
            took_one = session.has_held_profile and style.role == "transaction"
            is_due = self._loop.time() >= self._search_s
            if self._search.refused(limit, widely=is_due, in_role=took_one):
                return
            if took_one:
                connector.wants_status = True
            elif is_due:
                self._search_s = self._loop.time() + _LAST_RETRY_S / 2
        else:
            self._silences += 1
            if self._fallback_style and self._silences % 2 == 0:
                self._search.unanswered()
        if result != "accepted":
            order.failures += 1
            order.retry_s = self._loop.time() + _backoff_s(order.failures)
            charger.log.warning("a setpoint failed", evse=connector.evse_id, result=result)
        charger.report(connector, order, result)
        charger.uplink.flush()

    async def _carry(
        self, style: Style, connector: Connector, session: Session, limit: Limit, until_s: float
    ) -> Result:
        """Sends a setpoint, having first stored what it may leave behind in the charger."""
        charger, number = self._charger, connector.number
        quirks, memory = charger.settings.quirks, charger.memory
        profile = self._profile(style, number, limit, until_s, session)
        has_two_periods = (quirks.max_periods or self._reported.max_periods or 1) > 1
        is_last_layer = style.role == "connector" or not charger.is_guarded(connector)
        if quirks.fallback_period or (is_last_layer and has_two_periods):
            profile = replace(profile, then=charger.rating.fallback)
        elif is_last_layer:
            # There is no layer beneath, so an end would lift the limit altogether.
            profile = replace(profile, end_s=None)

        if style.role == "transaction":
            before_s = session.overruled_until_s
            session.overruled_until_s = max(before_s, until_s)
            result = await self._set(replace(profile, transaction_id=session.transaction_id))
            if result == "rejected":
                session.overruled_until_s = before_s
            session.has_held_profile |= result == "accepted"
            charger.ledger.save_session(charger.settings.id, session)
            return result

        if style.role == "stacked" and number not in self._installed and not self._dialect.stacks:
            own = replace(style, role="connector", stack_level=style.stack_level - 1)
            if (result := await self._set_fallback(own, number)) != "accepted":
                return result
            self._installed.add(number)
        result = await self._set(profile)
        if result != "rejected":
            memory.borrowed[number] = style
            if profile.end_s is None:
                memory.exposed.add(number)
            charger.remember()
        return result

    def _profile(
        self,
        style: Style,
        number: int,
        limit: Limit,
        until_s: float | None = None,
        session: Session | None = None,
    ) -> Profile:
        charger = self._charger
        skew, now_s = charger.skew, charger.clock.now_s()
        start_s = skew.surely_past(now_s) - (_BACKDATE_S if until_s else _BACKDATE_FALLBACK_S)
        if style.kind == "Relative" and session:
            start_s = skew.on_its_clock(session.began_s)
        end_s = until_s and skew.on_its_clock(until_s)
        return Profile(style, number, limit, charger.settings.phases, max(start_s, 0), end_s)

    async def _set(self, profile: Profile) -> Result:
        try:
            call = self._dialect.set_profile(profile)
            reply = await self._peer.call(*call, self._settings.call_timeout_s)
        except TimeoutError:
            return "timeout"
        except CallError as error:
            reason = str(error)
        else:
            if word(reply.get("status")) == "accepted":
                return "accepted"
            info = mapping(reply.get("statusInfo"))
            parts = reply.get("status"), info.get("reasonCode"), info.get("additionalInfo")
            reason = " ".join(filter(None, map(text, parts)))
        self._charger.log.info("a profile was refused", style=str(profile.style), reason=reason)
        return "rejected"

    # Questions

    async def _tidy(self) -> bool:
        """Asks for what the charger has not told unasked."""
        dialect, interval_s = self._dialect, self._settings.meter_interval_s
        connectors = list(self._charger.connectors.values())
        for connector in connectors:
            if connector.wants_status:
                connector.wants_status = False
                await self._ask(dialect.ask_status(connector))
                return True
        if self._loop.time() < self._quiet_s:
            return False
        if interval_s and self._first_time("interval", 0):
            await self._ask(dialect.set_meter_interval(interval_s))
            return True
        for connector in connectors:
            session, is_busy = connector.session, connector.state in (*IN_TRANSACTION, "occupied")
            if connector.state is None and self._first_time("status", connector.number):
                await self._ask(dialect.ask_status(connector))
            elif is_busy and not session and self._first_time("meter", connector.number):
                await self._ask(dialect.ask_meter(connector))
            elif session and connector.rebooted and self._first_time("ongoing", connector.number):
                await self._check_ongoing(session)
            else:
                continue
            return True
        return False

    async def _check_ongoing(self, session: Session) -> None:
        call = self._dialect.ask_transaction(session.transaction_id)
        if call and (await self._ask(call)).get("ongoingIndicator") is False:
            self._dialect.sessions.end(session, "closed")
            self._charger.settle()

    def _first_time(self, question: str, number: int) -> bool:
        is_first = (question, number) not in self._asked
        self._asked.add((question, number))
        return is_first

    async def _ask(self, call: Call) -> Payload:
        """The answer, which is empty if there was none."""
        try:
            return await self._peer.call(
                *call, min(self._settings.call_timeout_s, _QUESTION_TIMEOUT_S)
            )
        except (TimeoutError, CallError) as error:
            self._charger.log.info("no answer", action=call[0], reason=str(error) or "timeout")
            return {}
