"""A virtual charger's way to the bridge: a WebSocket that it keeps open, and a queue of calls."""

import asyncio
import base64
import ssl
from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol
from urllib.parse import quote

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, WebSocketException
from websockets.frames import Frame, Opcode
from websockets.typing import Subprotocol

from controller.ocpp.rpc import CallError, Handler, Peer
from controller.site.sections.base import split_address
from controller.site.settings import ChargerSettings, Settings
from sim.rig.quirks import Quirk

Payload = dict[str, Any]

_RETRY_S = 0.5
_ANSWER_S = 30.0


@dataclass
class Letter:
    action: str
    payload: Callable[[], Payload]
    """Called when it is sent, as a queued message may not know its transaction's id before."""
    is_kept: bool = False
    """It belongs to a transaction, so it waits out an outage."""
    on_reply: Callable[[Payload], None] = lambda _: None


def local_address(listen: str) -> tuple[str, int]:
    """Where a server that listens there is reached from its own machine."""
    host, port = split_address(listen)
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port


@dataclass(frozen=True)
class Address:
    url: str
    """Without the charger's id."""
    tls: ssl.SSLContext | None = None

    @classmethod
    def of(cls, settings: Settings) -> "Address":
        """The bridge of these settings, as seen from its own machine."""
        host, port = local_address(settings.ocpp.listen)
        place = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        if settings.ocpp.cert_file is None:
            return cls(f"ws://{place}/ocpp")
        # The certificate names the bridge as chargers see it, so it is trusted as it stands.
        tls = ssl.create_default_context(cafile=settings.ocpp.cert_file)
        tls.check_hostname = False
        tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        return cls(f"wss://{place}/ocpp", tls)


class Caller(Protocol):
    spec: ChargerSettings
    version: str
    quirks: Collection[Quirk]
    trouble: str | None
    breaches: list[str]

    def handlers(self) -> Mapping[str, Handler]: ...

    def greeting(self) -> list[Letter]:
        """What it says on connecting, ahead of its queue."""

    def hung_up(self) -> None: ...


class Dialer:
    def __init__(self, caller: Caller, address: Address) -> None:
        self.heartbeat_s = 300.0
        self.connections = 0
        self._caller = caller
        self._address = address
        self._queue: deque[Letter] = deque()
        self._has_mail = asyncio.Event()
        self._has_network = asyncio.Event()
        self._has_network.set()
        self._socket: ClientConnection | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._abandoned: list[ClientConnection] = []

    @property
    def is_connected(self) -> bool:
        return self._socket is not None

    @property
    def is_idle(self) -> bool:
        """It is connected, and all its calls have been answered."""
        return self.is_connected and not self._queue

    def post(self, letter: Letter) -> None:
        if letter.is_kept or self._socket:
            self._queue.append(letter)
            self._has_mail.set()

    def disconnect(self, *, silently: bool = False) -> None:
        self._has_network.clear()
        if socket := self._socket:
            self._hang_up()
            for task in self._tasks:
                task.cancel()
            if silently:
                socket.transport.pause_reading()
                self._abandoned.append(socket)
            else:
                socket.transport.abort()

    def reconnect(self) -> None:
        self._has_network.set()

    async def run(self) -> None:
        try:
            while await self._has_network.wait():
                try:
                    socket = await self._dial()
                except (OSError, WebSocketException) as error:
                    self._caller.trouble = f"{self._address.url}: {error}"
                else:
                    await self._talk(socket)
                if self._has_network.is_set():
                    await asyncio.sleep(_RETRY_S)
        finally:
            for socket in self._abandoned:
                socket.transport.abort()

    async def _dial(self) -> ClientConnection:
        spec, quirks = self._caller.spec, self._caller.quirks
        headers = {}
        if spec.password:
            password = spec.password.get_secret_value()
            secret = bytes.fromhex(password) if "binary_password" in quirks else password.encode()
            token = base64.b64encode(f"{spec.id}:".encode() + secret).decode()
            headers["Authorization"] = f"Basic {token}"
        offered = [Subprotocol(f"ocpp{self._caller.version}")]
        socket = await connect(
            f"{self._address.url}/{quote(spec.id, safe='')}",
            subprotocols=None if "no_subprotocol" in quirks else offered,
            additional_headers=headers,
            ssl=self._address.tls,
            proxy=None,
            ping_interval=None,
            compression=None,
        )
        if "no_pong" in quirks:
            send = socket.protocol.send_frame

            def send_all_but_pongs(frame: Frame) -> None:
                if frame.opcode != Opcode.PONG:
                    send(frame)

            socket.protocol.send_frame = send_all_but_pongs  # type: ignore[method-assign]
        return socket

    async def _talk(self, socket: ClientConnection) -> None:
        caller = self._caller
        if not self._has_network.is_set():
            socket.transport.abort()
            return
        is_strict = "bad_schema" not in caller.quirks
        peer = Peer(socket, caller.version, caller.handlers(), caller.spec.id, strict=is_strict)
        self._queue = deque([*caller.greeting(), *(each for each in self._queue if each.is_kept)])
        self._socket, caller.trouble = socket, None
        self.connections += 1
        jobs = self._listen(socket, peer), self._speak(peer)
        self._tasks = tasks = [asyncio.create_task(job) for job in jobs]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                if not task.cancelled():
                    task.result()
        finally:
            for task in tasks:
                task.cancel()
            if socket not in self._abandoned:
                socket.transport.abort()
        self._hang_up()

    def _hang_up(self) -> None:
        self._socket, self._caller.trouble = None, "it lost its connection"
        self._caller.hung_up()

    async def _listen(self, socket: ClientConnection, peer: Peer) -> None:
        with suppress(ConnectionClosed):
            async for frame in socket:
                await peer.receive(frame)
                self._caller.breaches += [f"{each} breaks its schema" for each in peer.violations]
                peer.violations.clear()
                # An answer takes effect before the frame behind it is read.
                await asyncio.sleep(0)

    async def _speak(self, peer: Peer) -> None:
        with suppress(ConnectionClosed, TimeoutError):
            while True:
                if not self._queue:
                    await self._wait_for_mail()
                letter = self._queue[0]
                try:
                    letter.on_reply(await peer.call(letter.action, letter.payload(), _ANSWER_S))
                except CallError as error:
                    self._caller.breaches.append(f"{letter.action} was answered with {error}")
                self._queue.popleft()

    async def _wait_for_mail(self) -> None:
        self._has_mail.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(self.heartbeat_s):
                await self._has_mail.wait()
        if not self._queue:
            self._queue.append(Letter("Heartbeat", dict))
