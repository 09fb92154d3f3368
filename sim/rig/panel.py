"""The site's breakers, as a clamp meter sees them. It shares no code with the controller's."""

from collections import defaultdict
from dataclasses import dataclass

from controller.clock import Clock
from controller.site.sections.electrical import LINES, ROOT_CIRCUIT
from controller.site.settings import ChargerSettings, CircuitSettings, Settings
from sim.meters import Sample
from sim.rig.plugs import Draw, phase_voltage_v

# Setpoints are rounded to a millionth.
_ROUNDING = 1e-3


@dataclass
class Breaker:
    name: str
    unit: str
    limit: float
    load: float = 0.0
    peak: float = 0.0
    over_since_s: float | None = None
    longest_over_s: float | None = None
    """None if it was never over its limit."""

    def __str__(self) -> str:
        return f"{self.name} carried {self.peak:.1f} of {self.limit:g} {self.unit}"

    def carry(self, load: float, now_s: float) -> None:
        self.load, self.peak = load, max(self.peak, load)
        is_over = load > self.limit + _ROUNDING
        if is_over and self.over_since_s is None:
            self.over_since_s = now_s
        if self.over_since_s is not None:
            self.longest_over_s = max(self.longest_over_s or 0, now_s - self.over_since_s)
        if not is_over:
            self.over_since_s = None


class Panel:
    """It is told of every change of a draw, so no overload is too short for it."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._clock = Clock.from_settings(settings.clock)
        site = settings.site
        root = CircuitSettings(
            id=ROOT_CIRCUIT, parent="", limit_kw=site.limit_kw, limit_a=site.limit_a
        )
        self._parents = {each.id: each.parent for each in (root, *settings.circuits)}
        self.breakers: dict[tuple[str, str], Breaker] = {}
        for each in (root, *settings.circuits):
            if each.limit_kw:
                self.breakers[each.id, ""] = Breaker(each.id, "kW", each.limit_kw)
            for line in LINES:
                if each.limit_a:
                    self.breakers[each.id, line] = Breaker(f"{each.id} {line}", "A", each.limit_a)
        self.draws: dict[str, tuple[ChargerSettings, Draw]] = {}
        """By EVSE."""
        self._other = Draw()
        self._at_grid: defaultdict[str, float] = defaultdict(float)

    @property
    def at_grid(self) -> Sample:
        return Sample(self._at_grid[""], tuple(self._at_grid[line] for line in LINES))

    def set_building(self, power_kw: float) -> None:
        before, self._other = self._other, Draw(power_kw)
        self._change(ChargerSettings(id="building"), before, self._other)

    def measure(self, evse_id: str, charger: ChargerSettings, draw: Draw) -> None:
        _, before = self.draws.get(evse_id, (charger, Draw()))
        self.draws[evse_id] = charger, draw
        self._change(charger, before, draw)

    def _change(self, charger: ChargerSettings, before: Draw, draw: Draw) -> None:
        changes: defaultdict[str, float] = defaultdict(float)
        for sign, each in ((-1, before), (1, draw)):
            changes[""] += sign * each.power_kw
            phases = min(each.phases, charger.phases)
            current_a = each.power_kw * 1000 / (phases * phase_voltage_v(self._settings, charger))
            for line in charger.wiring[: 2 if charger.line_to_line else phases]:
                changes[line] += sign * current_a
        for name, change in changes.items():
            self._at_grid[name] += change
        circuit, now_s = charger.circuit, self._clock.now_s()
        while circuit:
            for name, change in changes.items():
                if breaker := self.breakers.get((circuit, name)):
                    breaker.carry(breaker.load + change, now_s)
            circuit = self._parents[circuit]

    def draw_kw(self, evse_id: str) -> float:
        return self.draws[evse_id][1].power_kw if evse_id in self.draws else 0.0

    def read(self) -> list[Breaker]:
        """With an overload that still goes on counted up to now."""
        for breaker in self.breakers.values():
            breaker.carry(breaker.load, self._clock.now_s())
        return list(self.breakers.values())
