"""How the past stays that resemble a new one turned out."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple, Self

import numpy as np

from controller.flex.batteries import Index
from controller.forecast.arrivals import wanted_kwh
from controller.site.calendar import is_weekend
from controller.site.records import Stay
from controller.site.settings import Settings

NEIGHBOURS = 60
"""On JPL, 30 or 150 miss a little more energy under the same peak."""
_ENOUGH_OWN = 5
_ENOUGH_SITE = 20
_TOLERANCE = 0.1
"""A need counts as rightly stated if the vehicle took this near to it."""
_OFTEN = 0.005


class Told(NamedTuple):
    """What is known of a stay when it begins."""

    vehicle_id: str | None
    arrival_s: float
    departure_s: float | None
    energy_kwh: float | None

    @classmethod
    def of(cls, past: Stay) -> Self:
        return cls(past.vehicle_id, past.arrival_s, past.stated_departure_s, past.stated_energy_kwh)

    @property
    def sizes(self) -> list[float]:
        """The stated length in seconds and the stated kWh, or NaN where there is none."""
        stay_s = (self.departure_s or 0) - self.arrival_s
        return [size if size > 0 else math.nan for size in (stay_s, self.energy_kwh or 0)]


class Peers:
    def __init__(self, history: Sequence[Stay], settings: Settings) -> None:
        self._zone, self._margin_s = settings.site.zone, settings.vehicles.margin_s
        told = [Told.of(stay) for stay in history]
        self._features = np.reshape([self._features_of(each) for each in told], (-1, 5))
        self._stated = np.reshape([each.sizes for each in told], (-1, 2))
        self._real = np.reshape(
            [(stay.departure_s - stay.arrival_s, wanted_kwh(stay)) for stay in history], (-1, 2)
        )
        self._own: dict[str | None, list[int]] = {}
        for row, stay in enumerate(history):
            if stay.vehicle_id:
                self._own.setdefault(stay.vehicle_id, []).append(row)
        understated = (self._real[:, 1] > (1 + _TOLERANCE) * self._stated[:, 1]).sum()
        often = understated >= max(_OFTEN * (self._stated[:, 1] > 0).sum(), _ENOUGH_OWN)
        top_up = settings.vehicles.top_up
        self.tops_up = bool(often) if top_up is None else top_up
        """Vehicles may charge past their stated need."""

    def outcomes(
        self, told: Told, open_ended: bool, without: int | None = None
    ) -> tuple[list[float], list[float]]:
        """Departures and needs in pairs, scaled to what was stated.

        Either is empty where there are too few peers, or where they kept their word.
        """
        sizes = np.array(told.sizes)
        rows = self._nearest(told, without)
        if not len(rows):
            return [], []
        scale = np.where(np.isnan(sizes), 1, sizes / self._stated[rows])
        stays_s, energies_kwh = (scale * self._real[rows]).T
        departures_s = told.arrival_s + stays_s
        if told.departure_s is not None and (
            np.isnan(sizes[0]) or departures_s.min() >= told.departure_s - self._margin_s - 1
        ):
            departures_s = departures_s[:0]
        if told.energy_kwh is not None:
            if not open_ended:
                energies_kwh = energies_kwh.clip(max=told.energy_kwh)
            took_less = np.median(energies_kwh) < (1 - _TOLERANCE) * sizes[1]
            if not (took_less or energies_kwh.max() > (1 + _TOLERANCE) * sizes[1]):
                energies_kwh = energies_kwh[:0]
        return departures_s.tolist(), energies_kwh.tolist()

    def _nearest(self, told: Told, without: int | None) -> Index:
        """Of those that stated as much: the vehicle's own if it has enough, else the site's."""
        features = np.array(self._features_of(told))
        known = ~np.isnan(features)
        distance = np.square(self._features[:, known] - features[known]).sum(axis=1)
        if without is not None:
            distance[without] = np.nan
        own = np.array(self._own.get(told.vehicle_id, []), int)
        rows = own[~np.isnan(distance[own])]
        if len(rows) < _ENOUGH_OWN:
            rows = np.flatnonzero(~np.isnan(distance))
            if len(rows) < _ENOUGH_SITE:
                return rows[:0]
        count = min(max(len(rows) // 2, _ENOUGH_OWN), NEIGHBOURS)
        return np.asarray(rows[np.argpartition(distance[rows], count - 1)[:count]])

    def _features_of(self, told: Told) -> list[float]:
        """An hour of the day, or a factor of 1.3 in what was stated, is about one unit."""
        moment = datetime.fromtimestamp(told.arrival_s, self._zone)
        angle = (moment.hour + moment.minute / 60) * math.pi / 12
        when = [math.cos(angle), math.sin(angle), is_weekend(moment)]
        return [4 * each for each in (*when, *map(math.log, told.sizes))]
