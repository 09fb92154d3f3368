"""One charger's connection to its backend, which delivers its calls in order, one at a time."""

import asyncio
import base64
import logging
import random
import ssl
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from urllib.parse import quote, urlsplit

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.typing import Subprotocol

from controller.certificates import load_certificate
from controller.errors import InputError
from controller.ocpp import tags
from controller.ocpp.backoff import Backoff, wait_for
from controller.ocpp.charger import Charger
from controller.ocpp.dialect import tag_in, verdict_in
from controller.ocpp.fields import Payload, integer, word
from controller.ocpp.letters import BILLED, Letter, Letters
from controller.ocpp.rpc import CallError, Peer, Relay
from controller.site.sections.ocpp import OcppVersion
from controller.site.settings import Settings

# By the wall clock. A backend that leaves a call unanswered for this long is dialled again.
_ANSWER_S = 30.0
_FIRST_DIAL_S, _LAST_DIAL_S = 1.0, 10.0
_LONGEST_BOOT_WAIT_S = 300
# The errors that may pass. A transaction message that gets one is sent this often in all.
_PASSING = ("InternalError", "GenericError", "SecurityError")
_TRIES = 8
_ADVICE = {
    400: "it may not speak this version: see quirks.protocol",
    401: "check backend_password",
    403: "check backend_password",
    404: "check backend_url, and that the backend knows the charger's id",
}
_QUIET = logging.Logger("websockets.client", logging.CRITICAL)

Outcome = Payload | CallError | None


def backend_tls(settings: Settings) -> ssl.SSLContext:
    ocpp = settings.ocpp
    if not (ocpp.backend_url or any(each.backend_url for each in settings.chargers)):
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # Reading the system's authorities is slow.
    try:
        context = ssl.create_default_context(cafile=ocpp.backend_ca_file)
    except OSError as error:
        path = ocpp.backend_ca_file
        raise InputError(f"ocpp.backend_ca_file: cannot use {path}: {error}") from None
    if ocpp.backend_cert_file:
        load_certificate(context, "ocpp", ocpp.backend_cert_file, None, "backend_cert_file")
    return context


class _Dial(connect):
    def process_redirect(self, exc: Exception) -> Exception | str:
        """A redirect would take the password to an address that nobody chose."""
        return exc


class Backend:
    """It stays connected while the charger is, and until nothing waits."""

    def __init__(self, charger: Charger, tls: Callable[[], ssl.SSLContext], relay: Relay) -> None:
        self.letters = Letters(charger.store, charger.settings.id)
        self.trouble: str | None = None
        """Why it is away."""
        self.is_behind = self.letters.waiting > 0
        """Nobody waits for its answers until it has caught up."""
        self.version: OcppVersion | None = None
        """Of the connection that it has now."""
        self._charger = charger
        self._tls = tls
        self._relay = relay
        self._wanted: OcppVersion | None = None
        self._login: str | None = None
        self._questions: deque[Letter] = deque()
        self._waiters: dict[object, asyncio.Future[Outcome]] = {}
        self._retry = Backoff()
        self._dial_s = _FIRST_DIAL_S
        self._news = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    def follow(self, version: OcppVersion | None, login: str | None = None) -> None:
        """The charger has connected, with this Authorization header, or has gone."""
        self._wanted, self._login = version, login or self._login
        self._news.set()

    def close(self) -> None:
        self._task.cancel()
        self._give_up_waiting()
        self.is_behind = True

    def post(self, letter: Letter) -> None:
        self.letters.keep(letter)
        self._news.set()

    async def outcome(self, letter: Letter) -> Outcome:
        """None if there is none in time. A letter that was not posted is then dropped."""
        # Only the backend can say for sure who may charge, so that is worth a try.
        is_worth_it = letter.action == "Authorize" and self.version == letter.version
        if letter.answer is not None or (self.is_behind and not is_worth_it):
            return letter.answer
        waiter = self._waiters[letter.key] = asyncio.Future[Outcome]()
        if letter.number is None:
            self._questions.append(letter)
        self._news.set()
        try:
            async with asyncio.timeout(self._charger.ocpp.backend_timeout_s):
                return await waiter
        except TimeoutError:
            self._complain("it does not answer in time")
            return None
        finally:
            self._waiters.pop(letter.key, None)
            if letter in self._questions:
                self._questions.remove(letter)

    async def _run(self) -> None:
        while True:
            self._news.clear()
            if (version := self._version_due()) is None:
                self.trouble, self.is_behind = None, False
                await self._news.wait()
                continue
            try:
                async with self._dial(version) as socket:
                    await self._talk(socket, version)
                continue
            except InvalidStatus as error:
                status = error.response.status_code
                self._complain(f"HTTP {status}: {_ADVICE.get(status, 'it refuses to connect')}")
            except (OSError, WebSocketException) as error:
                self._complain(str(error) or "it does not answer")
            except Exception as error:
                self._charger.log.error("the backend's connection failed", exc_info=error)
                self._complain("its connection failed")
            await asyncio.sleep(self._dial_s * random.uniform(0.5, 1))
            self._dial_s = min(2 * self._dial_s, _LAST_DIAL_S)

    def _version_due(self) -> OcppVersion | None:
        first = self.letters.first()
        return first.version if first else self._wanted

    def _dial(self, version: OcppVersion) -> connect:
        settings, parts = self._charger.settings, urlsplit(self._charger.backend_url or "")
        url = parts._replace(path=f"{parts.path.rstrip('/')}/{quote(settings.id, safe='')}")
        login = None if settings.backend_password else self._login
        if not login and (password := settings.backend_password or settings.password):
            pair = f"{settings.id}:{password.get_secret_value()}"
            login = f"Basic {base64.b64encode(pair.encode()).decode()}"
        return _Dial(
            url.geturl(),
            subprotocols=[Subprotocol(f"ocpp{version}")],
            additional_headers={"Authorization": login} if login else None,
            ssl=self._tls() if parts.scheme == "wss" else None,
            compression=None,
            proxy=None,
            max_size=self._charger.ocpp.max_frame_bytes,
            close_timeout=1,
            user_agent_header="flexdepot",
            logger=_QUIET,
        )

    async def _talk(self, socket: ClientConnection, version: OcppVersion) -> None:
        """Returns when this connection is no longer the one that is needed."""
        charger = self._charger
        note = partial(charger.trace.note, "backend")
        peer = Peer(socket, version, {}, charger.settings.id, relay=self._relay, on_frame=note)

        async def read() -> None:
            async for frame in socket:
                await peer.receive(frame)
            raise ConnectionError(f"it closed the connection (code {socket.close_code})")

        self.version = version
        jobs = [asyncio.create_task(read()), asyncio.create_task(self._send_all(peer, version))]
        try:
            await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self.version = None
            for job in jobs:
                job.cancel()
            peer.close()
            outcomes = await asyncio.gather(*jobs, return_exceptions=True)
        if failure := next((each for each in outcomes if isinstance(each, Exception)), None):
            raise failure

    async def _send_all(self, peer: Peer, version: OcppVersion) -> None:
        while True:
            self._news.clear()
            first = self.letters.first()
            if first is None:
                self._caught_up()
            if (first.version if first else self._wanted) != version:
                return
            if self._questions and self._questions[0].version == version:
                await self._deliver(peer, self._questions.popleft())
            elif first and self._retry.is_due:
                await self._deliver(peer, first)
            else:
                await wait_for(self._news, self._retry.due_s - time.monotonic() if first else None)

    async def _deliver(self, peer: Peer, letter: Letter) -> None:
        call = letter.call
        if letter.version == "1.6" and (own := integer(call.get("transactionId"))) is not None:
            theirs = self.letters.their_id(own)
            call = call if theirs == own else call | {"transactionId": theirs}
        outcome: Outcome
        try:
            answer = await peer.pass_on(letter.action, call, _ANSWER_S)
        except CallError as error:
            self._take_refusal(letter, error)
            # With a letter that is kept, we have taken over the charger's duty to try again.
            outcome = None if letter.number else error
        else:
            outcome = answer
            self._take_answer(letter, answer, is_awaited=letter.key in self._waiters)
        self._dial_s, waiter = _FIRST_DIAL_S, self._waiters.get(letter.key)
        if waiter and not waiter.done():
            waiter.set_result(outcome)

    def _take_answer(self, letter: Letter, answer: Payload, *, is_awaited: bool) -> None:
        charger, tag, verdict = self._charger, tag_in(letter.call), verdict_in(answer)
        tags.learn(charger, tag, verdict)
        if letter.own_id and (theirs := integer(answer.get("transactionId"))) is not None:
            self.letters.map_id(letter.own_id, theirs)
        is_start = letter.own_id or word(letter.call.get("eventType")) == "started"
        if is_start and not is_awaited and verdict not in ("", "accepted"):
            event = "the backend refuses a tag that was let in while it was away"
            charger.log.warning(event, verdict=verdict)
        status = word(answer.get("status"))
        if letter.action == "BootNotification" and not is_awaited and status != "accepted":
            # The charger thinks that it is accepted, so it falls to us to boot again.
            self._complain(f"it answers the charger's boot with {status or 'nothing'}")
            self._retry.wait(
                min(max(integer(answer.get("interval")) or 0, 1), _LONGEST_BOOT_WAIT_S)
            )
        elif letter.number:
            self._retry, letter.answer = Backoff(), answer
            self.letters.settle(letter, "answered")

    def _take_refusal(self, letter: Letter, error: CallError) -> None:
        if letter.number is None:
            return
        matters = letter.action in (*BILLED, "BootNotification")
        if matters and error.code in _PASSING and self._retry.failures + 1 < _TRIES:
            self._retry.fail()
            self._complain(f"it answers {letter.action} with {error.code}")
            return
        self._retry = Backoff()
        if letter.own_id:
            self.letters.map_id(letter.own_id, -1)  # As a charger would send it.
        self.letters.settle(letter, "refused")
        log = self._charger.log.error if letter.action in BILLED else self._charger.log.info
        log("the backend refused a message", action=letter.action, code=error.code)

    def _caught_up(self) -> None:
        if self.trouble:
            self._charger.log.info("the backend is back, and nothing waits for it")
        self.trouble, self.is_behind = None, False

    def _complain(self, reason: str) -> None:
        if self.trouble is None:
            event = "the backend is away, so the bridge answers and keeps the messages"
            self._charger.log.warning(event, url=self._charger.backend_url, reason=reason)
        self.trouble, self.is_behind = reason, True
        self._give_up_waiting()

    def _give_up_waiting(self) -> None:
        for waiter in self._waiters.values():
            if not waiter.done():
                waiter.set_result(None)
