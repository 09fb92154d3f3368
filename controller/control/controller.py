"""The loop: messages and the time in, plan requests and setpoints out."""

import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from controller.control.reports import plan_summary, site_view
from controller.control.view import SiteView
from controller.flex import Array
from controller.forecast.days import Past
from controller.market.commitments import Market
from controller.market.offers import Proposal
from controller.market.regulation import Regulation
from controller.planning.demands import demand_of
from controller.planning.plan import Plan, PlanRequest
from controller.setpoints.allocator import Allocator, Situation
from controller.site.circuits import Wiring
from controller.site.messages import (
    BridgeStatus,
    ClearSetpoint,
    ClearStatus,
    Commitment,
    Event,
    EvseStatus,
    GridReading,
    Inbound,
    Limit,
    Outbound,
    Prices,
    Reading,
    RegulationSignal,
    Setpoint,
    SetpointResult,
    Signal,
    as_time,
)
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.site.tariff import Tariff
from controller.state.chargers import Chargers
from controller.state.fleet import Fleet
from controller.state.grid import Grid
from controller.state.journal import Changes, Journal, State
from controller.state.orders import OrderBook
from controller.state.sessions import CONFIRM_S, Grant
from controller.state.vehicles import DONE_KWH, Vehicle

_SHORTEST_PERIOD_S = 30.0
_CLOCK_STEP_S = 5.0
_OVERSHOOT_KWH = 0.02
"""A vehicle may get this much too much, if that saves a step of its own to stop it."""


class Controller:
    """One site. Call `step` when `wants_step` or at `next_step_s`; replan when `wants_plan`.

    A replan is `request`, `Planner.plan` and `adopt`, and is also due every window. Only the
    middle part is slow, and it may run on another thread.
    """

    def __init__(
        self,
        settings: Settings,
        state: State | None = None,
        roster: Sequence[RosterLine] = (),
        tariff: Tariff | None = None,
    ) -> None:
        self._settings, self._control = settings, settings.control
        self._journal = Journal(state or State())
        self._wiring = Wiring(settings)
        self._chargers = Chargers(settings, self._wiring, self._journal)
        self._grid = Grid(settings, self._journal)
        self._fleet = Fleet(
            settings, self._wiring, self._chargers, self._grid, self._journal, roster
        )
        self._orders = OrderBook(settings, self._journal, tariff)
        self._market = Market(settings, self._journal)
        self._regulation = Regulation(settings)
        self._allocator = Allocator(settings.control, self._wiring, self._chargers)
        self._plan: Plan | None = None
        self._plan_is_new = False
        self._replan_s = math.inf
        self._now_s = max(
            (each.counted_s for each in self._journal.state.sessions.values()), default=0.0
        )
        self.wants_plan = True
        self.wants_step = True
        self.next_step_s = math.inf

    def handle(self, message: Inbound | ClearStatus, now_s: float) -> None:
        """Take one message, or raise Refused."""
        self._advance(now_s)
        replan, step = False, True
        match message:
            case Event():
                replan = self._fleet.on_event(message, now_s)
            case Reading():
                replan, step = self._fleet.on_reading(message, now_s)
            case SetpointResult():
                self._fleet.on_result(message, now_s)
            case EvseStatus():
                self._chargers.hear(message)
                replan = self._fleet.on_status(message, now_s)
            case BridgeStatus() | ClearStatus():
                self._chargers.hear(message)
            case GridReading():
                replan = self._on_grid_reading(message, now_s)
            case Limit():
                self._orders.add_limit(message, now_s)
                replan = True
            case Prices():
                self._orders.add_prices(message, now_s)
                replan = True
            case Signal():
                replan = isinstance(message.power_kw, tuple) or self._orders.live_kw(now_s) is None
                self._orders.add_signal(message, now_s)
            case RegulationSignal():
                replan = not self._regulation.active(now_s)
                self._regulation.hear(message, now_s)
            case Commitment():
                replan = self._market.on_commitment(message, now_s)
        if replan and isinstance(message, Event | EvseStatus | Limit):
            self._market.outdate_offers(now_s)
        self.wants_plan |= replan
        self.wants_step |= step

    def request(self, now_s: float) -> PlanRequest:
        """A snapshot of all that the next plan rests on."""
        self._advance(now_s)
        self._fleet.tidy(now_s)
        self._grid.save()
        self.wants_plan = False
        self._replan_s = min(self._orders.next_change_s(now_s), self._market.next_change_s(now_s))
        edges_s = self._edges_s(now_s)
        window_s = self._control.window_s
        if edges_s[1] < (now_s // window_s + 1) * window_s:
            # Steps follow only the first period, which a long window outlasts.
            self._replan_s = min(self._replan_s, edges_s[1])
        vehicles = self._fleet.vehicles.values()
        demands = {
            vehicle.key: demand
            for vehicle in vehicles
            if (demand := demand_of(vehicle, now_s, edges_s[-1], self._settings))
        }
        other_kw, other_a = self._grid.assumed(now_s)
        room = self._wiring.limits - self._wiring.other_load(other_kw, other_a)
        if (standing := self._chargers.standing_load()).any():
            planned = (vehicle for vehicle in vehicles if vehicle.key in demands)
            room -= np.maximum(standing - sum(map(self._reserved_load, planned)), 0)
        billing = self._journal.state.billing
        is_priced = self._control.objective == "cost"
        return PlanRequest(
            now_s=now_s,
            edges_s=edges_s,
            demands=list(demands.values()),
            past=Past(tuple(self._journal.state.history), self._grid.history),
            room=room,
            other_kw=self._grid.other_kw(now_s),
            assumed_other_kw=other_kw,
            limit_kw=self._orders.limit_kw(edges_s),
            price_per_kwh=self._orders.price_per_kwh(edges_s) if is_priced else 0 * edges_s[1:],
            target_kw=self._orders.target_kw(edges_s),
            demand_charge_per_kw=self._orders.demand_charge_per_kw(now_s),
            peak_kw=billing.peak_kw,
            interval_kwh=billing.fleet_kwh + billing.other_kwh,
            following=self._orders.live_kw(now_s) is not None,
            regulating=self._regulation.active(now_s),
            commitment=self._journal.state.orders.commitment,
            committed_kw=self._market.committed_kw(now_s),
        )

    def adopt(self, plan: Plan, now_s: float) -> None:
        """Follow this plan from now on, unless a newer one is in force."""
        self._advance(now_s)
        if self._plan is None or plan.request.now_s >= self._plan.request.now_s:
            self._plan, self._plan_is_new, self.wants_step = plan, True, True
            self._market.on_plan(plan)
            self._regulation.on_plan(plan)

    def adopt_offer(self, proposal: Proposal) -> None:
        """Publish what `make_offer` made of a plan, and take bids on it."""
        self._market.on_offer(proposal)
        self.wants_step = True

    def abandon_plan(self) -> None:
        """Hand over to the safe allocation until the next plan is adopted."""
        self._plan, self.wants_step = None, True

    def step(self, now_s: float) -> list[Outbound]:
        """The messages that have changed, with lower setpoints before higher ones."""
        self._advance(now_s)
        self.wants_step = False
        self.wants_plan |= now_s >= self._replan_s
        if self._plan and now_s >= self._plan_expiry_s(self._plan):
            self._plan, self.wants_plan = None, True
        if self._plan and self._plan.request.regulating and not self._regulation.active(now_s):
            self.wants_plan = True
        messages: list[Outbound] = [ClearSetpoint(evse_id=each) for each in self._fleet.vacated]
        self._fleet.vacated.clear()
        times_s = [self._replan_s, self._grid.stale_s, self._orders.live_until_s(now_s)]
        times_s.append(self._regulation.until_s)
        if vehicles := self._fleet.present():
            setpoints, next_s = self._setpoints(vehicles, now_s)
            messages += setpoints
            times_s += [next_s, self._orders.next_change_s(now_s)]
        if self._plan:
            times_s.append(self._plan_expiry_s(self._plan))
            if self._plan_is_new:
                messages.append(plan_summary(self._plan, self._control.period_minutes))
        self._plan_is_new = False
        messages += [*self._market.take_news(), *self._regulation.take_news()]
        self.next_step_s = min((each for each in times_s if each > now_s), default=math.inf)
        return messages

    def republish(self) -> list[Outbound]:
        """Every retained message as it stands, for a broker that may have lost them."""
        granted = [each for each in self._fleet.present() if each.session.grant.seq]
        messages: list[Outbound] = [
            _setpoint(each, as_time(each.session.grant.valid_until_s)) for each in granted
        ]
        if self._plan:
            messages.append(plan_summary(self._plan, self._control.period_minutes))
        return [*messages, *self._market.retained(), *self._regulation.retained()]

    def added_load(self, setpoint: Setpoint, from_kw: float) -> Array:
        """What a change to this setpoint adds to each bound's load and, last, to the total.

        An increase within what is set aside for the charger anyway adds nothing.
        """
        session = self._fleet.book.on_evse[setpoint.evse_id]
        vehicle, to_kw = self._fleet.vehicles[session.key], setpoint.power_kw
        if to_kw > from_kw:
            aside_kw = self._chargers.reserved_kw(session.evse_id, vehicle.outlet)
            if session.holds or self._chargers.trouble(session, self._now_s):
                aside_kw = to_kw
            from_kw = min(max(from_kw, aside_kw), to_kw)
        return np.append(vehicle.outlet.load_per_kw * (to_kw - from_kw), to_kw - from_kw)

    def take_changes(self) -> Changes:
        return self._journal.take_changes()

    def view(self, now_s: float) -> SiteView:
        return site_view(
            self._settings, self._wiring, self._journal.state, self._fleet, self._chargers,
            self._grid, self._orders, self._market, self._regulation, self._plan, now_s,
        )  # fmt: skip

    def shift_clock(self, step_s: float) -> None:
        """The clock was set by this much. A step forwards looks like downtime unless told of."""
        for session in self._journal.state.sessions.values():
            session.shift(step_s)
        self._now_s += step_s
        self._grid.restart_clock()
        self._orders.drop_live()
        self._market.restart_clock()
        self._regulation = Regulation(self._settings)
        self._plan, self.wants_plan, self.wants_step = None, True, True

    def _advance(self, now_s: float) -> None:
        if now_s < self._now_s - _CLOCK_STEP_S:
            self.shift_clock(now_s - self._now_s)
        self._now_s = now_s
        self._grid.count(self._fleet.draw_kw, now_s)
        self._regulation.count(self._fleet.draw_kw, now_s)

    def _on_grid_reading(self, reading: GridReading, now_s: float) -> bool:
        limit_kw = min(self._settings.site.limit_kw or math.inf, self._orders.limit_now_kw(now_s))
        draws = self._fleet.draws(now_s)
        if reading.power_kw > limit_kw:
            # Over the limit, no doubt about the vehicles may keep the estimate low.
            draws.most[0] = np.clip(self._fleet.draw_kw, draws.least[0], draws.most[0])
        self._grid.read(reading, draws, now_s)
        planned_kw = self._plan.request.other_kw if self._plan else None
        other_kw, _ = self._grid.assumed(now_s)
        return planned_kw is None or abs(other_kw - planned_kw) > max(
            0.05 * abs(reading.power_kw), 2
        )

    def _edges_s(self, now_s: float) -> Array:
        """The periods of the clock's grid, with a first one that ends at the next replan."""
        period_s, window_s = self._control.period_minutes * 60, self._control.window_s
        count = math.ceil(self._control.horizon_h * 3600 / period_s)
        edges_s = (now_s // period_s + np.arange(1, count + 1)) * period_s
        edges_s = edges_s[edges_s >= now_s + _SHORTEST_PERIOD_S]
        next_s = min((now_s // window_s + 1) * window_s, self._replan_s)
        next_s = max(next_s, now_s + 2 * _SHORTEST_PERIOD_S)
        cut = [next_s] if not len(edges_s) or next_s <= edges_s[0] - _SHORTEST_PERIOD_S else []
        return np.concatenate([[now_s], cut, edges_s])

    def _plan_expiry_s(self, plan: Plan) -> float:
        late_s = self._control.window_s + self._control.solve_limit_s * self._settings.clock.speed
        return float(plan.request.edges_s[1] + late_s)

    def _reserved_load(self, vehicle: Vehicle) -> Array:
        reserved_kw = self._chargers.reserved_kw(vehicle.session.evse_id, vehicle.outlet)
        return vehicle.outlet.load_per_kw * max(reserved_kw, 0) * (not vehicle.session.booked)

    def _setpoints(self, vehicles: list[Vehicle], now_s: float) -> tuple[list[Setpoint], float]:
        other_kw, other_a = self._grid.assumed(now_s)
        live_kw = self._orders.live_kw(now_s)
        situation = Situation(
            now_s,
            self._plan,
            self._regulation.target_kw(now_s) if live_kw is None else live_kw,
            live_kw is None,
            self._wiring.other_load(other_kw, other_a),
            self._grid.other_kw(now_s) or 0.0,
            self._orders.limit_now_kw(now_s) - other_kw,
        )
        decision = self._allocator.decide(vehicles, situation)
        valid_s, state = self._control.setpoint_valid_s, self._journal.state
        lower: list[Setpoint] = []
        higher: list[Setpoint] = []
        next_s = decision.next_change_s
        until_s = first_until_s = now_s + valid_s
        until, stale_s = as_time(until_s), now_s + valid_s / 2
        for vehicle, power_kw, cause in zip(
            vehicles, decision.power_kw.tolist(), decision.limited_by, strict=True
        ):
            session = vehicle.session
            old = session.grant
            lasts = stale_s < old.valid_until_s <= until_s + _CLOCK_STEP_S
            if power_kw == old.power_kw and cause == old.limited_by and lasts:
                first_until_s = min(first_until_s, old.valid_until_s)
                continue
            self._journal.changes.seq = state.seq = state.seq + 1
            hold_until_s = self._chargers.hold_until_s(vehicle, now_s)
            session.give(Grant(state.seq, power_kw, until_s, cause), hold_until_s, now_s)
            if power_kw < old.power_kw and now_s < hold_until_s < next_s:
                next_s = hold_until_s
            if session.unconfirmed_s is None and self._chargers.confirms(session.evse_id):
                session.unconfirmed_s = now_s
                next_s = min(next_s, now_s + CONFIRM_S)
            self._journal.changes.sessions[vehicle.key] = session
            (lower if power_kw <= old.power_kw else higher).append(_setpoint(vehicle, until))
        draw_kw = np.array([vehicle.session.draw_kw for vehicle in vehicles], float)
        self._fleet.draw_kw = float(draw_kw.sum())
        filling = (draw_kw > 0) & (decision.room_kwh >= DONE_KWH)
        full_h = (decision.room_kwh[filling] + _OVERSHOOT_KWH) / draw_kw[filling]
        # Waiting a little past halfway lets most renewals ride along with other steps.
        renew_s = first_until_s - valid_s / 3
        return lower + higher, min(next_s, renew_s, now_s + 3600 * full_h.min(initial=np.inf))


def _setpoint(vehicle: Vehicle, valid_until: datetime) -> Setpoint:
    session, grant = vehicle.session, vehicle.session.grant
    return Setpoint(
        evse_id=session.evse_id,
        session_id=session.session_id,
        seq=grant.seq,
        power_kw=grant.power_kw,
        current_a=vehicle.current_a,
        valid_until=valid_until,
        limited_by=grant.limited_by,
    )
