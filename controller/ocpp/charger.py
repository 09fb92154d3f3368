"""One charger as the controller hears of it, whichever version it speaks and while it is away."""

import asyncio
import math
import time
from typing import Literal

import structlog

from controller.clock import Clock
from controller.ocpp.alarms import Alarms
from controller.ocpp.caps import Ceiling
from controller.ocpp.connector import OUT_OF_ORDER, Connector, Order, Result, State, Target
from controller.ocpp.profiles import Capabilities, Rating
from controller.ocpp.skew import Skew
from controller.ocpp.store import BridgeStore, Memory, Session
from controller.ocpp.trace import Trace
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
from controller.site.settings import ChargerSettings, OcppSettings

MAX_CONNECTORS = 32
# With no setpoint to go by, a backend's limit is sent for between one and two of these.
_CAP_STEP_S = 450.0
_MAX_TEXT = 256
# By the wall clock. A new charger has this long to take its fallback, before it is reported.
_INTRODUCE_S = 3.0


class Charger:
    def __init__(
        self,
        settings: ChargerSettings,
        ocpp: OcppSettings,
        outlet: Outlet,
        clock: Clock,
        store: BridgeStore,
        uplink: Uplink,
    ) -> None:
        self.settings = settings
        self.clock = clock
        self.store = store
        self.uplink = uplink
        self.skew = Skew(settings.quirks.timezone, clock.speed)
        self.log = structlog.get_logger().bind(charger=settings.id)
        self.alarms = Alarms(self.log)
        self.trace = Trace()
        self.changed = asyncio.Event()
        """Set when there may be something to send to the charger."""
        self.epoch = 0
        """Rises whenever it must be set up anew."""
        self.is_online = False
        self.is_restored = True
        """False while one that forgets its profiles offline may still draw its full rating."""
        self.state: State | None = None
        """Of the charger as a whole."""
        self.capabilities: Capabilities | None = None
        self.was_cleared = False
        self.fallback_s = math.inf
        """When it accepted the fallback on this connection."""

        # A listed charger may speak plain MQTT, so we say nothing of one that we have never met.
        self._is_known = settings.id in store.memories
        self.memory = store.memories.get(settings.id, Memory())
        self.connectors: dict[int, Connector] = {}
        self.configure(settings, ocpp, outlet)

    def configure(self, settings: ChargerSettings, ocpp: OcppSettings, outlet: Outlet) -> None:
        memory = self.memory
        if settings.quirks != self.settings.quirks:
            self.skew = Skew(settings.quirks.timezone, self.clock.speed)
            memory.exceeded_w.clear()
        self.settings, self.ocpp, self.rating = settings, ocpp, Rating(settings, outlet)
        self.backend_url = settings.backend_url or ocpp.backend_url
        if not self.backend_url:
            memory.caps, memory.heartbeat_s = [], 0
        if not settings.quirks.composite_schedule:
            memory.outranked_w.clear()
        if memory.fallback_w > self.rating.fallback.power_w:
            memory.guarded = set()
        memory.fallback_w = self.rating.fallback.power_w
        for number in sorted({*range(1, settings.connectors + 1), *memory.connectors}):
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

    def doubt(self, number: int) -> str | None:
        """Why a connector may go beyond its fallback when no setpoint is valid."""
        memory = self.memory
        if memory.refusal:
            return f"it cannot connect: {memory.refusal}"
        if not memory.guarded & {0, number}:
            return "it holds no fallback profile"
        if number in memory.exposed:
            return "it has no room for a fallback profile beside its setpoint"
        if power_w := memory.outranked_w.get(number):
            return (
                f"another profile outranks the fallback and allows {power_w / 1000:.1f} kW: "
                "set quirks.clear_profiles"
            )
        if power_w := memory.exceeded_w.get(number):
            return f"it drew {power_w / 1000:.1f} kW where only its fallback was in force"
        return None

    def ceiling(self, connector: Connector, session: Session) -> Ceiling:
        sharers = sum(each.session is not None for each in self.connectors.values())
        place = connector.number, session.transaction_id, session.began_s
        return Ceiling(self.memory.caps, self.rating, *place, sharers)

    def target(self, connector: Connector) -> Target | None:
        """None where the fallback is to hold."""
        now_s, session, trial = self.clock.now_s(), connector.session, connector.trial
        if session is None or (trial and trial.until_s <= now_s):
            return None
        most_w = self.ceiling(connector, session).power_w(now_s) if self.memory.caps else math.inf
        if order := connector.valid_order(now_s):
            limit, until_s = self.rating.limit(order.setpoint), order.until_s
        elif most_w < self.rating.fallback.power_w:
            limit, until_s = self.rating.fallback, (now_s // _CAP_STEP_S + 2) * _CAP_STEP_S
        else:
            return None
        if trial:
            most_w, until_s = min(most_w, trial.limit.power_w), min(until_s, trial.until_s)
        if most_w < limit.power_w:
            limit = self.rating.at_most(most_w + 0.999)  # Limits are in whole watts.
        return Target(limit, until_s, order)

    def was_refused(self, reason: str) -> None:
        """It exists, and someone may have replaced it or wiped its profiles."""
        if not self.is_online and self.memory.refusal != reason:
            self.memory.refusal, self.memory.guarded, self._is_known = reason, set(), True
            self.remember()

    def went_online(self) -> None:
        self.is_online, self.is_restored = True, not self.settings.offline_at_max
        self.memory.refusal = self.state = None
        for connector in self.connectors.values():
            connector.state, connector.was_asked = None, False
        if not self._is_known:
            asyncio.get_running_loop().call_later(_INTRODUCE_S, self._introduce)
        self.remember()

    def _introduce(self) -> None:
        if self.is_online:
            self._is_known = True
            self.settle()

    def booted(self) -> None:
        """It tells of its problems again, and what it drew before proves nothing."""
        self.epoch += 1
        self.capabilities = None
        self.skew.booted()
        self.alarms.clear()
        self.memory.exceeded_w.clear()
        for connector in self.connectors.values():
            connector.rebooted = connector.session is not None

    def went_offline(self) -> None:
        self.is_online, self.fallback_s, self._is_known = False, math.inf, True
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
            connector.order = Order(setpoint, heard_s)
            if not self.is_online:
                self.report(connector, connector.order, "timeout")
            self.changed.set()
        self.uplink.flush()

    def report(self, connector: Connector, order: Order, result: Result) -> None:
        if result != order.result:
            order.result = result
            self.uplink.results[result] += 1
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

    def status(self, connector: Connector) -> EvseStatus:
        number, state = connector.number, connector.state
        if self.state in OUT_OF_ORDER and state != "charging":
            state = self.state
        if state == "occupied":
            state = None if connector.session else "preparing"
        alarms, doubt = self.alarms.of(number), self.doubt(number)
        is_out = state in OUT_OF_ORDER or self.state == "faulted"
        faults = (alarms or ["Faulted"] * (state != "unavailable")) if is_out else []
        warnings = [doubt, *([] if is_out else alarms)]
        is_endless = connector.session is not None and connector.session.never_ends
        never_pause = self.settings.quirks.never_pause
        if never_pause is None and (never_pause := self.memory.ends_paused):
            warnings.append("a pause has ended its transaction, so it is not paused again")
        return EvseStatus(
            evse_id=connector.evse_id,
            online=self.is_online and self.is_restored,
            guarded=not (doubt or is_endless or number in self.memory.unchecked),
            vacant=connector.is_vacant and connector.session is None,
            state=state if self.is_online else None,
            fault="; ".join(faults)[:_MAX_TEXT] or None,
            warning="; ".join(filter(None, warnings))[:_MAX_TEXT] or None,
            never_pause=never_pause,
            stray_kw=math.ceil(connector.stray_w / 100) / 10,
            bridged=True,
        )

    def publish_status(self, connector: Connector) -> None:
        status = self.status(connector)
        is_news = self._is_known or status.guarded or status.stray_kw or connector.published
        if is_news and status != connector.published:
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
