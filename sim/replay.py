"""Recorded sessions through the real control core, in virtual time, beside the alternatives."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property

import numpy as np

from controller.control import State
from controller.errors import InputError
from controller.flex import Array
from controller.site.calendar import DAY_S, local_day, midnight_s
from controller.site.messages import Prices, as_time
from controller.site.records import RosterLine, Stay
from controller.site.series import Series
from controller.site.settings import Settings
from controller.site.tariff import Tariff
from controller.state.billed import Billing, Interval
from controller.state.billing import OTHER_HISTORY_S
from sim.bill import QUARTER_H, Bill, Meter
from sim.cars import QUARTER_S, Car, Inputs
from sim.depot import Depot, Process
from sim.offline import Hindsight, Least
from sim.policies import Core, Rule, Simple
from sim.traders import Buyer, Regulator
from sim.world import World

SHORT_KWH = 0.1
"""A session that lacks more than this is counted as left short."""
TRADING_METER_S = 30.0
DAY_AHEAD_HOUR = 13
"""The local hour at which the next day's prices become known."""

Progress = Callable[[float], object]


@dataclass(frozen=True)
class Outcome:
    """How one way of charging went."""

    name: str
    fleet_kw: Array
    peak_kw: float
    needed_kwh: Array
    delivered_kwh: Array
    """By session, and never more than its need."""
    bill: Bill | None
    """None if nothing has a price."""
    violations: int = 0
    fallbacks: int = 0
    cars: Sequence[Car] = ()
    causes: Mapping[str, str | None] = field(default_factory=dict)
    """By session: why the controller itself thinks that it left short."""

    @property
    def added_bill(self) -> float | None:
        return self.bill.total if self.bill else None

    @property
    def delivered_percent(self) -> float:
        needed_kwh = self.needed_kwh.sum()
        return float(100 * self.delivered_kwh.sum() / needed_kwh) if needed_kwh > 0 else 100.0

    @property
    def short(self) -> list[int]:
        """The numbers of the sessions left short, the worst first."""
        short_kwh = self.needed_kwh - self.delivered_kwh
        return list(map(int, np.argsort(-short_kwh)[: np.count_nonzero(short_kwh > SHORT_KWH)]))

    @property
    def pauses_per_session(self) -> float:
        return sum(car.pauses for car in self.cars) / max(len(self.cars), 1)


@dataclass(frozen=True)
class Replay:
    """The sessions that arrive in `[from_s, to_s)`. Those that ended before are history."""

    settings: Settings
    stays: Sequence[Stay]
    from_s: float = -math.inf
    to_s: float = math.inf
    inputs: Inputs = "true"
    real_cars: bool = False
    other_kw: Series | None = None
    tariff: Tariff | None = None
    prices: Series | None = None
    roster: Sequence[RosterLine] = ()
    trader: Buyer | Regulator | None = None
    """Whoever buys the site's flexibility. Time is spent only on the offers that it reads."""
    timetable: bool = True
    """The controller has the roster, and hears of each booked stay a day ahead."""
    history: bool = True
    """The controller knows the sessions and the building's load from before the start."""

    @cached_property
    def world(self) -> World:
        stays = [stay for stay in self.stays if self.from_s <= stay.arrival_s < self.to_s]
        if not stays:
            raise InputError("no session arrives in the span to replay")
        stays.sort(key=lambda stay: stay.arrival_s)
        zone = self.settings.site.zone
        start_s = max(midnight_s(local_day(stays[0].arrival_s, zone), zone), self.from_s)
        interval_s = max(self.settings.billing.interval_minutes * 60, QUARTER_S)
        start_s -= start_s % interval_s
        end_s = math.ceil(max(stay.departure_s for stay in stays) / interval_s) * interval_s
        # The simulated grid meter reports once a window.
        stale_s = max(self.settings.meter.stale_s, 2 * self.settings.control.window_s)
        offers = isinstance(self.trader, Buyer)
        settings = self.settings.changed(meter={"stale_s": stale_s}, offers={"enabled": offers})
        world = World(settings, stays, start_s, end_s, self.other_kw, self.inputs, self.real_cars)
        meter_s = TRADING_METER_S if self.trader else None
        return replace(world, meter_s=meter_s, timetable=self.timetable)

    @cached_property
    def meter(self) -> Meter:
        return Meter.of(self.world, self.tariff, self.prices)

    @cached_property
    def hindsight(self) -> Hindsight:
        return Hindsight.of(self.world)

    def past(self) -> State:
        """What the controller would have seen before the start."""
        if not self.history:
            return State()
        start_s = self.world.start_s
        history = [self._as_heard(stay) for stay in self.stays if stay.departure_s <= start_s]
        intervals = []
        if self.other_kw:
            length_s = self.meter.rates.interval_s
            edges_s = np.arange(start_s - OTHER_HISTORY_S, start_s + 1, length_s)
            loads = zip(edges_s.tolist(), self.other_kw.means(edges_s).tolist(), strict=False)
            intervals = [Interval(t, length_s, 0.0, kw) for t, kw in loads if not math.isnan(kw)]
        return State(
            history=sorted(history, key=lambda stay: stay.departure_s),
            intervals=intervals,
            billing=Billing(billed_from_s=start_s),
        )

    def _as_heard(self, stay: Stay) -> Stay:
        if not self.timetable:
            stay = replace(stay, booked_arrival_s=None, booked_soc_percent=None)
        if self.inputs == "stated":
            return stay
        return replace(stay, stated_departure_s=stay.departure_s, stated_energy_kwh=stay.energy_kwh)

    def controlled(self, on_progress: Progress = lambda hours: None) -> Outcome:
        state, roster = self.past(), self.roster if self.timetable else ()
        core = Core(self.world.settings, state, roster, self.tariff)
        if isinstance(self.trader, Buyer):
            core.wants_offer, core.save = self.trader.is_about_to_bid, self.trader.audit
        depot = Depot(self.world, core)
        if self.prices:
            depot.env.process(self._day_ahead(depot, self.prices))
        if self.trader:
            depot.env.process(self.trader(depot))
        depot.run(on_progress)
        causes = {stay.session_id: stay.short_cause for stay in state.history}
        return replace(self.judge("flexdepot", depot), fallbacks=core.fallbacks, causes=causes)

    def by_rule(self, rule: Rule, cap_kw: float = math.inf) -> Outcome:
        # The rules do not wait for one car to slow down before they speed up another.
        world = replace(self.world, lag=False, timetable=False)
        depot = Depot(world, Simple(rule, world.settings, cap_kw))
        depot.run()
        return self.judge(rule, depot)

    def offline(self, least: Least) -> Outcome:
        fleet_kw, wear = self.hindsight.best(self.meter, least)
        return self._outcome("offline", fleet_kw, self.hindsight.needed_kwh, wear)

    def judge(self, name: str, depot: Depot) -> Outcome:
        fleet_kw, wear = np.zeros(len(self.world.edges_s) - 1), 0.0
        first = int(self.world.start_s // QUARTER_S)
        for car in depot.cars:
            for quarter, energy_kwh in car.quarters_kwh.items():
                fleet_kw[quarter - first] += energy_kwh / QUARTER_H
                if car.stay.storage and energy_kwh < 0:
                    wear -= energy_kwh * car.stay.storage.wear_per_kwh
        outcome = self._outcome(name, fleet_kw, np.array(list(map(_got_kwh, depot.cars))), wear)
        return replace(outcome, violations=depot.violations, cars=depot.cars)

    def _outcome(self, name: str, fleet_kw: Array, got_kwh: Array, wear: float) -> Outcome:
        meter, needed_kwh = self.meter, self.hindsight.needed_kwh
        bill = meter.bill(fleet_kw, wear) if meter.priced else None
        delivered_kwh = np.minimum(got_kwh, needed_kwh)
        return Outcome(name, fleet_kw, meter.peak_kw(fleet_kw), needed_kwh, delivered_kwh, bill)

    def _day_ahead(self, depot: Depot, prices: Series) -> Process:
        """Send each day's prices when the market would publish them."""
        zone = self.settings.site.zone
        day = local_day(self.world.start_s, zone)
        while (start_s := midnight_s(day, zone)) < self.world.end_s:
            known_s = start_s - DAY_S + DAY_AHEAD_HOUR * 3600
            yield depot.env.timeout(max(known_s - depot.env.now, 0))
            day += timedelta(1)
            values = prices.means(np.arange(start_s, midnight_s(day, zone) + 1, QUARTER_S))
            if not np.isnan(values).all():
                filled = np.nan_to_num(values, nan=float(np.nanmean(values))).tolist()
                depot.send(Prices(start=as_time(start_s), period_minutes=15, price_per_kwh=filled))


def _got_kwh(car: Car) -> float:
    """Its net energy, without what was lost by going in and out again."""
    if not (store := car.stay.storage):
        return car.energy_kwh
    gained_kwh = 0.0 if store.stationary else car.stored_kwh - store.stored_kwh
    return gained_kwh / store.efficiency ** (1 if gained_kwh > 0 else -1)
