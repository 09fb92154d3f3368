"""What can run the simulated depot: the real control core, or a simple rule to compare it with."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.control import Changes, Controller, Planner, Refused, State
from controller.flex import SolveError
from controller.market.offers import make_offer
from controller.setpoints.allocation import Limits
from controller.site.circuits import Wiring
from controller.site.messages import (
    Event,
    GridReading,
    Inbound,
    Outbound,
    Reading,
    Setpoint,
    as_time,
)
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.site.tariff import Tariff
from controller.state.garage import Garage
from controller.state.journal import Journal
from controller.state.sessions import Session
from controller.state.vehicles import Vehicle

Rule = Literal["unmanaged", "equal_share", "least_laxity_first"]


class Core:
    """The controller as the daemon runs it, except that a replan takes no time."""

    def __init__(
        self,
        settings: Settings,
        state: State | None = None,
        roster: Sequence[RosterLine] = (),
        tariff: Tariff | None = None,
    ) -> None:
        self._settings = settings
        self.wants_offer: Callable[[float], bool] = lambda now_s: True
        self.save: Callable[[Changes], object] = lambda changes: None
        self.controller = Controller(settings, state, roster, tariff)
        self.planner = Planner(settings)
        self.fallbacks = 0
        self._paper = settings.control.fit != "fast"

    @property
    def next_s(self) -> float:
        return self.controller.next_step_s

    def send(self, message: Inbound, now_s: float) -> None:
        # As in the daemon, a refused message disturbs nothing else.
        with suppress(Refused):
            self.controller.handle(message, now_s)

    def poll(self, now_s: float, new_window: bool) -> Sequence[Outbound]:
        controller = self.controller
        messages: list[Outbound] = []
        due = new_window
        while due or controller.wants_plan or controller.wants_step or now_s >= self.next_s:
            if due or controller.wants_plan:
                self._replan(now_s, self._paper and due)
            messages += controller.step(now_s)
            due = False
        self.save(controller.take_changes())
        return messages

    def _replan(self, now_s: float, paper: bool) -> None:
        request = self.controller.request(now_s)
        for with_paper in (True, False) if paper else (False,):
            try:
                plan = self.planner.plan(request, with_paper)
            except SolveError:
                self.fallbacks += 1
                continue
            self.controller.adopt(plan, now_s)
            if self._settings.offers.enabled and self.wants_offer(now_s):
                self.controller.adopt_offer(make_offer(plan, self._settings))
            return
        self.controller.abandon_plan()


@dataclass
class _Seen:
    vehicle: Vehicle
    energy_kwh: float = 0.0
    offered_kw: float = -1.0
    full: bool = False


class Simple:
    """A rule of thumb that hears the same messages as the controller.

    Unmanaged charging ignores every limit. The others keep the circuits' limits and `cap_kw`.
    """

    next_s = math.inf

    def __init__(self, rule: Rule, settings: Settings, cap_kw: float = math.inf) -> None:
        self._rule, self._settings, self._cap_kw = rule, settings, cap_kw
        self._wiring = Wiring(settings)
        self._garage = Garage(settings, self._wiring, Journal(State()), ())
        self._seen: dict[str, _Seen] = {}
        self._drawn_kw: dict[str, float] = {}
        self._other_kw = 0.0

    def send(self, message: Inbound, now_s: float) -> None:
        match message:
            case Event(type="plug_in"):
                session = Session(message.evse_id, message.session_id, now_s, message, now_s)
                vehicle = self._garage.vehicle(session)
                self._seen[message.evse_id] = _Seen(vehicle)
            case Event(type="plug_out"):
                del self._seen[message.evse_id], self._drawn_kw[message.evse_id]
            case Reading():
                seen = self._seen[message.evse_id]
                waited = now_s > seen.vehicle.session.switched_s + 60
                seen.full |= seen.offered_kw > 0 and waited and not message.power_kw
                seen.energy_kwh = message.energy_kwh or 0.0
                self._drawn_kw[message.evse_id] = message.power_kw or 0.0
            case GridReading():
                self._other_kw = message.power_kw - sum(self._drawn_kw.values())

    def poll(self, now_s: float, new_window: bool) -> Sequence[Outbound]:
        if not self._seen:
            return []
        setpoints = []
        for seen, power_kw in zip(self._seen.values(), self._share(now_s).tolist(), strict=True):
            session = seen.vehicle.session
            if power_kw != seen.offered_kw:
                if seen.offered_kw <= 0:
                    session.switched_s = now_s
                seen.offered_kw = power_kw
                setpoints.append(
                    Setpoint(
                        evse_id=session.evse_id,
                        session_id=session.session_id,
                        seq=0,
                        power_kw=power_kw,
                        valid_until=as_time(now_s + 86_400),
                        limited_by=self._rule,
                    )
                )
        return setpoints

    def _share(self, now_s: float) -> np.ndarray:
        present = list(self._seen.values())
        vehicles = [seen.vehicle for seen in present]
        max_kw = np.array([seen.vehicle.rated_kw * (not seen.full) for seen in present])
        if self._rule == "unmanaged":
            return max_kw
        min_kw = np.minimum([vehicle.min_kw for vehicle in vehicles], max_kw)
        load_per_kw = np.array([vehicle.outlet.load_per_kw for vehicle in vehicles]).T
        limits = Limits.of(
            load_per_kw, self._wiring.limits - self._wiring.other_load(self._other_kw)
        )
        limits &= Limits.total(len(present), self._cap_kw - self._other_kw)
        power_kw = np.zeros(len(present))
        if self._rule == "equal_share":
            order = np.arange(len(present))
        else:
            busy_s = [
                (s.vehicle.expected.energy_kwh - s.energy_kwh)
                * 3600
                / max(s.vehicle.rated_kw, 1e-3)
                for s in present
            ]
            order = np.argsort(np.array([v.expected.departure_s for v in vehicles]) - busy_s)
            power_kw = limits.admit(power_kw, max_kw, order)
        power_kw = limits.admit(power_kw, min_kw, order)
        power_kw = limits.grow(power_kw, np.where(power_kw >= min_kw, max_kw, 0))
        step_kw = np.array([vehicle.step_kw for vehicle in vehicles])
        return np.where(power_kw == max_kw, max_kw, np.floor(power_kw / step_kw + 1e-6) * step_kw)
