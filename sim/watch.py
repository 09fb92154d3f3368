"""The control core, with a record of what it told people as time went by."""

from collections.abc import Sequence
from dataclasses import dataclass

from controller.control.view import Concern
from controller.site.messages import Inbound, Outbound
from sim.policies import Core
from sim.promises import Look, Said


@dataclass
class Alarm:
    """An unbroken time for which one subject was a concern."""

    concern: Concern
    start_s: float
    end_s: float | None = None
    """None while it stands."""


class Watch:
    """A policy that looks at the core's view after a poll, at most once in `every_s`."""

    def __init__(self, core: Core, every_s: float = 10.0) -> None:
        self.core = core
        self.alarms: list[Alarm] = []
        self.looks: list[Look] = []
        self._standing: dict[tuple[str, str], Alarm] = {}
        self._every_s, self._look_s = every_s, 0.0

    @property
    def next_s(self) -> float:
        return self.core.next_s

    @property
    def distrust(self) -> list[Alarm]:
        return [alarm for alarm in self.alarms if alarm.concern.kind == "meter"]

    def send(self, message: Inbound, now_s: float) -> None:
        self.core.send(message, now_s)

    def poll(self, now_s: float, new_window: bool) -> Sequence[Outbound]:
        messages = self.core.poll(now_s, new_window)
        if now_s >= self._look_s:
            self._look_s = now_s + self._every_s
            view = self.core.controller.view(now_s)
            self._note(view.concerns, now_s)
            present = (each for each in view.vehicles if not each.booked)
            self.looks.append(Look(now_s, {v.evse_id: Said(v.outlook, v.ready_s) for v in present}))
        return messages

    def _note(self, concerns: Sequence[Concern], now_s: float) -> None:
        standing: dict[tuple[str, str], Concern] = {(c.kind, c.subject): c for c in concerns}
        for key in self._standing.keys() - standing.keys():
            self._standing.pop(key).end_s = now_s
        for key, concern in standing.items():
            if key not in self._standing:
                self._standing[key] = Alarm(concern, now_s)
                self.alarms.append(self._standing[key])
