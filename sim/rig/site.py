"""The site under test: its virtual chargers, its breakers, and what its topics say."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from controller.clock import Clock
from controller.errors import InputError
from controller.mqtt import BadMessageError, Delivery, Link
from controller.site.messages import (
    ClearSetpoint,
    EvseStatus,
    Reading,
    Setpoint,
    SetpointResult,
    Status,
)
from controller.site.settings import ChargerSettings, Settings
from sim.meters import GRID, Liar
from sim.rig.gauges import Gauge
from sim.rig.page import Page
from sim.rig.panel import Panel
from sim.rig.plain import PlainCharger
from sim.rig.plugs import Draw, Plug, VirtualCharger
from sim.rig.scenario import Grid, OfPage, Scenario, Virtual, matches
from sim.rig.v16 import Station16
from sim.rig.v201 import Station201


class Site:
    """Chargers that are not virtual are real, and are known only by their topics."""

    def __init__(self, settings: Settings, scenario: Scenario) -> None:
        self.clock = Clock.from_settings(settings.clock)
        self.panel = Panel(settings)
        self.page = Page(settings)
        self.grid_liars: list[Liar] = []
        self._scenario = scenario
        self._gauge = Gauge(GRID, self.grid_liars, scenario.grid or Grid())
        self.specs = {each.id: each for each in settings.chargers}
        self.virtual: dict[str, VirtualCharger] = {}
        self.confirming: set[str] = set()
        """The virtual chargers that have a status topic."""
        for index, group in enumerate(scenario.virtual):
            for spec in self.select(group.chargers, f"virtual[{index}]"):
                if spec.id in self.virtual:
                    raise InputError(f"virtual[{index}]: {spec.id!r} is in an earlier entry too")
                charger = self.virtual[spec.id] = _build(settings, spec, group)
                charger.on_draw, charger.flaws = self._measure, group
                if group.confirms:
                    self.confirming.add(spec.id)

        self.has_controller = False
        self.setpoints: dict[str, Setpoint] = {}
        self.results: dict[str, SetpointResult] = {}
        self.statuses: dict[str, EvseStatus] = {}
        later = asyncio.get_running_loop().call_soon_threadsafe

        def hear(delivery: Delivery | None = None) -> None:
            later(self._hear, delivery)

        self.link = Link(
            settings.mqtt,
            settings.site.id,
            "rig",
            hears=[Setpoint, SetpointResult, EvseStatus, Reading, Status],
            persistent=False,
            on_delivery=hear,
            on_offline=hear,
        )

    def spec(self, evse_id: str) -> ChargerSettings:
        """An EVSE that is not listed counts as a three-phase one on the site's own circuit."""
        listed = self.specs.get(evse_id.rpartition(".")[0]) or self.specs.get(evse_id)
        return listed or ChargerSettings(id=evse_id)

    def select(self, patterns: tuple[str, ...], key: str = "") -> list[ChargerSettings]:
        for pattern in patterns:
            if not any(matches(name, (pattern,)) for name in self.specs):
                raise InputError(f"{key}: {pattern!r} matches none of the settings' [[chargers]]")
        return [spec for name, spec in self.specs.items() if matches(name, patterns)]

    def select_virtual(self, patterns: tuple[str, ...]) -> list[VirtualCharger]:
        return [charger for name, charger in self.virtual.items() if matches(name, patterns)]

    def plugs(self, patterns: tuple[str, ...] = ("*",)) -> list[Plug]:
        return [plug for each in self.select_virtual(patterns) for plug in each.plugs.values()]

    def mend(self) -> None:
        """Ends every lie and trouble."""
        self.grid_liars.clear()
        for plug in self.plugs():
            plug.charger.liars.clear()
            plug.afflict(None)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self.link.start()
        tasks = [asyncio.create_task(charger.run()) for charger in self.virtual.values()]
        scenario = self._scenario
        if scenario.grid:
            tasks.append(asyncio.create_task(self._read_grid(scenario.grid)))
        if scenario.check_readiness or any(isinstance(each, OfPage) for each in scenario.steps):
            tasks.append(asyncio.create_task(self.page.run()))
        try:
            yield
        finally:
            for task in tasks:
                task.cancel()
            outcomes = await asyncio.gather(*tasks, return_exceptions=True)
            await asyncio.to_thread(self.link.close)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome

    def set_building(self, power_kw: float) -> None:
        self.panel.set_building(power_kw)
        self._gauge.note(self.panel.at_grid, self.clock.now_s())

    async def _read_grid(self, grid: Grid) -> None:
        self.set_building(grid.other_kw)
        while True:
            reading = self._gauge.read(self.panel.at_grid, self.clock.now_s()).grid_reading()
            if reading and self.link.online:
                self.link.publish(reading)
            await asyncio.sleep(grid.meter_s / self.clock.speed)

    def _measure(self, plug: Plug) -> None:
        self.panel.measure(plug.evse_id, plug.charger.spec, plug.draw)
        self._gauge.note(self.panel.at_grid, self.clock.now_s())

    def _hear(self, delivery: Delivery | None) -> None:
        """None means that the broker is gone, and what it retained with it."""
        if delivery is None:
            self.has_controller = False
            self.setpoints.clear()
            self.statuses.clear()
            return
        with suppress(BadMessageError):
            match message := delivery.decode():
                case Status():
                    self.has_controller = message.state == "online"
                case EvseStatus():
                    self.statuses[message.evse_id] = message
                case SetpointResult():
                    self.results[message.evse_id] = message
                case Setpoint():
                    self.setpoints[message.evse_id] = message
                case ClearSetpoint():
                    self.setpoints.pop(message.evse_id, None)
                    self._measure_real(message.evse_id, Draw())
                case Reading() if message.power_kw is not None:
                    self._measure_real(message.evse_id, Draw(message.power_kw, message.phases or 3))

    def _measure_real(self, evse_id: str, draw: Draw) -> None:
        spec = self.spec(evse_id)
        if spec.id not in self.virtual:
            self.panel.measure(evse_id, spec, draw)


def _build(settings: Settings, spec: ChargerSettings, group: Virtual) -> VirtualCharger:
    if group.protocol == "mqtt":
        return PlainCharger(settings, spec, group.meter_s, confirms=group.confirms)
    if "binary_password" in group.quirks:
        try:
            bytes.fromhex(spec.password.get_secret_value() if spec.password else "none")
        except ValueError:
            raise InputError(f"binary_password needs {spec.id!r} to have a hex password") from None
    station = Station16 if group.protocol == "1.6" else Station201
    return station(settings, spec, group.meter_s, group.quirks)
