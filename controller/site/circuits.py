"""The circuit tree as linear limits on the power of each EVSE."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from controller.flex import Array
from controller.site.sections.electrical import (
    LINES,
    ROOT_CIRCUIT,
    ChargerSettings,
    CircuitSettings,
    Line,
    SiteSettings,
)
from controller.site.sections.meter import MeterSettings


class Installation(Protocol):
    """The sections of the settings that say how the site is wired."""

    @property
    def site(self) -> SiteSettings: ...
    @property
    def meter(self) -> MeterSettings: ...
    @property
    def circuits(self) -> tuple[CircuitSettings, ...]: ...
    @property
    def chargers(self) -> tuple[ChargerSettings, ...]: ...


@dataclass(frozen=True, slots=True)
class Bound:
    """One limit of one circuit: in kW, or in amperes when it names a line."""

    circuit: str
    line: Line | None
    limit: float

    @property
    def unit(self) -> str:
        return "A" if self.line else "kW"

    @property
    def name(self) -> str:
        """How a setpoint names it: `site`, `site:L1`, `circuit:garage` or `circuit:garage:L1`."""
        circuit = self.circuit if self.circuit == ROOT_CIRCUIT else f"circuit:{self.circuit}"
        return f"{circuit}:{self.line}" if self.line else circuit


@dataclass(frozen=True, eq=False)
class Outlet:
    """An EVSE as one vehicle uses it."""

    load_per_kw: Array
    """What a kW here adds to each of the site's bounds."""
    meter_per_kw: tuple[float, ...]
    """And to the grid meter's power and its currents on L1, L2 and L3."""
    charger: ChargerSettings | None = None
    phases: int = 3
    kw_per_a: float | None = None
    """None where setpoints are in kW alone."""
    max_kw: float = math.inf
    fallback_kw: float = 0.0

    def losing(self, loss: float) -> Self:
        """With a charger that takes `loss` times what it delivers."""
        meter_per_kw = tuple(loss * each for each in self.meter_per_kw)
        return replace(self, load_per_kw=loss * self.load_per_kw, meter_per_kw=meter_per_kw)


class Wiring:
    """The site's bounds, and how each EVSE loads them."""

    def __init__(self, settings: Installation) -> None:
        site = settings.site
        self._voltage_v = site.voltage_v
        self._worst_case_kw = settings.meter.worst_case_kw or 0.0
        root = CircuitSettings(
            id=ROOT_CIRCUIT, parent="", limit_kw=site.limit_kw, limit_a=site.limit_a
        )
        cabinets = [
            CircuitSettings.model_construct(
                id=circuit_of(each), parent=each.circuit, limit_kw=each.cabinet_kw
            )
            for each in settings.chargers
            if each.cabinet_kw
        ]
        circuits = [root, *settings.circuits, *cabinets]
        refuse_repeats("chargers", [each.id for each in settings.chargers])
        refuse_repeats("circuits", [each.id for each in circuits])
        self.circuits = {circuit.id: circuit for circuit in circuits}
        self.chargers = {charger.id: charger for charger in settings.chargers}
        self.bounds = [bound for circuit in self.circuits.values() for bound in _bounds(circuit)]
        self.bound_names = [bound.name for bound in self.bounds]
        self.limits = np.array([bound.limit for bound in self.bounds], float)
        self.evse_ids = [
            f"{charger.id}.{number}"
            for charger in settings.chargers
            for number in range(1, charger.connectors + 1)
        ]
        for circuit in settings.circuits:
            self._path(circuit.parent, f"circuits: parent of {circuit.id!r}")
        for charger in settings.chargers:
            self._path(charger.circuit, f"chargers: circuit of {charger.id!r}")
        self._outlets: dict[tuple[object, ...], Outlet] = {}

    def charger(self, evse_id: str) -> ChargerSettings | None:
        """The listed charger of `cp1.2`, or of a bare `cp1`."""
        name, _, connector = evse_id.rpartition(".")
        numbered = self.chargers.get(name) if connector.isdecimal() else None
        return numbered or self.chargers.get(evse_id)

    def outlet(
        self,
        evse_id: str,
        car_phases: int | None = None,
        terminals: tuple[int, ...] = (),
        circuit: str | None = None,
    ) -> Outlet:
        """The EVSE with a car on it. A car of unknown phases is taken to use all there are.

        `terminals` are the charger's currents on which the car shows. `circuit` feeds an EVSE that
        is not listed, if it is known.
        """
        charger = self.charger(evse_id)
        key = (charger.id, car_phases, terminals) if charger else (car_phases, circuit)
        if key not in self._outlets:
            self._outlets[key] = (
                self._listed(charger, car_phases, terminals)
                if charger
                else self._unlisted(car_phases or 3, circuit or ROOT_CIRCUIT)
            )
        return self._outlets[key]

    def other_load(self, power_kw: float, currents_a: Array | None = None) -> Array:
        """What the building adds to each bound. Without currents, it is taken as balanced."""
        if currents_a is None:
            currents_a = np.full(3, power_kw * 1000 / (3 * self._voltage_v))
        return self._load([ROOT_CIRCUIT], power_kw, dict(zip(LINES, currents_a, strict=True)))

    def fallback_load(self) -> Array:
        """What each bound carries with a vehicle on every connector, at its fallback."""
        outlets = map(self.outlet, self.evse_ids)
        return sum((each.load_per_kw * each.fallback_kw for each in outlets), self.other_load(0))

    def check_fallbacks(self) -> None:
        loads = self.fallback_load() + self.other_load(self._worst_case_kw)
        for bound, load in zip(self.bounds, loads, strict=True):
            if load > bound.limit + 1e-9:
                counted = self._worst_case_kw and bound.circuit == ROOT_CIRCUIT
                raise ValueError(
                    f"chargers: the fallbacks{' and meter.worst_case_kw' if counted else ''} add "
                    f"up to {load:.1f} {bound.unit} on {bound.name}, above its "
                    f"limit_{bound.unit.lower()} of {bound.limit:g}; lower fallback_a or "
                    "fallback_kw, to 0 on some chargers if need be"
                )

    def _path(self, circuit_id: str, key: str = "") -> list[str]:
        path: list[str] = []
        while not path or path[-1] != ROOT_CIRCUIT:
            if circuit_id not in self.circuits:
                raise ValueError(f"{key}: there is no circuit {circuit_id!r}")
            if circuit_id in path:
                raise ValueError(f"{key}: circuit {circuit_id!r} feeds itself")
            path.append(circuit_id)
            circuit_id = self.circuits[circuit_id].parent
        return path

    def _load(self, path: list[str], power_kw: float, amperes: dict[Line, float]) -> Array:
        return np.array(
            [
                (bound.circuit in path) * (amperes.get(bound.line, 0) if bound.line else power_kw)
                for bound in self.bounds
            ],
            float,
        )

    def _phase_voltage_v(self, charger: ChargerSettings) -> float:
        across_lines_v = round(self._voltage_v * math.sqrt(3))
        return charger.voltage_v or (across_lines_v if charger.line_to_line else self._voltage_v)

    def _unlisted(self, phases: int, circuit: str) -> Outlet:
        # Nothing says which lines an unlisted EVSE uses, so it counts on all.
        amperes = dict.fromkeys(LINES, 1000 / (phases * self._voltage_v))
        path = self._path(circuit if circuit in self.circuits else ROOT_CIRCUIT)
        return Outlet(self._load(path, 1, amperes), _at_meter(amperes), None, phases)

    def _listed(
        self, charger: ChargerSettings, car_phases: int | None, terminals: tuple[int, ...]
    ) -> Outlet:
        is_ac = charger.kind == "ac"
        phases = min(charger.phases, car_phases or 3) if is_ac else charger.phases
        kw_per_a = phases * self._phase_voltage_v(charger) / 1000
        # Currents on a line add as magnitudes, which is never less than their phasor sum.
        amperes = dict.fromkeys(_lines(charger, phases, terminals), 1 / kw_per_a)
        load, meter = self._load(self._path(circuit_of(charger)), 1, amperes), _at_meter(amperes)
        rated_kw = charger.max_kw or math.inf
        if not is_ac:
            return Outlet(load, meter, charger, phases, None, rated_kw, charger.fallback_kw)
        max_kw = min(rated_kw, charger.max_a * kw_per_a)
        return Outlet(load, meter, charger, phases, kw_per_a, max_kw, charger.fallback_a * kw_per_a)


def circuit_of(charger: ChargerSettings) -> str:
    """A cabinet that its connectors share is a circuit of its own."""
    return f"{charger.id} cabinet" if charger.cabinet_kw else charger.circuit


def _lines(charger: ChargerSettings, phases: int, terminals: tuple[int, ...]) -> set[Line]:
    """A charger may name its currents by its terminals or by the site's lines."""
    wired = set(charger.wiring[: 2 if charger.line_to_line else phases])
    by_line = {LINES[index] for index in terminals}
    if by_line <= wired or terminals == tuple(range(len(terminals))) or charger.phases == 1:
        return wired
    return by_line | {charger.wiring[index] for index in terminals if index < len(charger.wiring)}


def _at_meter(amperes: dict[Line, float]) -> tuple[float, ...]:
    return 1.0, *(amperes.get(line, 0.0) for line in LINES)


def _bounds(circuit: CircuitSettings) -> list[Bound]:
    bounds = [Bound(circuit.id, None, circuit.limit_kw)] if circuit.limit_kw else []
    return bounds + [Bound(circuit.id, line, circuit.limit_a) for line in LINES if circuit.limit_a]


def refuse_repeats(key: str, ids: list[str]) -> None:
    for name, count in Counter(ids).items():
        if count > 1:
            raise ValueError(f"{key}: the id {name!r} is used more than once")
