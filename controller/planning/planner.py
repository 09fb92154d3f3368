"""One replan: forecast, fit the model, solve over it, and map the answer to the vehicles."""

from dataclasses import replace

import numpy as np

from controller import flex
from controller.flex import Array, Batteries, Model, SolveError
from controller.flex.paper import PAPER_BATTERIES
from controller.forecast.days import Forecast
from controller.planning.bill import Costs, Level, billed_together
from controller.planning.circuits import circuits_of
from controller.planning.demands import expected_beside
from controller.planning.dispatch import Dispatch, Task
from controller.planning.fleet import Fleet
from controller.planning.peaks import PeakForecast
from controller.planning.plan import Plan, PlanRequest, Stopwatch
from controller.planning.preferences import steadied
from controller.site.circuits import Wiring
from controller.site.settings import Settings

_SAME_KW = 0.004
"""Less than half of a setpoint's finest step."""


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
        other_kw = self._forecast.other_kw(request.edges_s, request.other_kw)
        if not request.demands:
            return Plan.empty(request, other_kw)

        task = self._task(request, other_kw)
        best = chosen = Dispatch(task)
        batteries = task.fleet.served(best.vehicle_kw)
        fit_started_s = self._stopwatch()
        model = self._fit(batteries, best.vehicle_kw, paper)
        fit_s = self._stopwatch() - fit_started_s
        # The fast fit holds the best profile. The paper's may not, so theirs is still to be found.
        if model.share.ndim > 2:
            chosen = Dispatch(task, model)
            if chosen.overload > best.overload + _SAME_KW:
                raise SolveError("the paper's model holds no profile within the circuits' limits")

        now_kw = self._now_kw(task, model, chosen)
        now_kw[1] = steadied(now_kw[1], request.last_kw, batteries)
        rest = len(other_kw) - len(batteries.period_h)
        return Plan(
            request=request,
            fleet=batteries,
            model=model,
            vehicle_kw=np.pad(chosen.vehicle_kw, ((0, 0), (0, rest))),
            now_kw=now_kw,
            short_kwh=task.fleet.short_kwh(chosen.vehicle_kw),
            other_kw=other_kw,
            peak_kw=chosen.peak_kw,
            circuits=task.circuits.among(len(batteries)),
            gap_bound_percent=best.gap_percent(chosen.cost),
            fit=self._control.fit if paper else "fast",
            fit_s=fit_s,
            solve_s=self._stopwatch() - started_s - fit_s,
        )

    def _task(self, request: PlanRequest, other_kw: Array) -> Task:
        now_s, rates = request.now_s, request.rates
        last_s = max(demand.stay.departure_s for demand in request.demands)
        until_s = min(last_s, now_s + 3600 * self._control.horizon_h)
        arrivals = expected_beside(request.demands, self._forecast, now_s, until_s)
        # Nothing is left to choose after the billing interval of the last departure.
        group = billed_together(request.edges_s, rates.interval_s)
        last = np.searchsorted(request.edges_s[1:-1], arrivals.departure_s.max(initial=last_s))
        periods = np.count_nonzero(group <= group[last])
        hours = np.diff(request.edges_s)
        later_kw = (np.bincount(group, hours * other_kw) / np.bincount(group, hours))[group]
        levels = self._levels(request, np.where(group > group[last], later_kw, 0))
        edges_s, other_kw = request.edges_s[: periods + 1], other_kw[:periods]

        objective, prices = self._objective(request), request.price_per_kwh[:periods]
        eager = objective != "follow"
        interval_kwh = request.interval_kwh if eager else None
        costs = Costs(other_kw, levels, 0 * other_kw, rates.interval_s, interval_kwh)
        if objective == "cost":
            # Only a lower price makes a plan put energy off, so only then is a reserve of use.
            costs = replace(
                costs,
                reserve_kw=self._forecast.reserve_kw(edges_s) * (prices < prices[0] - 1e-9),
                import_per_kwh=prices,
                export_per_kwh=rates.export_per_kwh(prices),
            )
        fleet = Fleet.of(request, arrivals, edges_s)
        export_kw = self._settings.site.export_limit_kw
        circuits = circuits_of(request, fleet, other_kw, self._wiring, export_kw)
        return Task(request, fleet, circuits, costs, eager)

    def _objective(self, request: PlanRequest) -> str:
        # An even pace keeps the most vehicles able to go both up and down.
        return "follow" if request.regulating else self._control.objective

    def _levels(self, request: PlanRequest, later_kw: Array) -> list[Level]:
        """The charges that the objective counts. Without prices, the plain peak costs 1 a kW."""
        objective = self._objective(request)
        # No charger can run below its minimum, so that much of a peak is unavoidable.
        least_kw = max((demand.min_kw for demand in request.demands), default=0.0)
        if objective == "follow":
            always = np.ones_like(request.charges[0].counts)
            return [Level(replace(request.charges[0], counts=always), 1.0, least_kw, {})]
        charges = [
            charge
            for charge in request.charges
            if (charge.term.per_kw > 0 if objective == "cost" else charge.term.number == 0)
        ]
        expected_kw = self._peaks.levels_kw(self._forecast, charges, request)
        return [
            Level.of(
                charge,
                charge.term.per_kw if objective == "cost" else 1.0,
                max(level_kw, least_kw * charge.counts.all()),
                later_kw,
            )
            for charge, level_kw in zip(charges, expected_kw, strict=True)
        ]

    def _fit(self, fleet: Batteries, schedule_kw: Array, paper: bool) -> Model:
        batteries = self._control.batteries
        if paper:
            return flex.fit_paper(
                fleet,
                PAPER_BATTERIES if batteries == "auto" else batteries,
                joint=self._control.fit == "joint",
                time_limit_s=self._control.paper_fit_limit_s,
            )
        if batteries == "auto":
            return Model.exact(fleet)
        return flex.fit_around(fleet, schedule_kw, batteries)

    def _now_kw(self, task: Task, model: Model, dispatch: Dispatch) -> Array:
        """Each vehicle's power now at the model's least, at the plan, and at its most."""
        request, batteries = task.request, model.batteries
        ends_kw = batteries.min_kw, batteries.max_kw
        if model.share.ndim > 2:
            # The paper's map is not causal, so it takes whole profiles.
            ends_kw = batteries.follow(ends_kw[0]), batteries.follow(ends_kw[1])
        low_kw, high_kw = (model.disaggregate(kw)[:, 0] for kw in ends_kw)
        sold = request.following or request.regulating or self._settings.offers.enabled
        if sold and len(task.circuits.room):
            low_kw = np.maximum(low_kw, dispatch.least_now_kw())
        # A vehicle that leaves within the first period takes that period's energy before it goes.
        there = task.fleet.present[: task.fleet.known, 0]
        now_kw: Array = np.stack([low_kw, dispatch.vehicle_kw[:, 0], high_kw]) / there.clip(1e-3)
        # The solver stops just short of every bound.
        for same_kw in (request.last_kw, 0):
            now_kw = np.where(np.abs(now_kw - same_kw) < _SAME_KW, same_kw, now_kw)
        return now_kw
