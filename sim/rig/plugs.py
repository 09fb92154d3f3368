"""The electrical side of a virtual charger: a car on a connector, and what it draws."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator

from controller.clock import Clock
from controller.site.sections.base import Section
from controller.site.settings import ChargerSettings, Settings
from sim.cars import READY_SHARE, Trouble
from sim.meters import Liar, Sample
from sim.promises import Visit
from sim.rig.gauges import Gauge, Metered
from sim.rig.profiles import Limit

BATTERY_V = 800.0


class Car(Section):
    vehicle_id: str | None = Field(None, min_length=1, max_length=20)
    energy_kwh: float = Field(30.0, gt=0, le=10_000)
    stay_h: float | None = Field(None, gt=0, le=720)
    phases: Literal[1, 2, 3] = 3
    min_a: float = Field(6.0, ge=0)
    max_kw: float = Field(350.0, gt=0, le=10_000)
    lag_s: float = Field(2.0, ge=0)
    sleeps_after_s: float | None = Field(None, gt=0)
    capacity_kwh: float | None = Field(None, gt=0, le=10_000)

    @model_validator(mode="after")
    def _need_fits(self) -> Self:
        if self.energy_kwh > (self.capacity_kwh or math.inf):
            raise ValueError("energy_kwh is above capacity_kwh")
        return self


class Draw(NamedTuple):
    power_kw: float = 0.0
    phases: int = 3


def phase_voltage_v(settings: Settings, charger: ChargerSettings) -> float:
    site_v = settings.site.voltage_v
    return charger.voltage_v or (round(site_v * math.sqrt(3)) if charger.line_to_line else site_v)


class Plug:
    """One connector. Its car takes a rise at once and a fall after `lag_s`, as is worst."""

    def __init__(self, charger: "VirtualCharger", number: int) -> None:
        self.charger = charger
        self.number = number
        self.evse_id = f"{charger.spec.id}.{number}"
        self.car: Car | None = None
        self.offer = self.draw = Draw()
        self.register_kwh = 1000.0
        self.start_kwh = self.register_kwh
        self.began_s = self._counted_s = self._offered_s = charger.clock.now_s()
        self.trouble: Trouble | None = None
        self.visits: list[Visit] = []
        """Of the cars that have left."""
        self._troubled_s = -math.inf
        self._ready_s: float | None = None
        self._gauge = Gauge(self.evse_id, charger.liars, charger.flaws)
        self._wanted = Draw()
        self._lagging: list[tuple[float, Draw]] = []
        self._is_asleep = False
        self._timer: asyncio.TimerHandle | None = None

    @property
    def energy_kwh(self) -> float:
        """Since plug-in."""
        return self.register_kwh - self.start_kwh

    def connect(self, car: Car | None) -> None:
        """Puts a car on it, or takes it off. Call `refresh` once the charger has taken note."""
        now_s = self.count()
        if self.car:
            visit = Visit(self.evse_id, self.began_s, now_s, self._ready_s, self._troubled_s)
            self.visits.append(visit)
        self.car, self._wanted, self._lagging, self._is_asleep = car, Draw(), [], False
        if car:
            self.began_s = self._offered_s = self._counted_s
            self.start_kwh, self._ready_s = self.register_kwh, None
            self._gauge = Gauge(self.evse_id, self.charger.liars, self.charger.flaws)

    def afflict(self, trouble: Trouble | None) -> None:
        self.trouble, self._troubled_s = trouble, self.count() if trouble else self._troubled_s
        self.refresh()

    def sample(self) -> Sample:
        """What its meter shows."""
        now_s = self.count()
        return self._gauge.read(self._truth(), now_s)

    def count(self) -> float:
        """Brings the meter up to now, which it returns."""
        now_s = self.charger.clock.now_s()
        self.register_kwh += self.draw.power_kw * (now_s - self._counted_s) / 3600
        self._counted_s = now_s
        if self.car and self.energy_kwh >= READY_SHARE * self.car.energy_kwh:
            self._ready_s = self._ready_s or now_s
        return now_s

    def refresh(self) -> None:
        """To be called whenever its limits may have changed."""
        now_s, car = self.count(), self.car
        if self._timer:
            self._timer.cancel()
        if car is None:
            self.offer = self.draw = Draw()
        else:
            limits, change_s = self.charger.limits(self, now_s)
            change_s = min(change_s, self._follow(car, limits, now_s))
            if change_s < math.inf:
                wait_s = (change_s - now_s) / self.charger.clock.speed
                self._timer = asyncio.get_running_loop().call_later(wait_s, self.refresh)
        self._gauge.note(self._truth(), now_s)
        self.charger.on_draw(self)
        self.charger.refreshed(self)

    def offer_under(self, limits: Sequence[Limit]) -> Draw:
        """The most that its car may draw under all of these limits."""
        spec, voltage_v = self.charger.spec, self.charger.voltage_v
        rated_kw = spec.max_kw or math.inf
        if spec.kind == "dc":
            watts = (each.value * (BATTERY_V if each.unit == "A" else 1) for each in limits)
            return Draw(min(min(watts, default=math.inf) / 1000, rated_kw), spec.phases)
        current_a = spec.max_a
        phases: int = min(spec.phases, self.car.phases if self.car else 3)
        for limit in limits:
            per_a = 1 if limit.unit == "A" else voltage_v * limit.phases
            current_a, phases = min(current_a, limit.value / per_a), min(phases, limit.phases)
        power_kw = min(current_a * voltage_v * phases / 1000, rated_kw)
        return Draw(power_kw if current_a > spec.min_a - 0.01 else 0.0, phases)

    def current_a(self, draw: Draw) -> float:
        """On each phase that is in use."""
        return draw.power_kw * 1000 / (draw.phases * self.charger.voltage_v)

    def _truth(self) -> Sample:
        car, draw, currents_a, soc_percent = self.car, self.draw, None, None
        if self.charger.spec.kind == "ac":
            currents_a = tuple(self.current_a(draw) * (n < draw.phases) for n in range(3))
        if car and car.capacity_kwh:
            soc_percent = min(
                100 - 100 * (car.energy_kwh - self.energy_kwh) / car.capacity_kwh, 100
            )
        return Sample(draw.power_kw, currents_a, self.energy_kwh, soc_percent)

    def _follow(self, car: Car, limits: Sequence[Limit], now_s: float) -> float:
        """Sets the offer and the draw. Returns when the draw next changes by itself."""
        if self.offer.power_kw:
            self._offered_s = now_s
        self._is_asleep |= now_s - self._offered_s > (car.sleeps_after_s or math.inf)
        self.offer = self.offer_under(() if self.trouble == "ignores_setpoints" else limits)
        if self.trouble == "faulted":
            self.offer = Draw()
        left_kwh = car.energy_kwh - self.energy_kwh
        too_low = self.charger.spec.kind == "ac" and self.current_a(self.offer) < car.min_a - 0.01
        is_asleep = self._is_asleep or self.trouble == "asleep"
        takes_kw = 0.0 if too_low or is_asleep or left_kwh < 1e-6 else car.max_kw
        wanted = Draw(min(self.offer.power_kw, takes_kw), self.offer.phases)
        if wanted < self._wanted and left_kwh >= 1e-6:
            self._lagging.append((now_s + car.lag_s, self._wanted))
        self._wanted = wanted
        self._lagging = [each for each in self._lagging if each[0] > now_s]
        self.draw = max([wanted, *(draw for _, draw in self._lagging)])
        full_s = now_s + left_kwh * 3600 / wanted.power_kw if wanted.power_kw else math.inf
        return min([full_s, *(until_s for until_s, _ in self._lagging)])


class VirtualCharger(ABC):
    """What a scenario can do to a charger, whatever it speaks."""

    def __init__(self, settings: Settings, spec: ChargerSettings, meter_s: float) -> None:
        self.spec = spec
        self.clock = Clock.from_settings(settings.clock)
        self.voltage_v = phase_voltage_v(settings, spec)
        self.on_draw: Callable[[Plug], None] = lambda _: None
        self.liars: list[Liar] = []
        self.flaws = Metered()
        self.plugs = {number: Plug(self, number) for number in range(1, spec.connectors + 1)}
        self.trouble: str | None = "it has not connected"
        """Why it is offline. None while it is online."""
        self.breaches: list[str] = []
        """What it was sent that breaks the protocol."""
        self._meter_s = meter_s

    @property
    def fallback(self) -> Limit:
        """As the settings give it."""
        if self.spec.kind == "dc":
            return Limit(self.spec.fallback_kw * 1000, "W")
        return Limit(self.spec.fallback_a, "A")

    async def run(self) -> None:
        """Until it is cancelled."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._keep_connected())
            while True:
                await asyncio.sleep(self._meter_s / self.clock.speed)
                for plug in self.plugs.values():
                    if plug.car:
                        self._read_meter(plug)

    def plug_in(self, car: Car, number: int = 1) -> None:
        self.unplug(number)
        plug = self.plugs[number]
        plug.connect(car)
        self._began(plug, car)
        plug.refresh()

    def unplug(self, number: int = 1) -> None:
        plug = self.plugs[number]
        if plug.car:
            plug.connect(None)
            self._ended(plug)
            plug.refresh()

    @abstractmethod
    def disconnect(self, *, silently: bool = False) -> None:
        """Takes its network away. If `silently`, the other end is left with an open socket."""

    @abstractmethod
    def reconnect(self) -> None: ...

    @abstractmethod
    def reboot(self) -> None:
        """A power cut: its sessions end unannounced, and its cars begin new ones."""

    @abstractmethod
    def limits(self, plug: Plug, now_s: float) -> tuple[list[Limit], float]:
        """The limits in force on a connector, and when they next change by themselves."""

    def refreshed(self, plug: Plug) -> None:  # noqa: B027
        """For a charger that tells of its connectors' states."""

    @abstractmethod
    async def _keep_connected(self) -> None: ...

    @abstractmethod
    def _began(self, plug: Plug, car: Car) -> None: ...

    @abstractmethod
    def _ended(self, plug: Plug) -> None: ...

    @abstractmethod
    def _read_meter(self, plug: Plug) -> None: ...
