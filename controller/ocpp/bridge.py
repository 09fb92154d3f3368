"""The bridge: a WebSocket server on one side, and the controller's messages on the other."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

import structlog
from websockets.asyncio.server import ServerConnection, serve

from controller.clock import Clock
from controller.errors import InputError
from controller.ocpp.admission import Admission
from controller.ocpp.charger import Charger
from controller.ocpp.connection import Connection
from controller.ocpp.dialect import Dialect
from controller.ocpp.store import BridgeStore
from controller.ocpp.transactions import Transactions
from controller.ocpp.uplink import Transport, Uplink
from controller.ocpp.v16 import V16
from controller.ocpp.v201 import V201
from controller.site.circuits import Wiring
from controller.site.messages import BridgeStatus, Message, Setpoint, Status
from controller.site.sections.base import split_address
from controller.site.settings import Settings

log = structlog.get_logger()

_DIALECTS: dict[str, type[Dialect]] = {"1.6": V16, "2.0.1": V201}
# How long a controller that has come up is given to show which sessions it knows.
_RESYNC_S = 2.0
_RESYNC_AGAIN_S = 30.0


class Bridge:
    """Serves chargers while it is entered. Call its methods on the event loop's thread."""

    hears = (Setpoint, Status)
    will = BridgeStatus(state="offline")

    def __init__(self, settings: Settings, transport: Transport) -> None:
        self._settings = settings
        self._transport = transport
        self._admission = Admission(settings)
        self._wiring = Wiring(settings)
        self._chargers: dict[str, Charger] = {}
        self._transactions: dict[str, Transactions] = {}
        self._connections: dict[str, Connection] = {}
        self._resync: asyncio.TimerHandle | None = None

    async def __aenter__(self) -> Self:
        settings, ocpp = self._settings, self._settings.ocpp
        async with AsyncExitStack() as stack:
            store = BridgeStore(ocpp.state_path or Path(f"{settings.store.path}.bridge"))
            self._uplink = Uplink(store, self._transport)
            stack.callback(self._uplink.close)
            stack.callback(self._stop_resync)
            clock = Clock.from_settings(settings.clock)
            for each in settings.chargers:
                charger = Charger(each, self._wiring.outlet(each.id), clock, store, self._uplink)
                self._chargers[each.id] = charger
                self._transactions[each.id] = Transactions(charger, ocpp.allowed_tags)
            await self._listen(stack)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def broker_found(self) -> None:
        """States go first, since they tell the controller which EVSEs confirm their setpoints."""
        waiting = self._uplink.go_online()
        for charger in self._chargers.values():
            charger.repeat_state()
        self._uplink.send(BridgeStatus(state="online"))
        self._uplink.flush(waiting)

    def broker_lost(self) -> None:
        self._uplink.is_online = False
        self._stop_resync()

    def hear(self, message: Message) -> None:
        if isinstance(message, Setpoint):
            name, _, number = message.evse_id.rpartition(".")
            if charger := self._chargers.get(name):
                for connector in charger.connectors.values():
                    if str(connector.number) == number:
                        charger.take(connector, message)
        elif isinstance(message, Status):
            self._stop_resync()
            if message.state == "online":
                loop, since_s = asyncio.get_running_loop(), time.monotonic() - _RESYNC_S
                self._resync = loop.call_later(_RESYNC_S, self._remind, since_s)

    def _remind(self, since_s: float | None) -> None:
        """Repeats the plug-in of each session for which the controller has sent no setpoint."""
        for charger in self._chargers.values():
            if since_s is not None:
                charger.repeat_state()
            now_s = charger.clock.now_s()
            for connector in charger.connectors.values():
                session, order = connector.session, connector.order
                if not session or now_s - session.received_s < _RESYNC_S * charger.clock.speed:
                    continue
                if not order or order.until_s < now_s or order.heard_s < (since_s or 0):
                    # A controller that has lost its store numbers its setpoints from 1 again.
                    connector.order = None
                    charger.tell(connector, session, "plug_in", session.request)
        self._uplink.flush()
        self._resync = asyncio.get_running_loop().call_later(_RESYNC_AGAIN_S, self._remind, None)

    def _stop_resync(self) -> None:
        if self._resync:
            self._resync.cancel()

    async def _listen(self, stack: AsyncExitStack) -> None:
        ocpp = self._settings.ocpp
        # The library logs a traceback for every port scan. The admission check says what matters.
        quiet = logging.Logger("websockets.server", logging.CRITICAL)
        server = serve(
            self._serve,
            *split_address(ocpp.listen),
            process_request=self._admission.check,
            select_subprotocol=lambda socket, _: self._admission.terms(socket)[2],
            ssl=self._admission.tls,
            max_size=ocpp.max_frame_bytes,
            max_queue=4,
            compression=None,
            ping_interval=None,
            close_timeout=1,
            server_header=None,
            backlog=1024,
            logger=quiet,
        )
        try:
            listening = await stack.enter_async_context(server)
        except OSError as error:
            raise InputError(f"ocpp.listen: cannot listen on {ocpp.listen}: {error}") from None
        self.port: int = next(iter(listening.sockets)).getsockname()[1]
        url = f"{'wss' if self._admission.tls else 'ws'}://{ocpp.listen}/ocpp/<charger id>"
        log.info("listening for chargers", url=url, chargers=len(self._chargers))
        if not self._chargers:
            log.warning("the settings list no [[chargers]], so every connection will be refused")

    async def _serve(self, socket: ServerConnection) -> None:
        name, version, _ = self._admission.terms(socket)
        charger, ocpp = self._chargers[name], self._settings.ocpp
        dialect = _DIALECTS[version](charger, self._transactions[name], ocpp.heartbeat_s)
        # The newest socket wins: the charger has given up on the old one.
        if stale := self._connections.get(name):
            stale.drop()
        connection = self._connections[name] = Connection(socket, dialect, ocpp)
        charger.log.info("connected", version=version)
        charger.went_online()
        try:
            await connection.run()
        finally:
            if self._connections.get(name) is connection:
                del self._connections[name]
                charger.log.info("disconnected", code=socket.close_code)
                charger.went_offline()
