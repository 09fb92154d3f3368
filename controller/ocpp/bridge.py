"""The bridge: a WebSocket server on one side, and the controller's messages on the other."""

import asyncio
import logging
import time
from collections import Counter
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

import structlog
from websockets.asyncio.server import ServerConnection, serve

from controller.clock import Clock
from controller.errors import InputError
from controller.ocpp import census
from controller.ocpp.admission import Admission
from controller.ocpp.backend import backend_tls
from controller.ocpp.charger import Charger
from controller.ocpp.handshake import ChargerSocket
from controller.ocpp.monitor import Figures
from controller.ocpp.operations import carry_out
from controller.ocpp.station import Station
from controller.ocpp.store import BridgeStore
from controller.ocpp.strangers import Strangers
from controller.ocpp.uplink import Transport, Uplink
from controller.site.circuits import Wiring
from controller.site.messages import BridgeStatus, Message, Setpoint, Status
from controller.site.messages.bridge import ChargerCommand
from controller.site.sections.base import split_address
from controller.site.settings import Settings

log = structlog.get_logger()

# How long a controller that has come up is given to show which sessions it knows.
_RESYNC_S = 2.0
_RESYNC_AGAIN_S = 30.0


class Bridge:
    """Serves chargers while it is entered. Call its methods on the event loop's thread."""

    hears = (Setpoint, Status, ChargerCommand)
    will = BridgeStatus(state="offline")
    fixed = (
        *("site.id", "mqtt", "store", "clock"),
        *("ocpp.listen", "ocpp.metrics_listen", "ocpp.state_path", "ocpp.max_frame_bytes"),
    )
    """The settings that only a restart changes."""

    def __init__(self, settings: Settings, transport: Transport) -> None:
        self.settings = settings
        self.reload_problem: str | None = None
        self._transport = transport
        self._clock = Clock.from_settings(settings.clock)
        self._admission = Admission(settings, self._refused)
        self._backend_tls = backend_tls(settings)
        self._stations: dict[str, Station] = {}
        self._strangers = Strangers()
        self._status: BridgeStatus | None = None
        self._resync: asyncio.TimerHandle | None = None
        self._operations: set[asyncio.Task[None]] = set()
        self._outcomes: Counter[str] = Counter()

    async def __aenter__(self) -> Self:
        settings = self.settings
        async with AsyncExitStack() as stack:
            path = settings.ocpp.state_path or Path(f"{settings.store.path}.bridge")
            self._store = BridgeStore(path)
            self._uplink = Uplink(self._store, self._transport)
            stack.callback(self._uplink.close)
            stack.callback(self._stop)
            self._list_stations()
            await self._listen(stack)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def reload(self, settings: Settings) -> None:
        """Raises InputError, and then changes nothing. The `fixed` settings must be the same."""
        tls = backend_tls(settings)
        self._admission.configure(settings)
        self.settings, self._backend_tls = settings, tls
        self._list_stations()
        self._uplink.flush()

    def broker_found(self) -> None:
        """States go first, since they tell the controller which EVSEs confirm their setpoints."""
        waiting, self._status = self._uplink.go_online(), None
        for station in self._stations.values():
            station.charger.repeat_state()
        self.tell_status()
        self._uplink.flush(waiting)

    def broker_lost(self) -> None:
        self._uplink.is_online = False
        self._stop_resync()

    def tell_status(self) -> None:
        """Publishes it if it has changed. Call it about once a second."""
        own = filter(None, [self.store_problem, self.reload_problem])
        status = BridgeStatus(
            state="online",
            unknown_chargers=self._strangers.recent(self._stations, self._clock.now_s()),
            problems=(*own, *census.problems(self._stations.values())),
        )
        if status != self._status:
            self._status = status
            self._uplink.send(status)
            self._uplink.flush()

    def figures(self) -> Figures:
        return census.figures(self._stations.values()) | {
            "broker_connected": int(self._uplink.is_online),
            "unknown_chargers": len(self._status.unknown_chargers) if self._status else 0,
            "setpoints_total": dict(self._uplink.results),
            "commands_total": dict(self._outcomes),
            "refused_connections_total": self._admission.refusals,
        }

    @property
    def store_problem(self) -> str | None:
        return self._store.failure and f"the bridge cannot write its file: {self._store.failure}"

    def hear(self, message: Message) -> None:
        if isinstance(message, Setpoint):
            name, _, number = message.evse_id.rpartition(".")
            if station := self._stations.get(name):
                for connector in station.charger.connectors.values():
                    if str(connector.number) == number:
                        station.charger.take(connector, message)
        elif isinstance(message, Status):
            self._stop_resync()
            if message.state == "online":
                loop, since_s = asyncio.get_running_loop(), time.monotonic() - _RESYNC_S
                self._resync = loop.call_later(_RESYNC_S, self._remind, since_s)
        elif isinstance(message, ChargerCommand):
            task = asyncio.create_task(self._operate(message))
            self._operations.add(task)
            task.add_done_callback(self._operations.discard)

    async def _operate(self, command: ChargerCommand) -> None:
        """A repeat gets no answer, which could be taken for the first one's."""
        if not self._store.is_new_command(command.id, command.valid_until.timestamp()):
            return
        station = self._stations.get(command.charger_id)
        caller = station.connection.caller if station and station.connection else None
        answer = await carry_out(command, station.charger if station else None, caller)
        self._outcomes[answer.status] += 1
        asked = {"charger": command.charger_id, "operation": command.operation, "key": command.key}
        log.info("an operator's command", **asked, status=answer.status)
        self._uplink.send(answer)
        self._uplink.flush()

    def _list_stations(self) -> None:
        settings, wiring = self.settings, Wiring(self.settings)
        for name in self._stations.keys() - wiring.chargers.keys():
            self._stations.pop(name).remove()
        for each in settings.chargers:
            terms = each, settings.ocpp, wiring.outlet(each.id)
            if station := self._stations.get(each.id):
                station.configure(*terms)
            else:
                charger = Charger(*terms, self._clock, self._store, self._uplink)
                self._stations[each.id] = Station(charger, lambda: self._backend_tls)

    def _refused(self, name: str, address: str, reason: str) -> None:
        if station := self._stations.get(name):
            station.charger.was_refused(reason)
        else:
            self._strangers.note(name, address, self._clock.now_s())

    def _stop(self) -> None:
        self._stop_resync()
        for task in self._operations:
            task.cancel()
        for station in self._stations.values():
            station.close()

    def _remind(self, since_s: float | None) -> None:
        """Repeats the plug-in of each session for which the controller has sent no setpoint."""
        for charger in (station.charger for station in self._stations.values()):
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
        ocpp = self.settings.ocpp
        # The library logs a traceback for every port scan. The admission check says what matters.
        quiet = logging.Logger("websockets.server", logging.CRITICAL)
        secured: Any = partial(ChargerSocket, gate=self._admission)
        server = serve(
            self._serve,
            *split_address(ocpp.listen),
            process_request=self._admission.check,
            select_subprotocol=lambda socket, _: self._admission.terms(socket)[2],
            create_connection=secured,
            max_size=ocpp.max_frame_bytes,
            max_queue=4,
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
        log.info("listening for chargers", url=url, chargers=len(self._stations))
        if not self._stations:
            log.warning("the settings list no [[chargers]], so every connection will be refused")

    async def _serve(self, socket: ServerConnection) -> None:
        name, version, _ = self._admission.terms(socket)
        await self._stations[name].serve(socket, version)
