"""One charger's socket, for as long as it lasts: reading, steering and keeping alive."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from controller.logs import Throttle
from controller.ocpp.backoff import wait_for
from controller.ocpp.caller import Caller
from controller.ocpp.dialect import Dialect
from controller.ocpp.fields import Payload
from controller.ocpp.proxy import Proxy
from controller.ocpp.rpc import Handler, Peer
from controller.ocpp.steering import steer

# A charger that reconnects need not boot, and one that boots must not be called before.
_BOOT_WAIT_S = 2.0
_SILENT_HEARTBEATS = 3
_PINGS_PER_HEARTBEAT = 4


class Connection:
    def __init__(
        self, socket: ServerConnection, dialect: Dialect, proxy: Callable[[], Proxy | None]
    ) -> None:
        """A reload may give the charger a `proxy`, or take it away."""
        assert socket.request
        self.login = next(iter(socket.request.headers.get_all("Authorization")), None)
        self._socket = socket
        self._proxy = proxy
        self._charger = charger = dialect.charger
        self._handlers = {name: self._settled(each) for name, each in dialect.handlers().items()}
        self._peer = Peer(
            socket,
            dialect.version,
            self._handlers,
            charger.settings.id,
            relay=self._relay,
            on_frame=partial(charger.trace.note, "charger"),
        )
        self.caller = Caller(self._peer, dialect)
        self._loop = asyncio.get_running_loop()
        self._heard_s = self._loop.time()
        self._has_spoken = asyncio.Event()
        self._has_ponged = False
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
        self._peer.close()

    def _relay(self, action: str, call: Payload) -> Awaitable[Payload | None] | None:
        if (proxy := self._proxy()) is None:
            return None
        return proxy.relay(self.caller.dialect, action, call, self._handlers.get(action))

    def _settled(self, handler: Handler) -> Handler:
        def handle(call: Payload) -> Payload | None:
            try:
                return handler(call)
            finally:
                self._charger.settle()

        return handle

    async def _read(self) -> None:
        per_s = self._charger.ocpp.max_frames_per_s
        pace = Throttle(per_s, burst=int(10 * per_s))
        async for frame in self._socket:
            self._heard_s = self._loop.time()
            await self._peer.receive(frame)
            self._has_spoken.set()
            while not pace.allows():
                if self._socket.close_code is not None:
                    return
                await asyncio.sleep(1 / per_s)

    async def _steer(self) -> None:
        await wait_for(self._has_spoken, _BOOT_WAIT_S)
        await self._peer.has_answered()
        await steer(self.caller)

    async def _watch(self) -> None:
        """A pong is a sign of life, but its absence is none of death: some chargers send none."""
        charger = self._charger
        pong: asyncio.Future[float] | None = None
        while self._loop.time() - self._heard_s < _SILENT_HEARTBEATS * self._heartbeat_s():
            await asyncio.sleep(charger.ocpp.heartbeat_s / _PINGS_PER_HEARTBEAT)
            if charger.settings.quirks.ping and (pong is None or pong.done()):
                with suppress(TimeoutError):
                    async with asyncio.timeout(charger.ocpp.heartbeat_s):
                        pong = asyncio.ensure_future(await self._socket.ping())
                        pong.add_done_callback(self._ponged)
        charger.log.warning("it has been silent for three heartbeats")
        self._socket.transport.abort()

    def _heartbeat_s(self) -> int:
        """One that sends no pongs is heard only as often as its backend has asked."""
        charger = self._charger
        return max(charger.ocpp.heartbeat_s, 0 if self._has_ponged else charger.memory.heartbeat_s)

    def _ponged(self, _: object) -> None:
        self._heard_s, self._has_ponged = self._loop.time(), True
