"""The discrete-event depot: cars come and go, and a policy sets their chargers."""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Protocol

import numpy as np
import simpy
from pydantic import ValidationError

from controller.errors import InputError
from controller.site.calendar import DAY_S
from controller.site.circuits import Wiring
from controller.site.messages import (
    Event,
    EvseStatus,
    Inbound,
    Outbound,
    Setpoint,
    SetpointResult,
)
from controller.site.messages.evse import EvseState
from controller.site.series import Series
from sim.cars import FAULT, Car, Inputs, Trouble
from sim.meters import GRID, Meter, Metering, Sample
from sim.overloads import Overloads
from sim.world import World

__all__ = ["Depot", "Policy", "Process", "World"]

_MOST_POLLS_AT_ONCE = 1000

Process = Generator[simpy.Event, object, None]


class Policy(Protocol):
    """Whatever sets the chargers. It knows only what it is sent."""

    @property
    def next_s(self) -> float:
        """When it wants to be polled, if nothing happens before."""

    def send(self, message: Inbound, now_s: float) -> None: ...

    def poll(self, now_s: float, new_window: bool) -> Sequence[Outbound]: ...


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
        self._meters = {GRID: Meter(GRID, world.liars, world.grid_meter.gain)}
        self._beats = np.random.default_rng(0)
        telling = [car.evse_id for car in self.cars if world.statuses]
        self._states: dict[str, EvseState | None] = dict.fromkeys(telling)
        """What each EVSE that tells its state said last."""
        self._troubles: dict[str, Trouble | None] = {}
        self._changes_s: dict[str, float] = {}
        self._other_kw = 0.0
        self._other_load, self._charging = self._wiring.other_load(0), self._wiring.other_load(0)
        self._wake = self.env.event()

    def run(self, on_progress: Callable[[float], object] = lambda hours: None) -> None:
        world = self._world
        for evse_id in self._states:
            self._tell_state(evse_id)
        self.env.process(self._mishaps())
        if world.timetable:
            self.env.process(self._bookings())
        self.env.process(self._arrivals())
        self.env.process(self._control(on_progress))
        if world.other_kw:
            self.env.process(self._building(world.other_kw))
            self.env.process(self._beat(world.grid_meter, None))
        self.env.run(until=world.end_s + 1)

    @property
    def draw_kw(self) -> float:
        return sum(car.draw_kw for car in self._plugged.values())

    @property
    def violations(self) -> int:
        return self.overloads.count

    def send(self, message: Inbound) -> None:
        self._policy.send(message, self.env.now)
        if not self._wake.triggered:
            self._wake.succeed()

    # What happens by itself

    def _until(self, time_s: float) -> Process:
        if time_s > self.env.now:
            yield self.env.timeout(time_s - self.env.now)

    def _bookings(self) -> Process:
        booked = [car for car in self.cars if car.stay.booked_arrival_s is not None]
        for car in sorted(booked, key=lambda car: car.stay.booked_arrival_s or 0):
            yield from self._until((car.stay.booked_arrival_s or 0) - DAY_S)
            if self.env.now <= car.stay.arrival_s:
                self.send(_checked(car, car.booking, self._world.inputs))

    def _arrivals(self) -> Process:
        # On one EVSE at one instant, the departure comes before the arrival.
        moves = [(car.stay.arrival_s, True, number) for number, car in enumerate(self.cars)]
        moves += [(car.stay.departure_s, False, number) for number, car in enumerate(self.cars)]
        metering = self._world.charger_meters
        for time_s, arrives, number in sorted(moves):
            yield from self._until(time_s)
            car = self.cars[number]
            self._check_limits()
            if arrives:
                self._plugged[car.evse_id] = car
                self._meters[car.evse_id] = Meter(car.evse_id, self._world.liars, metering.gain)
                self.send(self._plug_ins[number])
                self._settle(car)
                self.env.process(self._beat(metering, car))
            else:
                self._show(car, car.sample(self.env.now, metering.currents))
                del self._plugged[car.evse_id]
                self.send(car.plug_out())
                self._tell_state(car.evse_id)
                self._charging -= car.outlet.load_per_kw * car.draw_kw
                car.draw_kw = 0.0

    def _mishaps(self) -> Process:
        changes = [(each.start_s, True, each) for each in self._world.mishaps]
        changes += [(each.end_s, False, each) for each in self._world.mishaps]
        for time_s, begins, mishap in sorted(changes, key=lambda change: change[:2]):
            yield from self._until(time_s)
            self._troubles[mishap.evse_id] = mishap.trouble if begins else None
            if mishap.trouble == "faulted":
                self._states.setdefault(mishap.evse_id)
            if car := self._plugged.get(mishap.evse_id):
                self._settle(car)
            self._tell_state(mishap.evse_id)

    def _building(self, loads_kw: Series) -> Process:
        world = self._world
        edges_s = np.arange(world.start_s, world.end_s + 1, world.other_step_s, dtype=float)
        for other_kw in np.nan_to_num(loads_kw.means(edges_s)).tolist():
            self._check_limits()
            self._other_kw, self._other_load = other_kw, self._wiring.other_load(other_kw)
            # At the start of a window, all meters are read anyway.
            if not world.grid_meter.period_s and self.env.now % world.settings.control.window_s:
                self._read(None)
            yield self.env.timeout(world.other_step_s)

    # Setpoints, and how cars follow them

    def _control(self, on_progress: Callable[[float], object]) -> Process:
        window_s, next_window_s = self._world.settings.control.window_s, self._world.start_s
        now_s, polls = self._world.start_s, 0
        while True:
            # Whatever else happens at this instant comes first.
            yield self.env.timeout(0)
            now_s, polls = self.env.now, polls + 1 if self.env.now == now_s else 0
            if polls > _MOST_POLLS_AT_ONCE:
                raise RuntimeError("the policy answers each confirmation with new setpoints")
            new_window = now_s >= next_window_s
            if new_window:
                next_window_s = (now_s // window_s + 1) * window_s
                self._read_all()
                on_progress((now_s - self._world.start_s) / 3600)
            self._wake = self.env.event()
            for message in self._policy.poll(now_s, new_window):
                self.heard[type(message)] = message
                if isinstance(message, Setpoint) and (car := self._plugged.get(message.evse_id)):
                    self._confirm(message)
                    self._after(car.manner.lag_s, partial(self._obey, car, message))
            due_s = max(min(next_window_s, self._policy.next_s), now_s + 1e-3)
            yield self._wake | self.env.timeout(due_s - now_s)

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
        evse_id, now_s = car.evse_id, self.env.now
        overtaken = due_s is not None and due_s != self._changes_s.get(evse_id)
        if overtaken or not self._is_plugged(car):
            return
        self._check_limits()
        before_kw, car.trouble = car.draw_kw, self._troubles.get(evse_id)
        self._changes_s[evse_id] = change_s = car.settle(now_s)
        self._charging += car.outlet.load_per_kw * (car.draw_kw - before_kw)
        self._tell_state(evse_id)
        if due_s and self._world.meter_s and car.draw_kw != before_kw:
            self._after(self._world.meter_s, partial(self._read, car))
        if change_s < car.stay.departure_s:
            self._after(max(change_s - now_s, 1e-6), partial(self._settle, car, change_s))

    def _is_plugged(self, car: Car) -> bool:
        return self._plugged.get(car.evse_id) is car

    def _check_limits(self) -> None:
        """Judge the loads that have stood since the last instant, before any of them changes."""
        cars = self._plugged.values()
        self.overloads.judge(self.env.now, cars, self._charging, self._other_kw, self._other_load)

    # What chargers and meters say. In place of a car, None means the grid meter.

    def _confirm(self, setpoint: Setpoint) -> None:
        if setpoint.evse_id in self._states:
            names = {"evse_id": setpoint.evse_id, "session_id": setpoint.session_id}
            self.send(SetpointResult(**names, seq=setpoint.seq, status="accepted"))

    def _tell_state(self, evse_id: str) -> None:
        if evse_id not in self._states:
            return
        car, faulted = self._plugged.get(evse_id), self._troubles.get(evse_id) == "faulted"
        state: EvseState = "faulted" if faulted else car.state if car else "available"
        if state != self._states[evse_id]:
            self._states[evse_id] = state
            fault = FAULT if faulted else None
            self.send(EvseStatus(evse_id=evse_id, online=True, state=state, fault=fault))

    def _beat(self, metering: Metering, car: Car | None) -> Process:
        if metering.period_s:
            yield self.env.timeout(self._beats.uniform(0, metering.period_s))
            while car is None or self._is_plugged(car):
                self._read(car)
                yield self.env.timeout(metering.period_s)

    def _read_all(self) -> None:
        if not self._world.charger_meters.period_s:
            for car in self._plugged.values():
                self._read(car)
        if self._world.other_kw and not self._world.grid_meter.period_s:
            self._read(None)

    def _read(self, car: Car | None) -> None:
        metering = self._world.charger_meters if car else self._world.grid_meter
        sample = car.sample(self.env.now, metering.currents) if car else self._grid_sample()
        self._after(metering.lag_s, partial(self._show, car, sample))

    def _grid_sample(self) -> Sample:
        currents_a = None
        if self._world.grid_meter.currents:
            lines_a = np.full(3, self._other_kw * 1000 / (3 * self._world.settings.site.voltage_v))
            for car in self._plugged.values():
                lines_a += np.multiply(car.outlet.meter_per_kw[1:], car.draw_kw)
            currents_a = tuple(lines_a.tolist())
        return Sample(self._other_kw + self.draw_kw, currents_a)

    def _show(self, car: Car | None, sample: Sample) -> None:
        if car and not self._is_plugged(car):
            return
        if (self._world.charger_meters if car else self._world.grid_meter).stamped:
            sample = sample._replace(time_s=self.env.now)
        shown = self._meters[car.evse_id if car else GRID].show(sample, self.env.now)
        message = shown.reading(car.evse_id, car.stay.session_id) if car else shown.grid_reading()
        if message:
            self.send(message)
