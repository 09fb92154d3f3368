"""Our calls to one connected charger: profiles timed by its clock, and questions."""

from dataclasses import asdict

from controller.ocpp.connector import Result
from controller.ocpp.dialect import Call, Dialect
from controller.ocpp.fields import Payload, word
from controller.ocpp.profiles import Limit, Profile, Style
from controller.ocpp.rpc import CallError, Peer
from controller.ocpp.store import Session

# A profile that starts now is not yet in force on a charger whose clock is a little behind.
BACKDATE_S = 60.0
_BACKDATE_FALLBACK_S = 86400.0


class Caller:
    def __init__(self, peer: Peer, dialect: Dialect) -> None:
        self.peer = peer
        self.dialect = dialect
        self.charger = dialect.charger

    def profile(
        self,
        style: Style,
        number: int,
        limit: Limit,
        until_s: float | None = None,
        session: Session | None = None,
    ) -> Profile:
        charger = self.charger
        skew, now_s = charger.skew, charger.clock.now_s()
        start_s = skew.surely_past(now_s) - (BACKDATE_S if until_s else _BACKDATE_FALLBACK_S)
        if style.kind == "Relative" and session:
            start_s = skew.on_its_clock(session.began_s)
        end_s = until_s and skew.on_its_clock(until_s)
        return Profile(style, number, limit, max(start_s, 0), end_s)

    async def call(self, call: Call) -> Payload:
        return await self.peer.call(*call, self.charger.ocpp.call_timeout_s)

    async def set(self, profile: Profile) -> Result:
        try:
            reply = await self.call(self.dialect.set_profile(profile))
        except TimeoutError:
            return "timeout"
        except CallError as error:
            reason = str(error)
        else:
            if word(reply.get("status")) == "accepted":
                return "accepted"
            reason = self.dialect.outcome(reply)
        self.charger.log.info("a profile was refused", reason=reason, **asdict(profile.style))
        return "rejected"

    async def ask(self, call: Call) -> Payload | None:
        """The answer, which is empty for a CALLERROR and None for silence."""
        try:
            return await self.call(call)
        except (TimeoutError, CallError) as error:
            self.charger.log.info("no answer", action=call[0], reason=str(error) or "timeout")
            return {} if isinstance(error, CallError) else None
