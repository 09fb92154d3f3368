"""One charger as the controller hears of it, whichever version it speaks and while it is away."""

import asyncio
import time
from typing import Literal

import structlog

from controller.clock import Clock
from controller.ocpp.connector import Connector, Order, Result
from controller.ocpp.profiles import Capabilities, Rating
from controller.ocpp.skew import Skew
from controller.ocpp.store import BridgeStore, Memory, Session
from controller.ocpp.uplink import Uplink
from controller.site.circuits import Outlet
from controller.site.messages import (
    Event,
    EvseStatus,
    Request,
    Setpoint,
    SetpointResult,
    as_time,
)
from controller.site.settings import ChargerSettings

MAX_CONNECTORS = 32


class Charger:
    def __init__(
        self,
        settings: ChargerSettings,
        outlet: Outlet,
        clock: Clock,
        store: BridgeStore,
        uplink: Uplink,
    ) -> None:
        self.settings = settings
        self.clock = clock
        self.store = store
        self.uplink = uplink
        self.rating = Rating(settings, outlet)
        self.skew = Skew(settings.quirks.timezone, clock.speed)
        self.log = structlog.get_logger().bind(charger=settings.id)
        self.changed = asyncio.Event()
        """Set when there may be something to send to the charger."""
        self.is_online = False
        self.is_restored = True
        """False while one that forgets its profiles offline may still draw its full rating."""
        self.fault: str | None = None
        self.capabilities: Capabilities | None = None
        self.was_cleared = False

        # A listed charger may speak plain MQTT, so we say nothing of one that we have never met.
        self._is_known = settings.id in store.memories
        self.memory = store.memories.get(settings.id, Memory())
        if self.memory.fallback_w != self.rating.fallback.power_w:
            self.memory.fallback_w, self.memory.guarded = self.rating.fallback.power_w, set()
        self.connectors: dict[int, Connector] = {}
        for number in sorted({*range(1, settings.connectors + 1), *self.memory.connectors}):
            self.connector(number)

    def connector(self, number: int | None) -> Connector | None:
        """None for the charger as a whole, and for a number that makes no sense."""
        if number is None or not 0 < number <= MAX_CONNECTORS:
            return None
        if number not in self.connectors:
            self.connectors[number] = Connector(number, f"{self.settings.id}.{number}")
            self.memory.connectors.add(number)
            if number > self.settings.connectors:
                event = "a connector is missing from the settings, so its fallback is not reserved"
                self.log.warning(event, connector=number, fix=f"connectors = {number}")
        return self.connectors[number]

    def is_guarded(self, connector: Connector) -> bool:
        held = self.memory.guarded & {0, connector.number}
        return bool(held) and connector.number not in self.memory.exposed

    def went_online(self) -> None:
        self.is_online, self.is_restored = True, not self.settings.offline_at_max
        for connector in self.connectors.values():
            connector.state, connector.was_asked = None, False
        self.settle()

    def went_offline(self) -> None:
        self.is_online = False
        for connector in self.connectors.values():
            connector.is_vacant = False
            if connector.order and connector.order.result is None:
                self.report(connector, connector.order, "timeout")
        self.settle()

    def take(self, connector: Connector, setpoint: Setpoint) -> None:
        """Setpoints are retained, so one may be old, or repeated, or for a vehicle long gone."""
        session, order = connector.session, connector.order
        if session is None or session.id != setpoint.session_id:
            return
        now_s, heard_s = self.clock.now_s(), time.monotonic()
        if order and order.setpoint == setpoint:
            order.heard_s = heard_s
            self._send_result(connector)
        elif not order or setpoint.seq > order.setpoint.seq or order.until_s <= now_s:
            if setpoint.valid_until.timestamp() <= now_s:
                return
            connector.order = Order(setpoint, self.rating.limit(setpoint), heard_s)
            if not self.is_online:
                self.report(connector, connector.order, "timeout")
            self.changed.set()
        self.uplink.flush()

    def report(self, connector: Connector, order: Order, result: Result) -> None:
        if result != order.result:
            order.result = result
            self._send_result(connector, order)
            self.uplink.flush()

    def tell(
        self,
        connector: Connector,
        session: Session,
        kind: Literal["plug_in", "update", "plug_out"],
        request: Request | None = None,
    ) -> None:
        """An event is timed by our clock, since the charger's cannot be trusted."""
        if kind == "plug_in":
            self._is_known = True
            self.store.save_memory(self.settings.id, self.memory)
            self.publish_status(connector)
        fields = request.model_dump(exclude_none=True) if request else {}
        moment = as_time(session.received_s if kind == "plug_in" else self.clock.now_s())
        self.uplink.send(
            Event(
                evse_id=connector.evse_id, type=kind, session_id=session.id, time=moment, **fields
            )
        )

    def remember(self) -> None:
        """To be called after a change to `memory`."""
        self._is_known = True
        self.store.save_memory(self.settings.id, self.memory)
        self.settle()

    def settle(self) -> None:
        """To be called after any change: stores it, publishes it, and acts on it."""
        for connector in self.connectors.values():
            self.publish_status(connector)
        self.uplink.flush()
        self.changed.set()

    def repeat_state(self) -> None:
        """Says again all that a broker may have lost."""
        for connector in self.connectors.values():
            connector.published = None
            self.publish_status(connector)
            self._send_result(connector)
        self.uplink.flush()

    def publish_status(self, connector: Connector) -> None:
        status = EvseStatus(
            evse_id=connector.evse_id,
            online=self.is_online and self.is_restored,
            guarded=self.is_guarded(connector),
            vacant=connector.is_vacant and connector.session is None,
            fault=connector.fault or self.fault,
            bridged=True,
        )
        if self._is_known and status != connector.published:
            connector.published = status
            self.uplink.send(status.model_copy(update={"time": as_time(self.clock.now_s())}))

    def _send_result(self, connector: Connector, order: Order | None = None) -> None:
        order = order or connector.order
        if order and order.result:
            result = SetpointResult(
                evse_id=connector.evse_id,
                session_id=order.setpoint.session_id,
                seq=order.setpoint.seq,
                status=order.result,
            )
            self.uplink.send(result)
