"""One charger's socket, for as long as it lasts: reading, steering and keeping alive."""

import asyncio
from contextlib import suppress

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from controller.logs import Throttle
from controller.ocpp.caller import Caller
from controller.ocpp.dialect import Dialect
from controller.ocpp.fields import Payload
from controller.ocpp.rpc import Handler, Peer
from controller.ocpp.steering import steer
from controller.site.settings import OcppSettings

# A charger that reconnects need not boot, and one that boots must not be called before.
_BOOT_WAIT_S = 2.0
_SILENT_HEARTBEATS = 3
_PINGS_PER_HEARTBEAT = 4


class Connection:
    def __init__(self, socket: ServerConnection, dialect: Dialect, settings: OcppSettings) -> None:
        self._socket = socket
        self._settings = settings
        self._charger = dialect.charger
        handlers = {action: self._settled(each) for action, each in dialect.handlers().items()}
        self._peer = Peer(socket, dialect.version, handlers, self._charger.settings.id)
        self._caller = Caller(self._peer, dialect, settings.call_timeout_s)
        self._loop = asyncio.get_running_loop()
        self._heard_s = self._loop.time()
        self._has_spoken = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    async def run(self) -> None:
        self._tasks = [
            asyncio.create_task(job) for job in (self._read(), self._steer(), self._watch())
        ]
        try:
            await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._cancel()
            for outcome in await asyncio.gather(*self._tasks, return_exceptions=True):
                if isinstance(outcome, Exception) and not isinstance(outcome, ConnectionClosed):
                    self._charger.log.error("the connection failed", exc_info=outcome)

    def drop(self) -> None:
        """Without a closing handshake, for which a dead peer would keep us waiting."""
        self._cancel()
        self._socket.transport.abort()

    def _cancel(self) -> None:
        for task in self._tasks:
            task.cancel()

    def _settled(self, handler: Handler) -> Handler:
        def handle(call: Payload) -> Payload | None:
            try:
                return handler(call)
            finally:
                self._charger.settle()

        return handle

    async def _read(self) -> None:
        per_s = self._settings.max_frames_per_s
        pace = Throttle(per_s, burst=int(10 * per_s))
        async for frame in self._socket:
            self._hear()
            await self._peer.receive(frame)
            self._has_spoken.set()
            # Frames that are already here are read without a pause, so give the others a turn.
            await asyncio.sleep(0)
            while not pace.allows():
                await asyncio.sleep(1 / per_s)

    async def _steer(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._has_spoken.wait(), _BOOT_WAIT_S)
        await steer(self._caller, self._settings.meter_interval_s)

    async def _watch(self) -> None:
        """A pong is a sign of life, but its absence is none of death: some chargers send none."""
        heartbeat_s = self._settings.heartbeat_s
        pong: asyncio.Future[float] | None = None
        while self._loop.time() - self._heard_s < _SILENT_HEARTBEATS * heartbeat_s:
            await asyncio.sleep(heartbeat_s / _PINGS_PER_HEARTBEAT)
            if self._charger.settings.quirks.ping and (pong is None or pong.done()):
                with suppress(TimeoutError):
                    async with asyncio.timeout(heartbeat_s):
                        pong = asyncio.ensure_future(await self._socket.ping())
                        pong.add_done_callback(lambda _: self._hear())
        self._charger.log.warning("it has been silent for three heartbeats")
        self._socket.transport.abort()

    def _hear(self) -> None:
        self._heard_s = self._loop.time()
