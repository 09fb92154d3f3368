"""OCPP-J calls over a WebSocket, in both directions: lenient in, strict out.

The `ocpp` library frames and validates. Its `ChargePoint` class is not used, because it loses a
reply that has an extra field and cannot be lenient with a request while strict with the answer.
"""

import asyncio
import uuid
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import structlog
from ocpp import messages
from ocpp.exceptions import OCPPError
from websockets.asyncio.connection import Connection

from controller.logs import Throttle
from controller.ocpp.fields import Payload, mapping, text

# A frame is validated sooner than it is handed to a thread. Not yielding also keeps an answer
# ahead of any call that its handler gave rise to.
messages.ASYNC_VALIDATION = False

Handler = Callable[[Payload], Payload | None]
"""Answers a call. None leaves it unanswered, and CallError refuses it."""


class CallError(Exception):
    """A CALLERROR."""

    def __init__(self, code: str, description: str = "") -> None:
        super().__init__(f"{code}: {description}" if description else code)
        self.code = code
        self.description = description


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
    ) -> None:
        """Unless `strict`, our own calls may break their schemas, as a faulty charger's do."""
        self._strict = strict
        self.violations: Counter[str] = Counter()
        """How many calls broke their schema, by action. They were handled all the same."""
        self._socket = socket
        self._version = version
        self._handlers = handlers
        self._log = structlog.get_logger().bind(charger=name)
        self._complaints = Throttle(per_s=1 / 60, burst=5)
        self._turn = asyncio.Lock()
        self._awaited: dict[str, asyncio.Future[Payload | CallError]] = {}

    async def call(self, action: str, payload: Payload, timeout_s: float) -> Payload:
        """Raises CallError or TimeoutError. Calls take turns, as OCPP-J requires."""
        call = messages.Call(str(uuid.uuid4()), action, payload)
        frame = call.to_json()
        if self._strict:
            await messages.validate_payload(call, self._version)
        async with self._turn, asyncio.timeout(timeout_s):
            self._awaited[call.unique_id] = asyncio.get_running_loop().create_future()
            try:
                await self._socket.send(frame)
                answer = await self._awaited[call.unique_id]
            finally:
                self._awaited.clear()
        if isinstance(answer, CallError):
            raise answer
        return answer

    async def receive(self, frame: str | bytes) -> None:
        try:
            message = messages.unpack(frame)
        except (OCPPError, RecursionError, ValueError):
            self._complain("ignored a frame that is not OCPP-J")
            return
        if isinstance(message, messages.Call):
            await self._answer(message)
            return
        awaited = self._awaited.get(text(message.unique_id))
        if awaited is None or awaited.done():
            return
        if isinstance(message, messages.CallError):
            awaited.set_result(CallError(text(message.error_code), text(message.error_description)))
        else:
            awaited.set_result(mapping(message.payload))

    async def _answer(self, call: Any) -> None:
        action, payload = text(call.action), mapping(call.payload)
        try:
            if action not in self._handlers:
                raise CallError("NotImplemented", "this action is not handled")
            await self._count_violation(messages.Call(call.unique_id, action, payload))
            answer = self._handlers[action](payload)
            if answer is None:
                return
            reply = messages.CallResult(call.unique_id, answer, action)
            await messages.validate_payload(reply, self._version)
        except CallError as error:
            reply = messages.CallError(call.unique_id, error.code, error.description, {})
        except Exception:
            self._complain("could not handle a call", action=action, exc_info=True)
            reply = messages.CallError(call.unique_id, "InternalError", "", {})
        await self._socket.send(reply.to_json())

    async def _count_violation(self, call: Any) -> None:
        try:
            await messages.validate_payload(call, self._version)
        except (OCPPError, RecursionError, ArithmeticError):
            self.violations[call.action] += 1
            count = self.violations[call.action]
            if str(count).rstrip("0") == "1":
                self._log.info("a call breaks the schema", action=call.action, count=count)

    def _complain(self, event: str, **details: object) -> None:
        if self._complaints.allows():
            self._log.warning(event, **details)
