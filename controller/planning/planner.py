"""One replan: forecast, share out any shortfall, fit the model, dispatch, and map to vehicles."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller import flex
from controller.flex import Array, Batteries, Model, SolveError
from controller.flex.paper import PAPER_BATTERIES
from controller.forecast.arrivals import Arrivals
from controller.forecast.days import Forecast
from controller.planning.demands import expected_beside
from controller.planning.dispatch import (
    Circuits,
    CommitmentGoal,
    Dispatch,
    Preferences,
    SiteGoal,
    dispatch,
    least_now,
)
from controller.planning.peaks import PeakForecast
from controller.planning.plan import Demand, Plan, PlanRequest, Stopwatch
from controller.planning.schedule import MOST_UNPOOLED, best_schedule
from controller.site.calendar import DAY_S, billing_period_s
from controller.site.circuits import Wiring
from controller.site.settings import Settings
from controller.site.stays import presence

RISK_PER_H = 0.004
"""The share of the demand charge that a kW planned close under the peak for an hour may cost."""
_TRICKLE = 0.2
"""The share of its even pace that a vehicle gets while it waits, so that it need not pause."""


class Planner:
    """Turns requests into plans. It keeps only forecasts, which it derives from the requests."""

    def __init__(self, settings: Settings, stopwatch: Stopwatch = lambda: 0.0) -> None:
        self._settings = settings
        self._control = settings.control
        self._wiring = Wiring(settings)
        self._forecast = Forecast(settings)
        self._peaks = PeakForecast(settings)
        self._stopwatch = stopwatch

    def plan(self, request: PlanRequest, paper: bool = False) -> Plan:
        """Plan over the fast fit or, with `paper`, over the configured one of the paper's."""
        started_s = self._stopwatch()
        self._forecast.refresh(request.past, request.now_s)
        demands = request.demands
        last_s = max((demand.stay.departure_s for demand in demands), default=request.now_s)
        arrivals = expected_beside(
            demands, self._forecast, request.now_s, min(last_s, request.edges_s[-1])
        )
        # Periods after the last departure hold no choice.
        periods = max(
            int(np.searchsorted(request.edges_s, arrivals.departure_s.max(initial=last_s))), 1
        )
        edges_s = request.edges_s[: periods + 1]
        other_kw = self._forecast.other_kw(request.edges_s, request.other_kw)
        goal = self._goal(request, edges_s, other_kw[: len(edges_s) - 1], arrivals)
        if not demands:
            return Plan.empty(request, other_kw, goal.free_peak_kw)

        circuits = self._circuits(request, goal.other_kw)
        preferences = _preferences(demands, request.now_s)
        if goal.expected and goal.eager:
            # What goes to a vehicle that could wait is missed when more come than were expected.
            preferences = replace(preferences, pace_kw=_TRICKLE * preferences.pace_kw)
        anchor = best_schedule(demands, edges_s, goal, circuits, preferences, self._limit_s)
        fleet, circuits, best = anchor.fleet, anchor.circuits, anchor.best
        fit_started_s = self._stopwatch()
        if not (paper or anchor.pools) and len(fleet) <= self._most_exact():
            model = Model.exact(fleet)
            fit_s = self._stopwatch() - fit_started_s
        else:
            model = self._fit(fleet, anchor.schedule_kw, paper)
            fit_s = self._stopwatch() - fit_started_s
            if pools := anchor.pools:
                # Each fit has other batteries. Only the anchor is alike from one plan to the next.
                anchor_kw = pools.sum(anchor.schedule_kw[:, 0]).clip(0)
                preferences = Preferences(0 * anchor_kw, anchor_kw, pools)
            best = dispatch(model, goal, circuits, preferences, self._limit_s)
            if paper and best.overloaded:
                raise SolveError("the paper's model holds no profile within the circuits' limits")

        vehicle_kw = model.disaggregate(best.battery_kw)
        sold = request.following or request.regulating or self._settings.offers.enabled
        low_kw, high_kw = self._reach(model, best, circuits if sold else None)
        # A vehicle that leaves within the first period takes that period's energy before it goes.
        ends_s = np.array([demand.stay.departure_s for demand in demands])
        there = presence(np.full(len(demands), request.now_s), ends_s, edges_s[:2])[:, 0]
        now_kw = np.stack([low_kw, vehicle_kw[:, 0], high_kw]) / np.maximum(there, 1e-3)
        least = anchor.best.cost
        return Plan(
            request=request,
            fleet=fleet,
            model=model,
            vehicle_kw=np.pad(vehicle_kw, ((0, 0), (0, len(request.edges_s) - len(edges_s)))),
            now_kw=now_kw,
            short_kwh=np.maximum(anchor.asked_kwh - vehicle_kw @ fleet.period_h, 0),
            other_kw=other_kw,
            peak_kw=best.peak_kw if goal.peak_price else np.inf,
            circuits=circuits,
            gap_bound_percent=100 * max(best.cost - least, 0) / max(abs(least), 1e-6),
            fit=self._control.fit if paper else "fast",
            fit_s=fit_s,
            solve_s=self._stopwatch() - started_s - fit_s,
        )

    @property
    def _limit_s(self) -> float:
        return self._control.solve_limit_s

    def _most_exact(self) -> int:
        batteries = self._control.batteries
        return MOST_UNPOOLED if batteries == "auto" else batteries

    def _fit(self, fleet: Batteries, schedule_kw: Array, paper: bool) -> Model:
        batteries = self._control.batteries
        if not paper:
            return flex.fit_around(fleet, schedule_kw, batteries)
        return flex.fit_paper(
            fleet,
            PAPER_BATTERIES if batteries == "auto" else batteries,
            joint=self._control.fit == "joint",
            time_limit_s=self._control.paper_fit_limit_s,
        )

    def _reach(
        self, model: Model, best: Dispatch, circuits: Circuits | None
    ) -> tuple[Array, Array]:
        """Each vehicle's power now, when the model's batteries draw their least and their most."""
        batteries = model.batteries
        low_kw, high_kw = batteries.min_kw, batteries.max_kw
        if model.share.ndim > 2:
            # The paper's map is not causal, so it takes whole profiles.
            low_kw, high_kw = batteries.follow(low_kw), batteries.follow(high_kw)
        if circuits:
            low_kw = least_now(model, best.battery_kw, circuits, self._limit_s)
        return model.disaggregate(low_kw)[:, 0], model.disaggregate(high_kw)[:, 0]

    def _goal(
        self, request: PlanRequest, edges_s: Array, other_kw: Array, arrivals: Arrivals
    ) -> SiteGoal:
        settings, now_s = self._settings, request.now_s
        _, period_end_s = billing_period_s(now_s, settings.site.zone, settings.billing.start_day)
        days_left = (period_end_s - now_s) / DAY_S
        interval_s = settings.billing.interval_minutes * 60
        interval_end_s = (now_s // interval_s + 1) * interval_s
        share = np.diff(np.minimum(edges_s, interval_end_s)) / interval_s
        # No charger can run below its minimum, so that much of a peak is unavoidable.
        least_kw = max((demand.min_kw for demand in request.demands), default=0.0)
        target_kw, commitment = request.target_kw[: len(other_kw)], _commitment(request, edges_s)
        # A target outranks the peak, so the peak that it takes is paid for too.
        aimed_kw = np.fmax(target_kw, commitment.target_kw if commitment else np.nan) + other_kw
        least_kw = max(least_kw, np.nan_to_num(aimed_kw).max())
        goal = SiteGoal(
            other_kw,
            free_peak_kw=max(
                request.peak_kw,
                *self._peaks.levels_kw(self._forecast, request.charges[:1], request),
                least_kw,
            ),
            interval=(share, request.interval_kwh * 3600 / interval_s),
            target_kw=target_kw,
            commitment=commitment,
            expected=_expected(arrivals, edges_s),
        )
        # An even pace keeps the most vehicles able to go both up and down.
        if self._control.objective == "follow" or request.regulating:
            return replace(goal, free_peak_kw=least_kw, interval=None, eager=False)
        if self._control.objective == "peak":
            return goal
        prices = request.price_per_kwh[: len(other_kw)]
        typical = float(np.abs(prices).mean()) or 1.0
        return replace(
            goal,
            price_per_kwh=prices,
            # A higher peak is paid once, and then serves every day that is left.
            peak_price=request.demand_charge_per_kw / max(days_left * 5 / 7, 1),
            risk_per_kwh=RISK_PER_H * request.demand_charge_per_kw,
            nudge_per_kwh=0.01 * typical,
            reward_per_kwh=0.0,
        )

    def _circuits(self, request: PlanRequest, other_kw: Array) -> Circuits | None:
        wiring, periods = self._wiring, len(other_kw)
        load_per_kw = np.array([demand.load_per_kw for demand in request.demands]).T
        change_kw = other_kw - other_kw[0]
        room = request.room[:, None] - np.outer(wiring.other_load(1), change_kw)
        export = wiring.limits[:, None] + np.outer(wiring.other_load(1), np.minimum(other_kw, 0))
        expected = wiring.outlet("").load_per_kw
        external_kw = request.limit_kw[:periods] - request.assumed_other_kw - change_kw
        if np.isfinite(external_kw).any():
            load_per_kw = np.vstack([load_per_kw, np.ones(len(request.demands))])
            room = np.vstack([room, external_kw])
            export, expected = np.vstack([export, np.full(periods, np.inf)]), np.append(expected, 1)
        used = load_per_kw.any(axis=1)
        if not used.any():
            return None
        surge = np.ones((len(request.demands), periods))
        return Circuits(
            load_per_kw[used], room[used].clip(0), export[used].clip(0), expected[used], surge
        )


def _commitment(request: PlanRequest, edges_s: Array) -> CommitmentGoal | None:
    if (committed_kw := request.committed_kw) is None:
        return None
    periods = np.searchsorted(committed_kw.edges_s, (edges_s[:-1] + edges_s[1:]) / 2)
    target_kw = np.concatenate([[np.nan], committed_kw.values, [np.nan]])[periods]
    counts = request.committed[:, : len(periods)].astype(float)
    return CommitmentGoal(counts, target_kw, np.where(np.isnan(target_kw), -1, periods))


def _preferences(demands: Sequence[Demand], now_s: float) -> Preferences:
    pace_kw, keep_kw = np.zeros((2, len(demands)))
    for row, demand in enumerate(demands):
        stay = demand.stay
        if stay.arrival_s <= now_s and not stay.storage:
            pace_kw[row] = min(
                stay.energy_kwh * 3600 / (stay.departure_s - now_s), stay.max_kw or 0
            )
            keep_kw[row] = demand.min_kw * demand.running
    return Preferences(pace_kw, keep_kw)


def _expected(arrivals: Arrivals, edges_s: Array) -> Batteries | None:
    """The expected arrivals as a few batteries, which may go short where limits demand it."""
    if not len(arrivals):
        return None
    present = presence(arrivals.arrival_s, arrivals.departure_s, edges_s)
    share = present @ np.diff(edges_s) / (arrivals.departure_s - arrivals.arrival_s)
    most_kwh, max_kw = arrivals.energy_kwh * share, present * arrivals.max_kw[:, None]
    return Batteries.charging(max_kw, 0 * most_kwh, most_kwh, np.diff(edges_s) / 3600)
