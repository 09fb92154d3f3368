"""What the site's own history says of the hours ahead: arrivals and other load."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from controller.flex import Array, Batteries
from controller.flex.pools import Pools
from controller.site.calendar import DAY_S, is_weekend, local_day, midnight_s
from controller.site.records import Stay
from controller.site.series import Series
from controller.site.settings import Settings
from controller.site.stays import presence

DAYS = 28
HEAVY_SHARE = 0.75
"""Arrivals are expected as on the mean of this share of like days, the heaviest first."""
HASTE_QUANTILE = 0.105
"""This trades the peak against the energy that early leavers miss: lower raises the peak."""
_REFRESH_S = 3 * 3600
_PERSISTENCE_S = 2 * 3600


@dataclass(frozen=True)
class Past:
    """What the controller has seen of the site."""

    stays: Sequence[Stay]
    other_kw: Series | None


class Forecast:
    """Keeps what it derives from the past for a few hours."""

    def __init__(self, settings: Settings) -> None:
        self._zone = settings.site.zone
        self._learn = settings.vehicles.learn
        self._default_kw = settings.vehicles.max_kw
        self._epoch: tuple[date, float] | None = None
        self.stays = np.empty((0, 4))
        self.past_other_kw: Series | None = None
        self.days: list[date] = []
        self._arrivals: dict[date, Array] = {}
        self._loads: dict[date, Array] = {}

    def refresh(self, past: Past, now_s: float) -> bool:
        """Returns whether anything was derived anew."""
        today = local_day(now_s, self._zone)
        if not self._learn or self._epoch == (today, now_s // _REFRESH_S):
            return False
        self._epoch = (today, now_s // _REFRESH_S)
        self.stays = np.array(
            [
                (stay.arrival_s, stay.departure_s, stay.energy_kwh, stay.max_kw or self._default_kw)
                for stay in past.stays
                if stay.departure_s > now_s - (DAYS + 2) * DAY_S and stay.energy_kwh > 0
            ]
        ).reshape(-1, 4)
        arrival_s, departure_s, energy_kwh, max_kw = self.stays.T
        # Vehicles to come will be hurried as those here are, in case they leave early.
        stay_s = departure_s - arrival_s
        departure_s -= np.clip(stay_s - energy_kwh * 3600 / max_kw, 0, _haste(past.stays) * stay_s)
        self.past_other_kw = past.other_kw
        first_s = self.stays[:, 0].min(initial=past.other_kw.edges_s[0] if past.other_kw else now_s)
        days = (today - timedelta(back) for back in range(1, DAYS + 1))
        self.days = [day for day in days if day >= local_day(first_s, self._zone)]
        self._arrivals, self._loads = {}, {}
        return True

    def arrivals(self, now_s: float, until_s: float) -> Array:
        """Rows of arrival, departure, kWh and kW for the vehicles expected in the span."""
        rows = [np.empty((0, 4))]
        for day in self._span(now_s, until_s):
            if day not in self._arrivals:
                self._arrivals[day] = self._typical_arrivals(day)
            rows.append(self._arrivals[day])
        expected = np.vstack(rows)
        return expected[(expected[:, 0] > now_s) & (expected[:, 0] < until_s)]

    def other_kw(self, edges_s: Array, now_kw: float | None) -> Array:
        """The other load as on like days, moved to meet the present reading."""
        days = self._span(edges_s[0], edges_s[-1])
        for day in days:
            if day not in self._loads:
                self._loads[day] = self._typical_load(day)
        start_s = midnight_s(days[0], self._zone)
        usual = Series.regular(start_s, 900, np.concatenate([self._loads[day] for day in days]))
        usual_kw = usual.means(edges_s)
        usual_kw[np.isnan(usual_kw)] = now_kw or 0.0
        if now_kw is None:
            return usual_kw
        fade = np.exp((edges_s[0] - edges_s[:-1]) / _PERSISTENCE_S)
        return np.asarray(usual_kw + (now_kw - usual_kw[0]) * fade)

    def _span(self, start_s: float, end_s: float) -> list[date]:
        first, last = local_day(start_s, self._zone), local_day(end_s, self._zone)
        return [first + timedelta(ahead) for ahead in range((last - first).days + 1)]

    def _like(self, day: date) -> list[date]:
        return [past for past in self.days if is_weekend(past) == is_weekend(day)]

    def _typical_arrivals(self, day: date) -> Array:
        like = []
        for past in self._like(day):
            start_s = midnight_s(past, self._zone)
            rows = self.stays[(self.stays[:, 0] - start_s) // DAY_S == 0]
            rows[:, :2] += midnight_s(day, self._zone) - start_s
            like.append(rows)
        like.sort(key=lambda rows: -rows[:, 2].sum())
        heavy = like[: int(np.ceil(HEAVY_SHARE * len(like)))]
        rows = np.vstack([np.empty((0, 4)), *heavy])
        if not len(rows):
            return rows
        pools = Pools.by(rows[:, 0] // 900, rows[:, 1] // 7200)
        return np.hstack([pools.mean(rows[:, :2]), pools.sum(rows[:, 2:]) / len(heavy)])

    def _typical_load(self, day: date) -> Array:
        quarters_s = 900 * np.arange(97.0)
        if not self.past_other_kw:
            return np.full(96, np.nan)
        recent = (self._like(day) or self.days)[:10]
        loads_kw = [
            self.past_other_kw.means(midnight_s(each, self._zone) + quarters_s) for each in recent
        ]
        known = np.ma.masked_invalid(np.reshape(loads_kw, (-1, 96)))
        return np.asarray(known.mean(axis=0).filled(np.nan)) if recent else np.full(96, np.nan)


def _haste(stays: Sequence[Stay]) -> float:
    """The share of their stated stay by which the earlier vehicles leave before its end."""
    ratios = [
        (stay.departure_s - stay.arrival_s) / (stay.stated_departure_s - stay.arrival_s)
        for stay in stays
        if stay.stated_departure_s and stay.stated_departure_s > stay.arrival_s
    ]
    return max(1 - float(np.quantile(ratios, HASTE_QUANTILE)), 0) if ratios else 0.0


def rows_as_batteries(rows: Array, edges_s: Array) -> Batteries:
    """Batteries for rows of arrival, departure, kWh and kW, each with its share inside the grid."""
    arrival_s, departure_s, energy_kwh, max_kw = rows.T
    present = presence(arrival_s, departure_s, edges_s)
    inside_kwh = energy_kwh * (present @ np.diff(edges_s)) / np.maximum(departure_s - arrival_s, 1)
    return Batteries.charging(
        present * max_kw[:, None], inside_kwh, inside_kwh, np.diff(edges_s) / 3600
    )
