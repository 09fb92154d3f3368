"""What the site's own history says of the days ahead: arrivals and other load."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from controller.flex import Array
from controller.flex.batteries import Index
from controller.forecast.arrivals import Arrivals, is_visit, wanted_kwh
from controller.site.calendar import DAY_S, is_weekend, local_day, midnight_s
from controller.site.circuits import Wiring
from controller.site.records import Stay
from controller.site.series import Series
from controller.site.settings import Settings

DAYS = 28
_LOAD_DAYS = 10
_MOST_POOLS = 30
_REFRESH_S = 3 * 3600
_PERSISTENCE_S = 2 * 3600
"""The other load's present departure from its usual course fades over about this long."""
_UNKNOWN = Series.regular(0, 1, [np.nan])


@dataclass(frozen=True)
class Past:
    """What the controller has seen of the site."""

    stays: Sequence[Stay]
    other_kw: Series | None


class Forecast:
    """Keeps what it derives from the past for a few hours."""

    def __init__(self, settings: Settings) -> None:
        self._zone, self._vehicles = settings.site.zone, settings.vehicles
        self._wiring = Wiring(settings)
        self._epoch: tuple[date, float] | None = None
        self.days: list[date] = []
        """The whole days that it rests on, the latest first."""
        self.past = Past((), None)
        self._read((), None)

    def refresh(self, past: Past, now_s: float) -> None:
        today = local_day(now_s, self._zone)
        if not self._vehicles.learn or self._epoch == (today, now_s // _REFRESH_S):
            return
        self._epoch = (today, now_s // _REFRESH_S)
        since_s = midnight_s(today - timedelta(DAYS), self._zone)
        stays = [
            stay
            for stay in past.stays
            if stay.departure_s > since_s and is_visit(stay) and wanted_kwh(stay) > 0
        ]
        self._read(stays, past.other_kw)
        first_s = self.stays.arrival_s.min(
            initial=past.other_kw.edges_s[0] if past.other_kw else now_s
        )
        days = (today - timedelta(back) for back in range(1, DAYS + 1))
        self.days = [day for day in days if day >= local_day(first_s, self._zone)]

    def arrivals(self, now_s: float, until_s: float, known: Sequence[Stay]) -> Arrivals:
        """Who is expected in the span, beside the `known` vehicles that are here or booked."""
        days = [self._typical_arrivals(day) for day in self._span(now_s, max(until_s, now_s))]
        expected = Arrivals.joined([arrivals for arrivals, _ in days])
        coming = (now_s < expected.arrival_s) & (expected.arrival_s < until_s)
        if booked := [stay for stay in known if stay.booked_arrival_s is not None]:
            rows = np.concatenate([rows for _, rows in days])
            numbers = [self._numbers.get(_who(stay), -1) for stay in booked]
            timetabled = self._was_booked[rows] | np.isin(self._number[rows], numbers)
            # A timetable is known a day ahead. Beyond its end, history is the best guess.
            end_s = max(now_s + DAY_S, *(stay.arrival_s for stay in booked))
            coming &= ~timetabled | (expected.arrival_s > end_s)
        return expected[coming].pooled(_MOST_POOLS)

    @property
    def spread(self) -> float:
        """How much the busy days differ in energy, as a share: a deviation that ignores freaks."""
        if len(self.days) < 7:
            # A Saturday could pass for a busy day.
            return 0.0
        midnights_s = [midnight_s(day, self._zone) for day in reversed(self.days)]
        edges_s = [*midnights_s, midnights_s[-1] + DAY_S]
        days_kwh = np.histogram(self.stays.arrival_s, edges_s, weights=self.stays.energy_kwh)[0]
        usual_kwh, heavy_kwh = np.quantile(days_kwh, [0.5, 0.9])
        busy_kwh = days_kwh[days_kwh >= max(usual_kwh, heavy_kwh / 2)]
        low_kwh, middle_kwh, high_kwh = np.quantile(busy_kwh, [0.16, 0.5, 0.84])
        return float((high_kwh - low_kwh) / 2 / middle_kwh) if middle_kwh else 0.0

    def reserve_kw(self, edges_s: Array) -> Array:
        """Room to keep for surprises: what the heaviest like day drew beyond the usual one."""
        reserve_kw = np.nan_to_num(self._loads_kw(edges_s, 1))
        reserve_kw[0] = 0
        return reserve_kw

    def other_kw(self, edges_s: Array, now_kw: float | None) -> Array:
        """The other load as on like days, moved to meet the present reading."""
        usual_kw = self._loads_kw(edges_s, 0)
        usual_kw[np.isnan(usual_kw)] = now_kw or 0.0
        if now_kw is None:
            return usual_kw
        fade = np.exp((edges_s[0] - edges_s[:-1]) / _PERSISTENCE_S)
        return np.asarray(usual_kw + (now_kw - usual_kw[0]) * fade)

    def _read(self, stays: Sequence[Stay], other_kw: Series | None) -> None:
        self.past = Past(stays, other_kw)
        self.stays = Arrivals.of(stays, self._wiring, self._vehicles.max_kw)
        self._numbers = {who: number for number, who in enumerate(dict.fromkeys(map(_who, stays)))}
        self._number = np.array([self._numbers[_who(stay)] for stay in stays], int)
        self._was_booked = np.array([stay.booked_arrival_s is not None for stay in stays], bool)
        self._arrivals: dict[date, tuple[Arrivals, Index]] = {}
        self._loads: dict[date, Array] = {}

    def _span(self, start_s: float, end_s: float) -> list[date]:
        first, last = local_day(start_s, self._zone), local_day(end_s, self._zone)
        return [first + timedelta(ahead) for ahead in range((last - first).days + 1)]

    def _like(self, day: date) -> list[date]:
        return [past for past in self.days if is_weekend(past) == is_weekend(day)]

    def _typical_arrivals(self, day: date) -> tuple[Arrivals, Index]:
        """A share of each stay of the like days, moved to this day, and those stays' rows."""
        if day not in self._arrivals:
            like = self._like(day)
            # Who comes in the evening stays for as long as the next day allows.
            eve = is_weekend(day + timedelta(1))
            like = [past for past in like if is_weekend(past + timedelta(1)) == eve] or like
            days = [
                (start_s, np.flatnonzero((self.stays.arrival_s - start_s) // DAY_S == 0))
                for start_s in (midnight_s(past, self._zone) for past in like)
            ] or [(0.0, np.empty(0, int))]
            day_s = midnight_s(day, self._zone)
            moved = [self.stays[rows].moved(day_s - start_s) for start_s, rows in days]
            typical = Arrivals.joined(moved).scaled(1 / len(days))
            self._arrivals[day] = typical, np.concatenate([rows for _, rows in days])
        return self._arrivals[day]

    def _loads_kw(self, edges_s: Array, row: int) -> Array:
        days = self._span(edges_s[0], edges_s[-1])
        self._loads |= {day: self._typical_loads(day) for day in days if day not in self._loads}
        loads_kw = np.concatenate([self._loads[day][row] for day in days])
        return Series.regular(midnight_s(days[0], self._zone), 900, loads_kw).means(edges_s)

    def _typical_loads(self, day: date) -> Array:
        """[2, 96]: each quarter-hour's usual other load, and its reserve. NaN is unknown."""
        loads_kw = np.full((2, 96), np.nan)
        if like := (self._like(day) or self.days)[:_LOAD_DAYS]:
            edges_s = [midnight_s(each, self._zone) + 900 * np.arange(97.0) for each in like]
            other_kw, fleet_kw = (
                np.array([load_kw.means(each) for each in edges_s])
                for load_kw in (self.past.other_kw or _UNKNOWN, self.stays.even_kw())
            )
            loads_kw[0] = np.ma.masked_invalid(other_kw).mean(axis=0).filled(np.nan)
            site_kw = np.nan_to_num(other_kw - loads_kw[0]) + np.nan_to_num(fleet_kw)
            loads_kw[1] = site_kw.max(axis=0) - np.median(site_kw, axis=0)
        return loads_kw


def _who(stay: Stay) -> str:
    """A vehicle without an id is known by where it charges."""
    return stay.vehicle_id or f"/{stay.evse_id}"
