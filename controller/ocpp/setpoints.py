"""The upper layer: the controller's setpoints, as profiles that expire."""

import time
from dataclasses import replace

from controller.ocpp.caller import Caller, backoff_s
from controller.ocpp.connector import Connector, Held, Order, Result
from controller.ocpp.fallback import Fallback
from controller.ocpp.profiles import Capabilities, Limit, Search, Style, setpoint_styles
from controller.ocpp.store import Session

# After a charger has refused every style, only the likeliest is tried for this long.
_SEARCH_AGAIN_S = 300.0


class Setpoints:
    def __init__(self, caller: Caller, reported: Capabilities, fallback: Fallback) -> None:
        self._caller = caller
        self._charger = caller.charger
        self._reported = reported
        self._fallback = fallback
        self._search = Search(setpoint_styles(self._charger.settings, reported, None))
        self._searched_over: Style | None = None
        self._search_s = 0.0
        self._silences = 0

    def most_urgent(self) -> Connector | None:
        """Confirms the setpoints that need no profile, and picks a decrease before the rest."""
        charger = self._charger
        if self._fallback.style != self._searched_over and not self._search.is_settled:
            style = self._searched_over = self._fallback.style
            self._search = Search(setpoint_styles(charger.settings, self._reported, style))
        due: list[tuple[int, int]] = []
        for connector in charger.connectors.values():
            order, held = connector.valid_order(charger.clock.now_s()), connector.held
            if order is None or time.monotonic() < order.retry_s:
                continue
            if held and not connector.resend and self._suffices(held, order):
                charger.report(connector, order, "accepted")
            else:
                rise_w = order.limit.power_w - (held.limit.power_w if held else 0)
                due.append((rise_w, connector.number))
        return charger.connectors[min(due)[1]] if due else None

    async def apply(self, connector: Connector) -> None:
        charger, order, session = self._charger, connector.order, connector.session
        assert order and session
        style, limit = self._search.style, self._limit(order)
        before = connector.held.limit if connector.held else charger.rating.fallback
        connector.resend = False
        # The charger may say that it is charging before it answers.
        connector.resumed |= not before.power_w and limit.power_w > 0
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
            if self._can_try_again(connector, session, limit):
                return
        else:
            self._silences += 1
            if self._fallback.style and self._silences % 2 == 0:
                self._search.unanswered()
        if result != "accepted":
            order.failures += 1
            order.retry_s = time.monotonic() + backoff_s(order.failures)
            charger.log.warning("a setpoint failed", evse=connector.evse_id, result=result)
        charger.report(connector, order, result)

    def _limit(self, order: Order) -> Limit:
        if self._search.whole_amperes:
            return order.limit.in_whole_amperes(self._charger.settings.min_a)
        return order.limit

    def _suffices(self, held: Held, order: Order) -> bool:
        is_fresh = held.until_s < order.until_s and self._charger.clock.now_s() < held.renew_s
        lasts = is_fresh or held.until_s == order.until_s
        return lasts and held.limit.will_do_for(self._limit(order))

    def _can_try_again(self, connector: Connector, session: Session, limit: Limit) -> bool:
        """After a refusal: whether there is another way to put it."""
        # If it took a TxProfile before, what it lacks now is more likely the transaction.
        took_one = session.has_held_profile and self._search.style.role == "transaction"
        is_due = time.monotonic() >= self._search_s
        if self._search.refused(limit, widely=is_due, in_role=took_one):
            return True
        if took_one:
            connector.wants_status = True
        elif is_due:
            self._search_s = time.monotonic() + _SEARCH_AGAIN_S
        return False

    async def _carry(
        self, style: Style, connector: Connector, session: Session, limit: Limit, until_s: float
    ) -> Result:
        """Sends a setpoint, having first stored what it may leave behind in the charger."""
        charger, number = self._charger, connector.number
        profile = self._caller.profile(style, number, limit, until_s, session)
        quirks, memory = charger.settings.quirks, charger.memory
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
            result = await self._caller.set(replace(profile, transaction_id=session.transaction_id))
            if result == "rejected":
                session.overruled_until_s = before_s
            session.has_held_profile |= result == "accepted"
            charger.store.save_session(charger.settings.id, session)
            return result

        if (result := await self._fallback.lay_under(style, number)) != "accepted":
            return result
        was_borrowed, was_exposed = dict(memory.borrowed), set(memory.exposed)
        memory.borrowed[number] = style
        if profile.end_s is None:
            memory.exposed.add(number)
        charger.remember()
        result = await self._caller.set(profile)
        if result == "rejected":
            memory.borrowed, memory.exposed = was_borrowed, was_exposed
            charger.remember()
        return result
