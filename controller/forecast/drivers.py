"""When a vehicle will leave and what it needs: from its event, the roster, history or defaults."""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from typing import Literal, Self

import numpy as np

from controller.flex import Array
from controller.site.calendar import is_weekend, local_day
from controller.site.messages import Request
from controller.site.records import RosterLine, Stay
from controller.site.settings import Settings

Source = Literal["event", "roster", "booking", "soc", "history", "default"]

EARLY_QUANTILE = 0.2
"""Aim to finish by the time that this share of similar stays had ended."""
NEED_QUANTILE = 0.6
"""Plan firmly for the energy that was enough for this share of similar stays."""
MOST_QUANTILE = 0.9
"""Where it costs nothing, make room for the energy that was enough for this share."""
_NEIGHBOURS = 60
_ENOUGH_OWN = 5
_ENOUGH_SITE = 20
_RECENT = 5000
_UNDERSTATED = 1.1
_OFTEN = 0.005


@dataclass(frozen=True, slots=True)
class Expectation:
    """A session's nominal departure and need, with sorted outcomes of similar past sessions."""

    departure_s: float
    departure_from: Source
    energy_kwh: float
    energy_from: Source
    priority: int
    open_ended: bool
    """The need may well be more than `energy_kwh`."""
    departures_s: Sequence[float] = ()
    energies_kwh: Sequence[float] = ()

    def with_departure(self, departure_s: float, source: Source) -> Self:
        """With a departure that is firm, whatever similar sessions did."""
        return replace(self, departure_s=departure_s, departure_from=source, departures_s=())

    def with_energy(self, energy_kwh: float, source: Source) -> Self:
        """With a need that is firm, whatever similar sessions took."""
        return replace(
            self, energy_kwh=energy_kwh, energy_from=source, open_ended=False, energies_kwh=()
        )

    def leaves_s(self, now_s: float) -> float:
        if self.departure_from == "history":
            return _quantile_above(self.departures_s, now_s, 0.5, self.departure_s)
        return self.departure_s

    def early_s(self, now_s: float, quantile: float = EARLY_QUANTILE) -> float:
        """An early departure to hedge against, given that the vehicle is still here."""
        leaves_s = self.leaves_s(now_s)
        return min(
            leaves_s,
            _quantile_above(self.departures_s, now_s, quantile, leaves_s),
        )

    def firm_kwh(self, delivered_kwh: float, quantile: float = NEED_QUANTILE) -> float:
        """The energy to plan for, given that the vehicle has taken this much and is not full."""
        likely = _quantile_above(self.energies_kwh, delivered_kwh, quantile, self.energy_kwh)
        return likely if self.open_ended else min(likely, self.energy_kwh)

    def sure_kwh(self, delivered_kwh: float, quantile: float) -> float:
        """The energy that all but this share of similar sessions went on to take."""
        trusted = self.energy_from not in ("history", "default") and not self.energies_kwh
        other_kwh = math.inf if trusted else delivered_kwh
        return _quantile_above(self.energies_kwh, delivered_kwh, quantile, other_kwh)


def _quantile_above(samples: Sequence[float], least: float, quantile: float, other: float) -> float:
    first = bisect_right(samples, least)
    count = len(samples) - first
    return samples[first + min(int(quantile * count), count - 1)] if count else other


class _Peers:
    """Past stays that resemble a new one: the vehicle's own if it has enough, else the site's."""

    def __init__(self, rows: list[tuple[str | None, list[float], float]]) -> None:
        self._outcomes: Array = np.array([outcome for _, _, outcome in rows])
        self._features: Array = np.array([features for _, features, _ in rows])
        self._tree = None
        if len(rows) >= _ENOUGH_SITE:
            # Imported late, since it would be most of every command's start-up time.
            from sklearn.neighbors import KDTree

            self._tree = KDTree(self._features)
        self._own = defaultdict(list)
        for row, (vehicle_id, _, _) in enumerate(rows):
            self._own[vehicle_id].append(row)

    def outcomes(self, vehicle_id: str | None, features: list[float]) -> Array:
        own = np.array(self._own.get(vehicle_id, []) if vehicle_id else [], int)
        if len(own) >= _ENOUGH_OWN:
            distance = np.linalg.norm(self._features[own] - features, axis=1)
            rows = own[np.argsort(distance)[: max(_ENOUGH_OWN, len(own) // 2)]]
        elif self._tree:
            count = min(_NEIGHBOURS, len(self._outcomes) // 2)
            rows = self._tree.query([features], k=count, return_distance=False)[0]
        else:
            return np.empty(0)
        return np.sort(self._outcomes[rows])


class Drivers:
    def __init__(self, settings: Settings, roster: Sequence[RosterLine] = ()) -> None:
        self._defaults = settings.vehicles
        self._zone = settings.site.zone
        self._roster = defaultdict(list)
        for line in roster:
            self._roster[line.vehicle_id].append(line)
        self.learn(())

    def learn(self, history: Sequence[Stay]) -> None:
        stays, energies, stay_ratios, energy_ratios = [], [], [], []
        for past in history[-_RECENT:] if self._defaults.learn else ():
            who, when = past.vehicle_id, self._when(past.arrival_s)
            stay_s = past.departure_s - past.arrival_s
            stays.append((who, when, stay_s))
            energies.append((who, when, past.energy_kwh))
            if (stated_s := (past.stated_departure_s or 0) - past.arrival_s) > 0:
                stay_ratios.append((who, [*when, _size(stated_s)], stay_s / stated_s))
            if (stated_kwh := past.stated_energy_kwh or 0) > 0:
                energy_ratios.append(
                    (who, [*when, _size(stated_kwh)], past.energy_kwh / stated_kwh)
                )
        self._stays_s, self._energies_kwh = _Peers(stays), _Peers(energies)
        self._stay_ratios, self._energy_ratios = _Peers(stay_ratios), _Peers(energy_ratios)
        understated = sum(ratio > _UNDERSTATED for *_, ratio in energy_ratios)
        often = understated >= max(_OFTEN * len(energy_ratios), _ENOUGH_OWN)
        self._tops_up = often if self._defaults.top_up is None else self._defaults.top_up

    def expect(self, request: Request, arrival_s: float) -> Expectation:
        line, rostered_s = self._next_shift(request.vehicle_id, arrival_s)
        departure_s, departure_from, stays_s = self._departure(request, arrival_s, rostered_s)
        energy_kwh, energy_from, energies_kwh = self._energy(request, arrival_s, line)
        priority = request.priority if request.priority is not None or not line else line.priority
        plain = request.max_energy_kwh is None and not request.discharge_kw
        return Expectation(
            departure_s,
            departure_from,
            energy_kwh,
            energy_from,
            priority or 0,
            energy_from in ("history", "default") or (self._tops_up and plain),
            (arrival_s + stays_s).tolist(),
            energies_kwh.tolist(),
        )

    def _departure(
        self, request: Request, arrival_s: float, rostered_s: float | None
    ) -> tuple[float, Source, Array]:
        who, when = request.vehicle_id, self._when(arrival_s)
        if request.departure:
            stated_s = max(request.departure.timestamp() - arrival_s, 1.0)
            ratios = self._stay_ratios.outcomes(who, [*when, _size(stated_s)])
            return request.departure.timestamp(), "event", stated_s * ratios
        if rostered_s:
            return rostered_s, "roster", np.empty(0)
        if len(stays_s := self._stays_s.outcomes(who, when)):
            return arrival_s + float(np.median(stays_s)), "history", stays_s
        return arrival_s + self._defaults.stay_h * 3600, "default", stays_s

    def _energy(
        self, request: Request, arrival_s: float, line: RosterLine | None
    ) -> tuple[float, Source, Array]:
        who, when = request.vehicle_id, self._when(arrival_s)
        none = np.empty(0)
        if request.discharge_kw:
            return self.at_meter_kwh(request.energy_kwh or 0.0), "event", none
        if request.energy_kwh is not None:
            stated_kwh = self.at_meter_kwh(request.energy_kwh)
            ratios = self._energy_ratios.outcomes(who, [*when, _size(stated_kwh)])
            return stated_kwh, "event", stated_kwh * ratios
        if line and line.energy_kwh is not None:
            return self.at_meter_kwh(line.energy_kwh), "roster", none
        if len(energies_kwh := self._energies_kwh.outcomes(who, when)):
            return float(np.quantile(energies_kwh, 0.9)), "history", energies_kwh
        return self._defaults.energy_kwh, "default", none

    def at_meter_kwh(self, battery_kwh: float) -> float:
        return battery_kwh / self._defaults.efficiency if battery_kwh > 0 else battery_kwh

    def _next_shift(
        self, vehicle_id: str | None, arrival_s: float
    ) -> tuple[RosterLine | None, float | None]:
        lines = self._roster.get(vehicle_id or "", [])
        days = [local_day(arrival_s, self._zone) + timedelta(ahead) for ahead in range(8)]
        shifts = [
            (line, (datetime.combine(day, time(), self._zone) + leaves).timestamp())
            for line in lines
            for leaves in [timedelta(minutes=line.departure_minute)]
            for day in days
            if line.weekday in (None, day.weekday())
        ]
        ahead = [shift for shift in shifts if shift[1] > arrival_s]
        return min(ahead, key=lambda shift: shift[1]) if ahead else (None, None)

    def _when(self, arrival_s: float) -> list[float]:
        """The time of day on a circle, scaled so that an hour is about one unit, and the day."""
        moment = datetime.fromtimestamp(arrival_s, self._zone)
        angle = (moment.hour + moment.minute / 60) * np.pi / 12
        return [4 * np.cos(angle), 4 * np.sin(angle), 4.0 * is_weekend(moment)]


def _size(amount: float) -> float:
    """A stated amount as a feature in which a factor of 1.3 is about one unit."""
    return float(4 * np.log(max(amount, 1e-3)))
