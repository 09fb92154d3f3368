"""The discrete-event depot: cars come and go, and a policy sets their chargers."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
import simpy
from pydantic import ValidationError

from controller.errors import InputError
from controller.flex import Array
from controller.site.calendar import DAY_S
from controller.site.circuits import Wiring
from controller.site.messages import Event, GridReading, Inbound, Outbound, Setpoint
from controller.site.records import Stay
from controller.site.series import Series
from controller.site.settings import Settings
from sim.cars import QUARTER_S, Car, Inputs, Manner, Pack
from sim.overloads import Overloads

Process = Generator[simpy.Event, object, None]


class Policy(Protocol):
    """Whatever sets the chargers. It knows only what it is sent."""

    @property
    def next_s(self) -> float:
        """When it wants to be polled, if nothing happens before."""

    def send(self, message: Inbound, now_s: float) -> None: ...

    def poll(self, now_s: float, new_window: bool) -> Sequence[Outbound]: ...


@dataclass(frozen=True)
class World:
    """All that is true of a simulated site. Policies never see it."""

    settings: Settings
    stays: Sequence[Stay]
    """In order of arrival."""
    start_s: float
    end_s: float
    """Whole quarter-hours that hold all the stays."""
    other_kw: Series | None = None
    inputs: Inputs = "true"
    real_cars: bool = False
    lag: bool = True
    meter_s: float | None = None
    """How soon a meter shows that a car has slowed down by itself. Unset: at the next window."""
    timetable: bool = True
    """Stays with a `booked_arrival_s` are announced a day before it."""

    @property
    def edges_s(self) -> Array:
        return np.arange(self.start_s, self.end_s + 1, QUARTER_S, dtype=float)

    @property
    def other_quarters_kw(self) -> Array:
        if self.other_kw is None:
            return np.zeros(len(self.edges_s) - 1)
        return np.nan_to_num(self.other_kw.means(self.edges_s))

    def cars(self) -> list[Car]:
        """The same cars on the same EVSEs for every policy."""
        wiring, random = Wiring(self.settings), np.random.default_rng(0)
        busy_until_s: dict[str, float] = {}
        cars = []
        for number, stay in enumerate(self.stays):
            if stay.storage and stay.storage.stationary:
                stay = replace(stay, departure_s=self.end_s, energy_kwh=0.0)
            if stay.booked_arrival_s is not None and not stay.vehicle_id:
                # A plug-in finds its booking by the vehicle's id.
                stay = replace(stay, vehicle_id=stay.session_id)
            evse_id = _free_evse(stay, wiring, busy_until_s) or f"extra-{number}"
            busy_until_s[evse_id] = stay.departure_s
            outlet, manner = wiring.outlet(evse_id), Manner()
            if self.real_cars:
                longest_s = outlet.charger.response_s if outlet.charger and self.lag else 0.0
                uptake, lag_s = random.uniform(0.92, 1), longest_s * random.uniform(0.2, 0.9)
                manner = Manner(True, uptake, lag_s, whole_percent=True)
            max_kw = stay.max_kw
            if max_kw is None:
                max_kw = outlet.max_kw if outlet.charger else self.settings.vehicles.max_kw
            stay = replace(stay, evse_id=evse_id, max_kw=max_kw)
            cars.append(Car(stay, outlet, manner, Pack.of(stay, self.settings)))
        return cars


def _free_evse(stay: Stay, wiring: Wiring, busy_until_s: dict[str, float]) -> str | None:
    """The stay's own EVSE or, where it names a charger or nothing, a free listed connector."""
    choices = wiring.evse_ids
    if stay.evse_id in wiring.chargers:
        choices = [each for each in choices if each.rpartition(".")[0] == stay.evse_id]
    elif stay.evse_id:
        choices = [stay.evse_id]
    return next((each for each in choices if busy_until_s.get(each, 0) <= stay.arrival_s), None)


def _checked(car: Car, event: Callable[[Inputs], Event], inputs: Inputs) -> Event:
    try:
        return event(inputs)
    except ValidationError as error:
        problem = error.errors()[0]
        field = problem["loc"][0] if problem["loc"] else "its plug-in"
        raise InputError(f"session {car.stay.session_id!r}: {field}: {problem['msg']}") from None


class Depot:
    def __init__(self, world: World, policy: Policy, env: simpy.Environment | None = None) -> None:
        self.env = env or simpy.Environment(world.start_s)
        self.cars = world.cars()
        self._plug_ins = [_checked(car, car.plug_in, world.inputs) for car in self.cars]
        self.heard: dict[type[Outbound], Outbound] = {}
        """The policy's latest message of each kind."""
        self._world, self._policy = world, policy
        self._wiring = Wiring(world.settings)
        self.overloads = Overloads(self._wiring, world.settings.site, world.start_s)
        self._plugged: dict[str, Car] = {}
        self._changes_s: dict[str, float] = {}
        self._other_kw = 0.0
        self._other_load, self._charging = self._wiring.other_load(0), self._wiring.other_load(0)
        self._wake = self.env.event()

    def run(self, on_progress: Callable[[float], object] = lambda hours: None) -> None:
        if self._world.timetable:
            self.env.process(self._bookings())
        self.env.process(self._arrivals())
        self.env.process(self._control(on_progress))
        if self._world.other_kw:
            self.env.process(self._building())
        self.env.run(until=self._world.end_s + 1)

    @property
    def draw_kw(self) -> float:
        return sum(car.draw_kw for car in self._plugged.values())

    @property
    def violations(self) -> int:
        return self.overloads.count

    def _bookings(self) -> Process:
        booked = [car for car in self.cars if car.stay.booked_arrival_s is not None]
        for car in sorted(booked, key=lambda car: car.stay.booked_arrival_s or 0):
            known_s = (car.stay.booked_arrival_s or 0) - DAY_S
            if known_s > self.env.now:
                yield self.env.timeout(known_s - self.env.now)
            if self.env.now <= car.stay.arrival_s:
                self.send(_checked(car, car.booking, self._world.inputs))

    def _arrivals(self) -> Process:
        # On one EVSE at one instant, the departure comes before the arrival.
        moves = [(car.stay.arrival_s, True, number) for number, car in enumerate(self.cars)]
        moves += [(car.stay.departure_s, False, number) for number, car in enumerate(self.cars)]
        for time_s, arrives, number in sorted(moves):
            if time_s > self.env.now:
                yield self.env.timeout(time_s - self.env.now)
            car = self.cars[number]
            evse_id = car.stay.evse_id or ""
            self._check_limits()
            if arrives:
                self._plugged[evse_id] = car
                self.send(self._plug_ins[number])
            else:
                del self._plugged[evse_id]
                self.send(car.reading(self.env.now))
                self.send(car.plug_out())
                self._charging -= car.outlet.load_per_kw * car.draw_kw
                car.draw_kw = 0.0

    def _building(self) -> Process:
        for other_kw in self._world.other_quarters_kw.tolist():
            self._check_limits()
            self._other_kw, self._other_load = other_kw, self._wiring.other_load(other_kw)
            self.send(self._grid_reading())
            yield self.env.timeout(QUARTER_S)

    def _control(self, on_progress: Callable[[float], object]) -> Process:
        window_s, next_window_s = self._world.settings.control.window_s, self._world.start_s
        while True:
            # Whatever else happens at this instant comes first.
            yield self.env.timeout(0)
            now_s = self.env.now
            new_window = now_s >= next_window_s
            if new_window:
                next_window_s = (now_s // window_s + 1) * window_s
                self._report(now_s)
                on_progress((now_s - self._world.start_s) / 3600)
            self._wake = self.env.event()
            for message in self._policy.poll(now_s, new_window):
                self.heard[type(message)] = message
                if isinstance(message, Setpoint) and (car := self._plugged.get(message.evse_id)):
                    self._after(car.manner.lag_s, partial(self._obey, car, message))
            due_s = max(min(next_window_s, self._policy.next_s), now_s + 1e-3)
            yield self._wake | self.env.timeout(due_s - now_s)

    def _report(self, now_s: float) -> None:
        for car in self._plugged.values():
            self._policy.send(car.reading(now_s), now_s)
        if self._world.other_kw:
            self._policy.send(self._grid_reading(), now_s)

    def _grid_reading(self) -> GridReading:
        return GridReading(power_kw=self._other_kw + self.draw_kw)

    def send(self, message: Inbound) -> None:
        self._policy.send(message, self.env.now)
        if not self._wake.triggered:
            self._wake.succeed()

    def _after(self, delay_s: float, action: Callable[[], None]) -> None:
        if delay_s:
            self.env.timeout(delay_s).callbacks.append(lambda _: action())
        else:
            action()

    def _obey(self, car: Car, setpoint: Setpoint) -> None:
        if setpoint.session_id == car.stay.session_id:
            self._check_limits()
            car.count(self.env.now)
            car.obey(setpoint)
            self._settle(car)

    def _settle(self, car: Car, due_s: float | None = None) -> None:
        evse_id, now_s = car.stay.evse_id or "", self.env.now
        overtaken = due_s is not None and due_s != self._changes_s.get(evse_id)
        if overtaken or not self._is_plugged(car):
            return
        self._check_limits()
        before_kw = car.draw_kw
        self._changes_s[evse_id] = change_s = car.settle(now_s)
        self._charging += car.outlet.load_per_kw * (car.draw_kw - before_kw)
        if due_s and self._world.meter_s and car.draw_kw != before_kw:
            self._after(self._world.meter_s, partial(self._read, car))
        if change_s < car.stay.departure_s:
            self._after(max(change_s - now_s, 1e-6), partial(self._settle, car, change_s))

    def _is_plugged(self, car: Car) -> bool:
        return self._plugged.get(car.stay.evse_id or "") is car

    def _read(self, car: Car) -> None:
        if self._is_plugged(car):
            self.send(car.reading(self.env.now))

    def _check_limits(self) -> None:
        """Judge the loads that have stood since the last instant, before any of them changes."""
        cars = self._plugged.values()
        self.overloads.judge(self.env.now, cars, self._charging, self._other_kw, self._other_load)
