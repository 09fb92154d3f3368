"""When a vehicle will leave and what it needs: from its event, history or the defaults."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from controller.forecast.arrivals import Arrivals, is_visit
from controller.forecast.peers import NEIGHBOURS, Peers, Told
from controller.forecast.risk import Rehearsal, chance_short
from controller.site.circuits import Wiring
from controller.site.messages import Request
from controller.site.records import Stay
from controller.site.settings import Settings

Source = Literal["event", "roster", "booking", "soc", "history", "default"]

_RECENT = 5000
_REHEARSED = 500
"""These two bound the time that learning takes."""


@dataclass(frozen=True, slots=True)
class Expectation:
    """A session's nominal departure and need, and how similar past sessions turned out.

    A departure or a need without outcomes is firm. Where both have them, they come in pairs.
    """

    departure_s: float
    departure_from: Source
    energy_kwh: float
    energy_from: Source
    priority: int
    open_ended: bool
    """The need may well be more than `energy_kwh`."""
    departures_s: Sequence[float] = ()
    energies_kwh: Sequence[float] = ()
    head_start_s: float = math.inf
    """It may wait for lower prices until this long before its worst outcome needs it to start."""

    def with_departure(self, departure_s: float, source: Source) -> Self:
        """With a departure that is firm, whatever similar sessions did."""
        return replace(self, departure_s=departure_s, departure_from=source, departures_s=())

    def with_energy(self, energy_kwh: float, source: Source) -> Self:
        """With a need that is firm, whatever similar sessions took."""
        return replace(
            self, energy_kwh=energy_kwh, energy_from=source, open_ended=False, energies_kwh=()
        )

    def leaves_s(self, now_s: float) -> float:
        """What it said or, if it said nothing or has stayed on, what similar sessions did."""
        if self.departure_from == "history" or now_s >= self.departure_s:
            return _quantile_above(self.departures_s, now_s, 0.5, self.departure_s)
        return self.departure_s

    def early_s(self, now_s: float, quantile: float = 0.5) -> float:
        """When this share of the similar sessions that stayed until now had left."""
        leaves_s = self.leaves_s(now_s)
        return min(leaves_s, _quantile_above(self.departures_s, now_s, quantile, leaves_s))

    def firm_kwh(self, delivered_kwh: float, quantile: float = 0.5) -> float:
        """The energy to plan for, given that the vehicle has taken this much and is not full."""
        return _quantile_above(self.energies_kwh, delivered_kwh, quantile, self.energy_kwh)

    def sure_kwh(self, delivered_kwh: float, quantile: float) -> float:
        """The energy that all but this share of similar sessions went on to take."""
        trusted = self.energy_from not in ("history", "default") and not self.energies_kwh
        other_kwh = math.inf if trusted else delivered_kwh
        return _quantile_above(self.energies_kwh, delivered_kwh, quantile, other_kwh)

    def haste(self, now_s: float, delivered_kwh: float, max_kw: float) -> float:
        """The chance that it leaves short if it waits, or 0 if it is firm or may wait."""
        if not (self.departures_s or self.energies_kwh):
            return 0.0
        left_s = np.array(self.departures_s or [self.departure_s]) - now_s
        lacking_kwh = np.array(self.energies_kwh or [self.energy_kwh]) - delivered_kwh
        if (left_s - lacking_kwh * 3600 / max_kw).min() > self.head_start_s:
            return 0.0
        return float(chance_short(left_s, lacking_kwh, max_kw))


def _quantile_above(samples: Sequence[float], least: float, quantile: float, other: float) -> float:
    above = samples and sorted([sample for sample in samples if sample > least])
    return above[min(int(quantile * len(above)), len(above) - 1)] if above else other


class Drivers:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._defaults = settings, settings.vehicles
        self.learn(())

    def learn(self, history: Sequence[Stay]) -> None:
        recent = history[-_RECENT:] if self._defaults.learn else ()
        self._history = list(filter(is_visit, recent))
        self._peers = Peers(self._history, self._settings)
        # Only prices are a reason to wait while there is room.
        self._head_start_s = None if self._settings.control.objective == "cost" else math.inf

    def expect(self, request: Request, arrival_s: float) -> Expectation:
        stated_kwh = request.energy_kwh
        if request.discharge_kw or stated_kwh is not None:
            stated_kwh = self.at_meter_kwh(stated_kwh or 0.0)
        stated_s = request.departure.timestamp() if request.departure else None
        told = Told(request.vehicle_id, arrival_s, stated_s, stated_kwh)
        plain = request.max_energy_kwh is None and not request.discharge_kw
        expected = replace(self._expect(told, plain), priority=request.priority or 0)
        if request.discharge_kw:
            expected = expected.with_energy(expected.energy_kwh, "event")
        if not (expected.departures_s or expected.energies_kwh):
            return expected
        if self._head_start_s is None:
            self._head_start_s = self.rehearsal(_REHEARSED).head_start_s()
        return replace(expected, head_start_s=self._head_start_s)

    def rehearsal(self, most: int) -> Rehearsal:
        """The latest stays, each as it would have been expected from all the others."""
        past = self._history[-most:]
        stays = Arrivals.of(past, Wiring(self._settings), self._defaults.max_kw)
        departures_s, energies_kwh = np.full((2, len(past), NEIGHBOURS), np.nan)
        uncertain = np.zeros(len(past), bool)
        for row, stay in enumerate(past):
            expected = self._expect(Told.of(stay), True, row - len(past))
            count = max(len(expected.departures_s), len(expected.energies_kwh))
            uncertain[row] = count > 0
            departures_s[row, : count or None] = expected.departures_s or expected.departure_s
            energies_kwh[row, : count or None] = expected.energies_kwh or expected.energy_kwh
        share = 1 - self._settings.control.deliver_percent / 100
        return Rehearsal(
            stays, departures_s, energies_kwh, share * stays.energy_kwh[uncertain].sum()
        )

    def at_meter_kwh(self, battery_kwh: float) -> float:
        return battery_kwh / self._defaults.efficiency if battery_kwh > 0 else battery_kwh

    def _expect(self, told: Told, plain: bool, without: int | None = None) -> Expectation:
        open_ended = told.energy_kwh is None or (plain and self._peers.tops_up)
        departures_s, energies_kwh = self._peers.outcomes(told, open_ended, without)
        departure: tuple[float, Source] = told.arrival_s + self._defaults.stay_h * 3600, "default"
        energy: tuple[float, Source] = self._defaults.energy_kwh, "default"
        if told.departure_s is not None:
            departure = told.departure_s, "event"
        elif departures_s:
            departure = _quantile_above(departures_s, -math.inf, 0.5, 0), "history"
        if told.energy_kwh is not None:
            energy = told.energy_kwh, "event"
        elif energies_kwh:
            energy = _quantile_above(energies_kwh, -math.inf, 0.9, 0), "history"
        return Expectation(*departure, *energy, 0, open_ended, departures_s, energies_kwh)
