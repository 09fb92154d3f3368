"""The upper layer: the controller's setpoints, as profiles that expire."""

import time
from dataclasses import replace

from controller.ocpp.backoff import Backoff
from controller.ocpp.caller import Caller
from controller.ocpp.connector import Connector, Held, Result, Target
from controller.ocpp.fallback import Fallback
from controller.ocpp.profiles import Capabilities, Limit, Profile, Search, Style, setpoint_styles
from controller.ocpp.stay import rest_of_stay
from controller.ocpp.store import Session

# By the wall clock. After a charger has refused every style, only the likeliest is tried this long.
_SEARCH_AGAIN_S = 300.0
# Some chargers need a moment after a start before they know their own transaction.
_SECOND_CHANCE_S = 1.5
# Until a connector has failed this often in a row, each new setpoint is tried at once.
_PROMPT_TRIES = 3
# Every ISO 15118 vehicle takes at least this many periods.
_USUAL_PERIODS = 12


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
        self._max_periods = self._charger.settings.quirks.max_periods or reported.max_periods

    def most_urgent(self) -> tuple[Connector, Target] | None:
        """Confirms the setpoints that need no profile, and picks a decrease before the rest."""
        charger = self._charger
        if self._fallback.style != self._searched_over and not self._search.is_settled:
            style = self._searched_over = self._fallback.style
            self._search = Search(setpoint_styles(charger.settings, self._reported, style))
        due: list[tuple[int, Connector, Target]] = []
        for connector in charger.connectors.values():
            target, held, attempts = charger.target(connector), connector.held, connector.attempts
            if target is None:
                continue
            is_news = attempts.failure and target.order and target.order.result is None
            if held and not connector.resend and self._suffices(held, target):
                self._report(connector, target, "accepted")
            elif attempts.backoff.is_due or (is_news and attempts.backoff.failures < _PROMPT_TRIES):
                rise_w = target.limit.power_w - (held.limit.power_w if held else 0)
                due.append((rise_w, connector, target))
            elif attempts.failure:
                self._report(connector, target, attempts.failure)
        return min(due, key=lambda each: each[0])[1:] if due else None

    async def apply(self, connector: Connector, target: Target) -> None:
        charger, session, attempts = self._charger, connector.session, connector.attempts
        assert session
        style, limit = self._search.style, self._limit(target)
        result = await self._send(style, connector, session, target)
        if connector.session is not session:
            return
        if result == "accepted":
            self._search.accepted()
            if style.role != "transaction" and charger.clock.now_s() < session.overruled_until_s:
                connector.held, result = None, "timeout"
        elif result == "rejected":
            if self._can_try_again(connector, session, limit):
                return
        else:
            self._silences += 1
            if self._fallback.style and self._silences % 2 == 0:
                self._search.unanswered()
        if result == "accepted":
            attempts.backoff, attempts.failure = Backoff(), None
            if not attempts.return_to_tx.failures:
                attempts.return_to_tx.fail()
        else:
            attempts.backoff.fail()
            attempts.failure = result
            charger.log.warning("a setpoint failed", evse=connector.evse_id, result=result)
        self._report(connector, target, result)

    async def return_to_tx(self) -> bool:
        """Tries a TxProfile where a default profile stands in for one. False if none is due."""
        style = self._search.passed_over if self._search.is_settled else None
        for connector in self._charger.connectors.values() if style else ():
            backoff, session = connector.attempts.return_to_tx, connector.session
            target = self._charger.target(connector)
            if style and session and target and connector.held and backoff.is_due:
                backoff.fail()
                if await self._send(style, connector, session, target) == "accepted":
                    self._search.return_to(style)
                    for each in self._charger.connectors.values():
                        each.resend = each is not connector
                else:
                    connector.resend = False
                return True
        return False

    def _report(self, connector: Connector, target: Target, result: Result) -> None:
        if target.order:
            self._charger.report(connector, target.order, result)

    def _limit(self, target: Target) -> Limit:
        if self._search.whole_amperes:
            return target.limit.in_whole_amperes(self._charger.settings.min_a)
        return target.limit

    def _suffices(self, held: Held, target: Target) -> bool:
        is_fresh = held.until_s < target.until_s and self._charger.clock.now_s() < held.renew_s
        lasts = is_fresh or held.until_s == target.until_s
        return lasts and held.limit.will_do_for(self._limit(target))

    def _can_try_again(self, connector: Connector, session: Session, limit: Limit) -> bool:
        """After a refusal: whether there is another time or another way to put it."""
        is_tx, attempts = self._search.style.role == "transaction", connector.attempts
        if is_tx and not (session.has_held_profile or attempts.has_waited):
            attempts.has_waited, attempts.failure = True, None
            attempts.backoff.wait(_SECOND_CHANCE_S)
            return True
        if is_tx and session.request.wants_schedule and session.max_periods != 1:
            session.max_periods = 1
            return True
        # If it took a TxProfile before, what it lacks now is more likely the transaction.
        took_one = is_tx and session.has_held_profile
        is_due = time.monotonic() >= self._search_s
        if self._search.refused(limit, widely=is_due, in_role=took_one):
            return True
        if took_one:
            connector.wants_status = True
        elif is_due:
            self._search_s = time.monotonic() + _SEARCH_AGAIN_S
        return False

    async def _send(
        self, style: Style, connector: Connector, session: Session, target: Target
    ) -> Result:
        charger, limit = self._charger, self._limit(target)
        # Until it answers, the charger may hold either limit.
        held, connector.held, connector.resend = connector.held, None, False
        # It may also say that it is charging, or end the transaction, before it answers.
        before = held.limit if held else charger.rating.fallback
        connector.resumed |= not before.power_w and limit.power_w > 0
        connector.paused_s = None if limit.power_w else connector.paused_s or charger.clock.now_s()
        profile = self._profile(style, connector.number, session, replace(target, limit=limit))
        if style.role == "transaction":
            result = await self._send_tx(profile, session, target.until_s)
        else:
            result = await self._send_default(profile)
        if connector.session is session and result == "accepted":
            connector.held = Held(limit, style, charger.clock.now_s(), target.until_s)
        elif connector.session is session and result == "rejected":
            connector.held, connector.resend = held, True
        return result

    def _profile(self, style: Style, number: int, session: Session, target: Target) -> Profile:
        charger, rating, skew = self._charger, self._charger.rating, self._charger.skew
        profile = self._caller.profile(style, number, target.limit, target.until_s, session)
        assert profile.end_s
        is_last_layer = style.role == "connector" or bool(charger.doubt(number))
        has_two_periods = (self._max_periods or 1) > 1
        if charger.settings.quirks.fallback_period or (is_last_layer and has_two_periods):
            return replace(profile, then=((profile.end_s, rating.fallback),), end_s=None)
        if is_last_layer:
            # There is no layer beneath, so an end would lift the limit altogether.
            return replace(profile, end_s=None)
        if style.role != "transaction" or not session.request.wants_schedule:
            return profile
        plan = (target.order and target.order.setpoint.schedule) or ()
        ends = [window.end for window in plan] or filter(None, [session.request.departure])
        leaves_s = max((each.timestamp() for each in ends), default=0)
        room = min(self._max_periods or _USUAL_PERIODS, session.max_periods or _USUAL_PERIODS) - 1
        if room < 1 or leaves_s < target.until_s + 1:
            return profile
        rest = rest_of_stay(plan, target.until_s, rating, room)
        then = tuple((skew.on_its_clock(start_s), limit) for start_s, limit in rest)
        return replace(profile, then=then, end_s=skew.on_its_clock(leaves_s))

    async def _send_tx(self, profile: Profile, session: Session, until_s: float) -> Result:
        """What it may leave behind in the charger is stored first."""
        charger = self._charger
        before = session.overruled_until_s, session.hides_fallback
        hides = bool(profile.then) or profile.end_s is None
        session.overruled_until_s = max(session.overruled_until_s, until_s)
        session.hides_fallback |= hides
        charger.store.save_session(charger.settings.id, session)
        charger.store.commit()
        result = await self._caller.set(replace(profile, transaction_id=session.transaction_id))
        if result == "rejected":
            session.overruled_until_s, session.hides_fallback = before
        elif result == "accepted":
            session.overruled_until_s, session.hides_fallback = until_s, hides
            session.has_held_profile, session.never_ends = True, not (profile.then or profile.end_s)
        charger.store.save_session(charger.settings.id, session)
        charger.publish_status(charger.connectors[profile.connector])
        return result

    async def _send_default(self, profile: Profile) -> Result:
        """What it may leave behind in the charger is stored first."""
        charger, memory, number = self._charger, self._charger.memory, profile.connector
        if (result := await self._fallback.lay_under(profile.style, number)) != "accepted":
            return result
        was_borrowed, was_exposed = dict(memory.borrowed), set(memory.exposed)
        memory.borrowed[number] = profile.style
        if profile.end_s is None and not profile.then:
            memory.exposed.add(number)
        charger.remember()
        result = await self._caller.set(profile)
        if result == "rejected":
            memory.borrowed, memory.exposed = was_borrowed, was_exposed
            charger.remember()
        return result
