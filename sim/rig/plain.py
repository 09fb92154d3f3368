"""A virtual charger that speaks the controller's MQTT topics itself."""

import asyncio
import math
import secrets
from contextlib import suppress
from functools import partial

from controller.mqtt import BadMessageError, Delivery, Link
from controller.site.messages import (
    Event,
    EvseStatus,
    Message,
    Setpoint,
    SetpointResult,
    Status,
    as_time,
)
from controller.site.settings import ChargerSettings, Settings
from sim.cars import FAULT
from sim.rig.plugs import Car, Plug, VirtualCharger
from sim.rig.profiles import Limit


class PlainCharger(VirtualCharger):
    """Follows each setpoint until it expires, and its fallback otherwise.

    One that `confirms` also sends its status and results. Each connector has a connection of
    its own, because a connection has only one last will.
    """

    def __init__(
        self, settings: Settings, spec: ChargerSettings, meter_s: float, *, confirms: bool
    ) -> None:
        super().__init__(settings, spec, meter_s)
        self._settings = settings
        self._confirms = confirms
        self._loop = asyncio.get_running_loop()
        self._links: dict[int, Link] = {}
        self._has_network = self._is_told = True
        self._network_changed = asyncio.Event()
        self._sessions: dict[int, Event] = {}
        """The plug-in of each."""
        self._setpoints: dict[int, Setpoint] = {}
        self._told_faulted = dict.fromkeys(self.plugs, False)
        self._unsent: dict[int, list[Event]] = {number: [] for number in self.plugs}

    def disconnect(self, *, silently: bool = False) -> None:
        self._has_network, self._is_told = False, not silently
        self._network_changed.set()

    def reconnect(self) -> None:
        self._has_network = True
        self._network_changed.set()

    def reboot(self) -> None:
        for number, plug in self.plugs.items():
            if car := plug.car:
                plug.connect(None)
                self.plug_in(car, number)

    def limits(self, plug: Plug, now_s: float) -> tuple[list[Limit], float]:
        setpoint = self._setpoints.get(plug.number)
        if setpoint is None or setpoint.valid_until.timestamp() <= now_s:
            return [self.fallback], math.inf
        if setpoint.current_a is None:
            limit = Limit(max(setpoint.power_kw, 0) * 1000, "W")
        else:
            limit = Limit(setpoint.current_a, "A")
        return [limit], setpoint.valid_until.timestamp()

    def refreshed(self, plug: Plug) -> None:
        if (plug.trouble == "faulted") != self._told_faulted[plug.number]:
            self._tell_status(plug)

    async def _keep_connected(self) -> None:
        try:
            while True:
                self._network_changed.clear()
                if self._has_network and not self._links:
                    self._links = {number: self._link(plug) for number, plug in self.plugs.items()}
                elif not self._has_network:
                    await self._close()
                await self._network_changed.wait()
        finally:
            await self._close()

    def _link(self, plug: Plug) -> Link:
        later = self._loop.call_soon_threadsafe

        def deliver(delivery: Delivery) -> None:
            if delivery.kind is Status:
                changed()
            elif delivery.topic.split("/")[-2] == plug.evse_id:
                # The second turn lets other cars' overdue changes come first, as they did.
                later(self._loop.call_soon, self._hear, plug, delivery)

        def changed() -> None:
            later(self._catch_up, plug)

        link = Link(
            self._settings.mqtt,
            self._settings.site.id,
            f"rig-{plug.evse_id}",
            hears=[Setpoint, Status],
            will=EvseStatus(evse_id=plug.evse_id, online=False) if self._confirms else None,
            persistent=False,
            on_delivery=deliver,
            on_online=changed,
            on_offline=changed,
        )
        link.start()
        return link

    async def _close(self) -> None:
        links, self._links, self.trouble = self._links, {}, "it is disconnected"
        for link in links.values():
            await asyncio.to_thread(link.close, send_will=self._is_told)

    def _catch_up(self, plug: Plug) -> None:
        """A broker that restarts loses what it held for the controller, so both are told again."""
        is_online = self._links and all(link.online for link in self._links.values())
        self.trouble = None if is_online else "it cannot reach the broker"
        unsent, session = self._unsent[plug.number], self._sessions.get(plug.number)
        self._tell_status(plug)
        for event in [*unsent, *([session] if session and session not in unsent else [])]:
            self._publish(plug, event)

    def _tell_status(self, plug: Plug) -> None:
        self._told_faulted[plug.number] = is_faulted = plug.trouble == "faulted"
        if self._confirms:
            status = EvseStatus(
                evse_id=plug.evse_id,
                online=True,
                vacant=not (plug.number in self._sessions or self._unsent[plug.number]),
                fault=FAULT if is_faulted else None,
                time=as_time(self.clock.now_s()),
            )
            self._publish(plug, status)

    def _hear(self, plug: Plug, delivery: Delivery) -> None:
        try:
            setpoint = delivery.decode()
        except BadMessageError as error:
            self.breaches.append(f"a setpoint cannot be read: {error}")
            return
        session, old = self._sessions.get(plug.number), self._setpoints.get(plug.number)
        if not (self._has_network and session and isinstance(setpoint, Setpoint)):
            return
        if setpoint.session_id != session.session_id or (old and old.seq > setpoint.seq):
            return
        self._setpoints[plug.number] = setpoint
        plug.refresh()
        if self._confirms:
            names = {"evse_id": plug.evse_id, "session_id": session.session_id}
            self._publish(plug, SetpointResult(**names, seq=setpoint.seq, status="accepted"))

    def _began(self, plug: Plug, car: Car) -> None:
        self._setpoints.pop(plug.number, None)
        self._sessions[plug.number] = event = Event(
            evse_id=plug.evse_id,
            type="plug_in",
            session_id=f"rig-{secrets.token_hex(6)}",
            time=as_time(plug.began_s),
            departure=as_time(plug.began_s + car.stay_h * 3600) if car.stay_h else None,
            energy_kwh=car.energy_kwh,
            max_kw=car.max_kw,
            vehicle_id=car.vehicle_id or plug.evse_id,
            phases=car.phases,
            capacity_kwh=car.capacity_kwh,
        )
        self._post(plug, event)

    def _ended(self, plug: Plug) -> None:
        self._read_meter(plug)
        names = {"evse_id": plug.evse_id, "session_id": self._sessions.pop(plug.number).session_id}
        self._post(plug, Event(**names, type="plug_out", time=as_time(self.clock.now_s())))

    def _read_meter(self, plug: Plug) -> None:
        if reading := plug.sample().reading(plug.evse_id, self._sessions[plug.number].session_id):
            self._publish(plug, reading)

    def _post(self, plug: Plug, event: Event) -> None:
        self._unsent[plug.number].append(event)
        self._publish(plug, event)

    def _publish(self, plug: Plug, message: Message) -> None:
        link = self._links.get(plug.number)
        if link and link.online and self._has_network:
            link.publish(message, on_sent=partial(self._sent, plug, message))

    def _sent(self, plug: Plug, message: Message) -> None:
        if isinstance(message, Event):
            with suppress(ValueError):
                self._unsent[plug.number].remove(message)
