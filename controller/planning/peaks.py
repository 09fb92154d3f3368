"""The level that each demand charge will reach anyway, judged by what past days needed.

One program charges the past four weeks' stays, with hindsight, under a billing period's tariff.
It weighs the levels against each other, and against the energy prices of the days that are left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.flex import Array
from controller.flex.batteries import Index, Mask
from controller.flex.lp import LinearProgram, SolveError
from controller.forecast.arrivals import Arrivals
from controller.forecast.days import Forecast
from controller.forecast.drivers import Drivers
from controller.forecast.prices import UsualPrices
from controller.planning.plan import PlanRequest
from controller.site.calendar import DAY_S, LocalTimes, midnight_s
from controller.site.rates import PeakCharge, Term
from controller.site.records import Stay
from controller.site.series import Series
from controller.site.settings import Settings

RESERVE_PER_H = 0.004
"""The share of a demand charge that it costs to plan a kW into the reserve for an hour."""
_RECURS = 0.25
"""The weight of a past day that passes a level, which lets three days a month do so.

The very heaviest days say little about the next month's. The days' spread stands in for them.
"""
_STEP_S = 1800.0
_WEEK_S = 7 * DAY_S
_MOST_STAYS = 2000
"""More are pooled or sampled, to bound the time taken."""
_GROWTH = 1.25
"""Levels are found anew when the history has grown by this factor."""


@dataclass
class _Levels:
    """Those of one billing period."""

    known: Sequence[int]
    batteries: int
    """How much history, and how many stationary batteries, they rest on."""
    edges_s: Array
    """The past that was replayed."""
    level_kw: dict[int, float]
    room_kw: Array
    """What the levels would have left for charging."""
    extra_kw: float | None = None
    """What uncertain stays need on top."""


class PeakForecast:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._zone = settings, settings.site.zone
        self._priced = settings.control.objective == "cost"
        self._periods: dict[float, _Levels] = {}
        self._prices = UsualPrices(self._zone)

    def levels_kw(
        self, forecast: Forecast, charges: Sequence[PeakCharge], request: PlanRequest
    ) -> Array:
        """For each charge, the power that its billing period needs however well it is run."""
        if self._priced:
            self._prices.see(Series(request.edges_s, request.price_per_kwh))
        if not (forecast.days and charges):
            return np.zeros(len(charges))
        stays = (demand.stay for demand in request.demands)
        stationary = [stay for stay in stays if stay.storage and stay.storage.stationary]
        known = [len(forecast.days), len(forecast.stays), self._prices.known]
        self._periods = {
            end_s: levels
            for end_s, levels in self._periods.items()
            if end_s > request.now_s
            and levels.batteries == len(stationary)
            and all(new <= _GROWTH * old for new, old in zip(known, levels.known, strict=True))
        }
        uncertain = any(demand.haste for demand in request.demands)
        levels_kw = []
        for charge in charges:
            month = request.rates.term(0, max(charge.term.start_s, request.now_s))
            levels = self._periods.get(month.end_s)
            if levels is None or charge.term.number not in levels.level_kw:
                levels = _Levels(
                    known, len(stationary), *self._find(forecast, request, month, stationary)
                )
                levels.level_kw = {each.term.number: 0.0 for each in charges} | levels.level_kw
                self._periods[month.end_s] = levels
            level_kw = levels.level_kw[charge.term.number]
            if uncertain:
                if levels.extra_kw is None:
                    levels.extra_kw = self._extra_kw(forecast, levels)
                level_kw += levels.extra_kw
            levels_kw.append(level_kw)
        return np.array(levels_kw)

    def _find(
        self,
        forecast: Forecast,
        request: PlanRequest,
        month: Term,
        stationary: Sequence[Stay],
    ) -> tuple[Array, dict[int, float], Array]:
        start_s = midnight_s(forecast.days[-1], self._zone) // _STEP_S * _STEP_S
        edges_s = np.arange(start_s, request.now_s + _STEP_S, _STEP_S)
        past_kw = forecast.past.other_kw
        other_kw = np.nan_to_num(past_kw.means(edges_s)) if past_kw else 0 * edges_s[1:]
        times = LocalTimes.at(edges_s[:-1], self._zone)
        day = times.day - times.day[0]
        terms, price_per_kwh = self._tariff(request, month, times)

        lp = LinearProgram()
        fleet = lp.variables(np.full(len(day), -np.inf), np.inf)
        total = lp.rows(0 * other_kw, 0)
        lp.add(total, fleet, -1)
        stays = forecast.stays
        alike = replace(stays, priority=0 * stays.priority, load_per_kw=stays.load_per_kw[:, :0])
        _add_stays(lp, total, alike.pooled(_MOST_STAYS).scaled(1 + forecast.spread), edges_s)
        for stay in stationary:
            _add_storage(lp, total, stay, self._priced)
        # Costs are those of the past days, among which a level's price is spread as in future.
        lp.charge(fleet, price_per_kwh * _STEP_S / 3600)
        paid_kw = {each.term: each.paid.free_kw(day=-1) for each in request.charges}
        levels = {}
        for term, counts in terms:
            per_kw = term.per_kw if self._priced else 1.0
            days_left = max((term.end_s - max(term.start_s, request.now_s)) / DAY_S, 1)
            levels[term.number] = level = lp.variables(paid_kw.get(term, 0.0), np.inf)
            beyond = lp.variables(np.zeros(day[-1] + 1), np.inf)
            lp.charge(level, per_kw * len(forecast.days) / days_left)
            # With few days left, the level is still that of the median day.
            lp.charge(beyond, per_kw * max(_RECURS / term.charge.highest_days, 2 / days_left))
            rows = lp.rows(-np.inf, -other_kw, where=counts)
            lp.add(rows, fleet)
            lp.add(rows, level, -1)
            lp.add(rows, beyond[day], -1)
        try:
            solution = lp.solve(self._settings.control.solve_limit_s)
            level_kw = {number: float(solution[level]) for number, level in levels.items()}
        except SolveError:
            # A plan without levels is better than none.
            level_kw = dict.fromkeys(levels, 0.0)
        caps_kw = [np.where(counts, level_kw[term.number], np.inf) for term, counts in terms]
        room_kw = np.min([np.full(len(day), np.inf), *caps_kw], axis=0) - other_kw
        return edges_s, level_kw, room_kw

    def _tariff(
        self, request: PlanRequest, month: Term, times: LocalTimes
    ) -> tuple[list[tuple[Term, Mask]], Array]:
        """The charges and prices of a week of the billing period, laid over these times."""
        start_s = min(max(month.start_s, request.now_s), month.end_s - _WEEK_S)
        week_s = -(-start_s // _STEP_S) * _STEP_S + np.arange(0, _WEEK_S + 1, _STEP_S)
        place = np.zeros(len(week_s) - 1, int)
        place[_slot(LocalTimes.at(week_s[:-1], self._zone))] = np.arange(len(place))
        same = place[_slot(times)]
        terms = [
            (each.term, each.counts[same])
            for each in request.rates.peak_charges(week_s)
            if (each.term.per_kw > 0 if self._priced else each.term.number == 0)
            and each.term.start_s < month.end_s
        ]
        prices = request.rates.import_per_kwh(week_s, np.full(len(place), np.nan))[same]
        return terms, np.where(np.isnan(prices), self._prices.at(times), prices) * self._priced

    def _extra_kw(self, forecast: Forecast, levels: _Levels) -> float:
        """What it takes to meet `deliver_percent` without hindsight."""
        stays = [stay for stay in forecast.past.stays if stay.arrival_s >= levels.edges_s[0]]
        every = -(-len(stays) // _MOST_STAYS) or 1
        drivers = Drivers(self._settings)
        drivers.learn(stays[::every])
        quarters_s = np.arange(levels.edges_s[0], levels.edges_s[-1] + 1, _STEP_S / 2)
        room_kw = levels.room_kw.repeat(2) / every
        return every * drivers.rehearsal(_MOST_STAYS).extra_kw(quarters_s, room_kw)


def _slot(times: LocalTimes) -> Index:
    """The step of the week."""
    return np.asarray((times.weekday * 1440 + times.minute) * 60 // int(_STEP_S))


def _add_stays(lp: LinearProgram, total: Index, stays: Arrivals, edges_s: Array) -> None:
    """A variable for each step of each stay. One that began earlier brings its share."""
    arrival_s, departure_s = (
        each.clip(edges_s[0], edges_s[-1]) for each in (stays.arrival_s, stays.departure_s)
    )
    first = ((arrival_s - edges_s[0]) // _STEP_S).astype(int)
    count = np.ceil((departure_s - edges_s[0]) / _STEP_S).astype(int) - first
    stay = np.repeat(np.arange(len(stays)), count)
    step = np.arange(len(stay)) - (count.cumsum() - count - first)[stay]
    there_s = np.minimum(edges_s[step + 1], departure_s[stay])
    there_s -= np.maximum(edges_s[step], arrival_s[stay])
    power = lp.variables(0, stays.max_kw[stay] * there_s / _STEP_S)
    share = (departure_s - arrival_s) / (stays.departure_s - stays.arrival_s)
    energy_kwh = stays.energy_kwh * share * (1 - 1e-9)
    lp.add(lp.rows(energy_kwh, energy_kwh)[stay], power, _STEP_S / 3600)
    lp.add(total[step], power)


def _add_storage(lp: LinearProgram, total: Index, stay: Stay, priced: bool) -> None:
    """A stationary battery, as if it had been there all along. It ends as it began."""
    assert stay.storage
    storage, hours, none = stay.storage, _STEP_S / 3600, np.zeros(len(total))
    taken, given = lp.variables(none, stay.max_kw or 0), lp.variables(none, storage.discharge_kw)
    stored = lp.variables(none + storage.min_stored_kwh, storage.capacity_kwh)
    balance = lp.rows(none, 0)
    lp.add(balance, stored, -1)
    lp.add(balance, np.roll(stored, 1))
    lp.add(balance, taken, hours * storage.efficiency)
    lp.add(balance, given, -hours / storage.efficiency)
    lp.add(total, taken)
    lp.add(total, given, -1)
    lp.charge(given, storage.wear_per_kwh * hours * priced)
