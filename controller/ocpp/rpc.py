"""OCPP-J calls over a WebSocket, in both directions: lenient in, strict out.

The `ChargePoint` class of the `ocpp` library is not used, because it loses a reply that has an
extra field and cannot be lenient with a request while strict with the answer.
"""

import asyncio
import json
import math
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import structlog
from websockets.asyncio.connection import Connection
from websockets.exceptions import ConnectionClosed

from controller.logs import Throttle
from controller.ocpp.fields import Payload, mapping, text
from controller.ocpp.schemas import violation

_CALL, _RESULT, _ERROR = 2, 3, 4
# A peer that keeps to one outstanding call never comes near this.
_MAX_RELAYED = 16

Handler = Callable[[Payload], Payload | None]
"""Answers a call. None leaves it unanswered, and CallError refuses it."""
Relay = Callable[[str, Payload], Awaitable[Payload | None] | None]
"""Takes over a call whose answer needs time, or gives None to leave it to the handlers."""


class CallError(Exception):
    """A CALLERROR."""

    def __init__(self, code: str, description: str = "", details: Payload | None = None) -> None:
        super().__init__(f"{code}: {description}" if description else code)
        self.code = code
        self.description = description
        self.details = details or {}


class NotSentError(TimeoutError):
    """The call never left, since its turn came too late or the connection had ended."""


@dataclass(frozen=True, slots=True)
class _Outstanding:
    id: str
    outcome: asyncio.Future[Payload | Exception]
    timer: asyncio.TimerHandle


class Peer:
    """One end of a connection. Pass it every frame that arrives."""

    def __init__(
        self,
        socket: Connection,
        version: str,
        handlers: Mapping[str, Handler],
        name: str,
        *,
        strict: bool = True,
        relay: Relay = lambda *_: None,
        on_frame: Callable[[bool, str | bytes], None] = lambda *_: None,
    ) -> None:
        """Unless `strict`, our own calls may break their schemas, as a faulty charger's do.

        `on_frame` sees every frame, and whether we sent it.
        """
        self._strict = strict
        self.violations: Counter[str] = Counter()
        """How many calls broke their schema, by action. They were handled all the same."""
        self._socket = socket
        self._version = version
        self._handlers = handlers
        self._relay = relay
        self._on_frame = on_frame
        self._log = structlog.get_logger().bind(charger=name)
        self._complaints = Throttle(per_s=1 / 60, burst=5)
        self._turn = asyncio.Lock()
        self._outstanding: _Outstanding | None = None
        self._relayed: set[asyncio.Task[None]] = set()
        self._is_closed = False

    async def call(self, action: str, payload: Payload, timeout_s: float) -> Payload:
        """Raises CallError or TimeoutError."""
        if self._strict and (fault := violation(self._version, action, payload)):
            raise ValueError(f"our {action} breaks the schema at {fault}")
        return await self.pass_on(action, payload, timeout_s)

    async def pass_on(
        self, action: str, payload: Payload, timeout_s: float, latest_s: float = math.inf
    ) -> Payload:
        """Someone else's call, as it is. It is not sent after the wall time `latest_s`.

        Calls take turns, as OCPP-J requires. A turn ends with its answer or its timeout, even if
        the caller has stopped waiting.
        """
        await self._turn.acquire()
        if self._is_closed or time.time() > latest_s:
            self._turn.release()
            raise NotSentError
        loop = asyncio.get_running_loop()
        timer = loop.call_later(timeout_s, self._end_turn, TimeoutError())
        turn = self._outstanding = _Outstanding(str(uuid.uuid4()), loop.create_future(), timer)
        async with asyncio.timeout(timeout_s):
            await self._send(_CALL, turn.id, action, payload)
        outcome = await turn.outcome
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def receive(self, frame: str | bytes) -> None:
        self._on_frame(False, frame)
        try:
            parts = json.loads(frame)
        except (RecursionError, ValueError):
            parts = None
        match parts:
            case [2, str() | int() as number, str(action), dict() | None as payload]:
                await self._answer(number, text(action), payload or {})
            case [3, number, payload, *_]:
                self._hear(number, mapping(payload))
            case [4, number, code, *rest]:
                description, details = [*rest, None, None][:2]
                self._hear(number, CallError(text(code), text(description), mapping(details)))
            case _:
                self._complain("a frame is not OCPP-J")
                await self._refuse(parts)
        # Whoever awaited this frame acts on it before the next one is read.
        await asyncio.sleep(0)

    async def has_answered(self) -> None:
        """Returns once the calls that have come so far are answered."""
        if self._relayed:
            await asyncio.wait(self._relayed)

    def close(self) -> None:
        self._is_closed = True
        self._end_turn(TimeoutError())
        for task in self._relayed:
            task.cancel()

    def _hear(self, number: object, outcome: Payload | CallError) -> None:
        if self._outstanding and self._outstanding.id == number:
            self._end_turn(outcome)

    def _end_turn(self, outcome: Payload | Exception) -> None:
        if turn := self._outstanding:
            self._outstanding = None
            turn.timer.cancel()
            if not turn.outcome.done():
                turn.outcome.set_result(outcome)
            self._turn.release()

    async def _refuse(self, parts: object) -> None:
        """2.0.1 answers even a call whose id cannot be read. An answer is never answered."""
        kind, number = [*parts, None, None][:2] if isinstance(parts, list) else (None, None)
        if self._version == "1.6":
            if kind == _CALL and isinstance(number, str):
                await self._send(_ERROR, number, "FormationViolation", "this is not a call", {})
            return
        match parts:
            case [3 | 4, *_]:
                return
            case [2, str(), str(), _]:
                code = "FormatViolation"
            case [int(), str(), *_] if kind != _CALL:
                code = "MessageTypeNotSupported"
            case _:
                code = "RpcFrameworkError"
        number = number if isinstance(number, str) else "-1"
        await self._send(_ERROR, number, code, "this is not a call", {})

    async def _answer(self, number: str | int, action: str, payload: Payload) -> None:
        if action in self._handlers and (fault := violation(self._version, action, payload)):
            self.violations[action] += 1
            if str(count := self.violations[action]).rstrip("0") == "1":
                self._log.info("a call breaks the schema", action=action, at=fault, count=count)
        relayed = self._relay(action, payload)
        if relayed is None:
            await self._reply(number, action, self._handle(action, payload))
            return
        task = asyncio.create_task(self._reply(number, action, relayed))
        self._relayed.add(task)
        task.add_done_callback(self._relayed.discard)
        if len(self._relayed) >= _MAX_RELAYED:
            await asyncio.wait(self._relayed, return_when=asyncio.FIRST_COMPLETED)

    async def _handle(self, action: str, payload: Payload) -> Payload | None:
        if action not in self._handlers:
            raise CallError("NotImplemented", "this action is not handled")
        answer = self._handlers[action](payload)
        if answer is not None and (
            fault := violation(self._version, action, answer, is_answer=True)
        ):
            raise ValueError(f"our answer breaks the schema at {fault}")
        return answer

    async def _reply(
        self, number: str | int, action: str, answering: Awaitable[Payload | None]
    ) -> None:
        try:
            if (answer := await answering) is not None:
                await self._send(_RESULT, number, answer)
        except CallError as error:
            await self._send(_ERROR, number, error.code, error.description, error.details)
        except Exception:
            self._complain("could not handle a call", action=action, exc_info=True)
            await self._send(_ERROR, number, "InternalError", "", {})

    async def _send(self, *parts: object) -> None:
        frame = json.dumps(parts, separators=(",", ":"))
        self._on_frame(True, frame)
        with suppress(ConnectionClosed):  # Whoever reads the socket finds that out.
            await self._socket.send(frame)

    def _complain(self, event: str, **details: object) -> None:
        if self._complaints.allows():
            self._log.warning(event, **details)
