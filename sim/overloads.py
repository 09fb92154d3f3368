"""When, and for how long, the simulated site was over its limits."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from controller.flex import Array
from controller.site.circuits import Wiring
from controller.site.settings import SiteSettings
from sim.cars import Car

EXPORT = "site:export"
_SLACK = 1e-4


@dataclass
class Overload:
    """An unbroken time over one limit."""

    limit: str
    """Named as setpoints name it, or `site:export`."""
    start_s: float
    end_s: float
    excess: float
    """The most by which it was exceeded, in the limit's own unit."""

    @property
    def seconds(self) -> float:
        return self.end_s - self.start_s


class Overloads:
    """Only those that the cars had a part in: the building alone is not the policy's doing."""

    def __init__(self, wiring: Wiring, site: SiteSettings, start_s: float) -> None:
        self.all: list[Overload] = []
        self.count = 0
        """How often the site went from within all its limits to over one."""
        self._wiring, self._export_limit_kw = wiring, site.export_limit_kw
        self._open: dict[str, Overload] = {}
        self._judged_s = start_s

    @property
    def longest_s(self) -> float:
        return max((each.seconds for each in self.all), default=0.0)

    def judge(
        self, now_s: float, cars: Collection[Car], charging: Array, other_kw: float, other: Array
    ) -> None:
        """Take loads that have stood since the last call. The arrays are by the site's bounds."""
        if now_s == self._judged_s:
            return
        excesses = self._on_circuits(charging, other) | self._exported(cars, other_kw)
        self.count += bool(excesses and not self._open)
        self._open = {name: each for name, each in self._open.items() if name in excesses}
        for name, excess in excesses.items():
            if name not in self._open:
                self._open[name] = Overload(name, self._judged_s, now_s, excess)
                self.all.append(self._open[name])
            overload = self._open[name]
            overload.end_s, overload.excess = now_s, max(overload.excess, excess)
        self._judged_s = now_s

    def _on_circuits(self, charging: Array, other: Array) -> dict[str, float]:
        if not self._wiring.bounds:
            return {}
        total = charging + other
        excess = np.abs(total) - self._wiring.limits
        over = np.flatnonzero((excess > _SLACK) & (charging * total > 1e-6))
        return {self._wiring.bound_names[bound]: float(excess[bound]) for bound in over}

    def _exported(self, cars: Collection[Car], other_kw: float) -> dict[str, float]:
        """Export counts while a car feeds back, or is offered less than it would take."""
        if self._export_limit_kw is None:
            return {}
        excess_kw = -other_kw - sum(car.draw_kw for car in cars) - self._export_limit_kw
        over = excess_kw > _SLACK and any(car.could_take_more for car in cars)
        return {EXPORT: excess_kw} if over else {}
