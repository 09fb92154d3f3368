"""The local controller's rules for a charger's calls: which go to its backend, and who answers."""

import ssl
from collections.abc import Awaitable, Callable

from controller.ocpp.backend import Backend
from controller.ocpp.caller import Caller
from controller.ocpp.charger import Charger
from controller.ocpp.dialect import Dialect, Ruling, verdict_in
from controller.ocpp.fields import Payload, integer, word
from controller.ocpp.letters import BILLED, Letter
from controller.ocpp.requests import Requests
from controller.ocpp.rpc import CallError, Handler
from controller.ocpp.transactions import Transactions
from controller.ocpp.v16 import start_key

# These are of use only while the charger waits. All other known calls are kept for the backend.
_QUESTIONS = (
    "Authorize",
    "DataTransfer",
    "Get15118EVCertificate",
    "GetCertificateStatus",
    "Heartbeat",
    "SignCertificate",
)
# Smart charging is ours to answer. The backend gets a copy.
_OURS = ("NotifyEVChargingNeeds", "NotifyEVChargingSchedule")
# The charger's own report would show our profiles, and hide the backend's.
_NOT_PASSED = ("ReportChargingProfiles",)

_Local = Callable[[Ruling], Payload | None]


class Proxy:
    def __init__(
        self, charger: Charger, transactions: Transactions, tls: Callable[[], ssl.SSLContext]
    ) -> None:
        self.backend = Backend(charger, tls, lambda *call: self._requests.answer(*call))
        self._requests: Requests = Requests(charger, transactions, self.backend)
        self._charger = charger
        self._transactions = transactions
        self._may_repeat = True
        """The charger may have missed the answer to its last transaction message."""

    def follow(self, caller: Caller | None, login: str | None = None) -> None:
        """The charger has connected, or has gone."""
        self._requests.caller, self._may_repeat = caller, True
        self.backend.follow(caller.dialect.version if caller else None, login)

    def relay(
        self, dialect: Dialect, action: str, call: Payload, handler: Handler | None
    ) -> Awaitable[Payload | None] | None:
        """None leaves the call to the bridge alone."""
        letter = Letter(dialect.version, action, call)
        is_our_report = (
            action == "NotifyReport" and integer(call.get("requestId")) in dialect.reports
        )
        if action in _NOT_PASSED or is_our_report:
            return None
        if action == "StartTransaction" and self._transactions.by_start(start_key(call)):
            return None
        if handler is None or action in _QUESTIONS:
            return self._ask(letter, handler)
        letter = self._post(letter)
        if action in _OURS:
            return None
        if action == "BootNotification":
            return self._boot(dialect, letter, handler)
        return self._tell(letter, dialect.awaits_ruling(action, call), handler)

    def _post(self, letter: Letter) -> Letter:
        if letter.action in BILLED:
            is_start = letter.action == "StartTransaction"
            last = self.backend.letters.last_billed() if self._may_repeat or is_start else None
            self._may_repeat = False
            if last and (last.action, last.call) == (letter.action, letter.call):
                return last
            letter.own_id = self._charger.store.next_transaction_id() if is_start else None
        self.backend.post(letter)
        return letter

    async def _outcome(self, letter: Letter) -> Payload | None:
        outcome = await self.backend.outcome(letter)
        if isinstance(outcome, CallError):
            raise outcome
        return outcome

    async def _ask(self, letter: Letter, handler: Handler | None) -> Payload | None:
        if (answer := await self._outcome(letter)) is not None:
            return answer
        if handler is None:
            raise CallError("NotImplemented", "this action is not handled")
        return handler(letter.call)

    async def _boot(self, dialect: Dialect, letter: Letter, handler: Handler) -> Payload | None:
        answer = await self._outcome(letter) or {}
        ours, status = handler(letter.call), word(answer.get("status"))
        dialect.is_barred = status == "rejected"
        if status == "accepted":
            self._charger.memory.heartbeat_s = integer(answer.get("interval")) or 0
            self._charger.remember()
        return answer if status else ours

    async def _tell(
        self, letter: Letter, judged: _Local | None, handler: Handler
    ) -> Payload | None:
        """The bridge acts on a call at once, unless it needs the backend's ruling."""
        charger, ours = self._charger, None if judged else handler(letter.call)
        # One that the disk refused may not overtake those that wait.
        is_next = letter.number or not self.backend.letters.waiting
        answer = await self._outcome(letter) if is_next else None
        if answer is None and letter.action in BILLED:
            if letter.number is None:
                raise CallError("InternalError", "it cannot be kept for the backend")
            if letter.action != "MeterValues" and word(letter.call.get("eventType")) != "updated":
                charger.store.sync()
        if judged:
            ours = judged(self._ruling(letter, answer))
            charger.settle()
        if answer is None or ours is None:
            return ours
        # Of our own answer, only what the backend's lacks or cannot know is used.
        return ours | answer | {key: ours[key] for key in ours.keys() & {"transactionId"}}

    def _ruling(self, letter: Letter, answer: Payload | None) -> Ruling:
        if answer is None:
            return Ruling(transaction_id=letter.own_id)
        given, theirs = letter.own_id, integer(answer.get("transactionId"))
        if given and theirs and 0 < theirs < 2**31 and str(theirs) not in self._transactions.live:
            self.backend.letters.map_id(theirs, theirs)
            given = theirs
        return Ruling(verdict_in(answer) in ("accepted", ""), given)
