"""Our calls to one connected charger: profiles timed by its clock, and questions."""

from dataclasses import asdict

from controller.ocpp.connector import Result
from controller.ocpp.dialect import Call, Dialect
from controller.ocpp.fields import Payload, mapping, text, word
from controller.ocpp.profiles import Limit, Profile, Style
from controller.ocpp.rpc import CallError, Peer
from controller.ocpp.store import Session

# A profile that starts now is not yet in force on a charger whose clock is a little behind.
BACKDATE_S = 60.0
_BACKDATE_FALLBACK_S = 86400.0
# The rest is by the wall clock. A question may go unanswered, and setpoints wait behind it.
_QUESTION_TIMEOUT_S = 4.0
_FIRST_RETRY_S, _LAST_RETRY_S = 5.0, 600.0


def backoff_s(failures: int) -> float:
    return min(_FIRST_RETRY_S * 3.0 ** min(failures - 1, 10), _LAST_RETRY_S)


class Caller:
    def __init__(self, peer: Peer, dialect: Dialect, timeout_s: float) -> None:
        self.dialect = dialect
        self.charger = dialect.charger
        self._peer = peer
        self._timeout_s = timeout_s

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
        return Profile(style, number, limit, charger.settings.phases, max(start_s, 0), end_s)

    async def set(self, profile: Profile) -> Result:
        try:
            reply = await self._peer.call(*self.dialect.set_profile(profile), self._timeout_s)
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
        self.charger.log.info("a profile was refused", reason=reason, **asdict(profile.style))
        return "rejected"

    async def ask(self, call: Call) -> Payload:
        """The answer, which is empty if there was none."""
        try:
            return await self._peer.call(*call, min(self._timeout_s, _QUESTION_TIMEOUT_S))
        except (TimeoutError, CallError) as error:
            self.charger.log.info("no answer", action=call[0], reason=str(error) or "timeout")
            return {}
