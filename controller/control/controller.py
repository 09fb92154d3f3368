"""The loop: messages and the time in, plan requests and setpoints out."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime

import numpy as np

from controller.control.reports import plan_summary, site_view
from controller.control.requests import plan_edges_s, plan_request
from controller.control.view import SiteView
from controller.flex import Array
from controller.market.commitments import Market
from controller.market.offers import Proposal
from controller.market.regulation import Regulation
from controller.planning.plan import Plan, PlanRequest
from controller.setpoints.allocator import Allocator, Situation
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
    UtilityOrders,
    as_time,
)
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.site.tariff import Tariff
from controller.state.journal import Changes, Journal, State
from controller.state.order import Order, Route
from controller.state.sessions import CONFIRM_S, Grant
from controller.state.site import SiteState
from controller.state.takeover import take_over
from controller.state.vehicles import DONE_KWH, Vehicle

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
        self._site = SiteState(settings, self._journal, roster, tariff)
        self._order = Order(self._journal, self._site.fleet.book, settings.meter.stale_s)
        self._market = Market(settings, self._journal)
        self._regulation = Regulation(settings)
        self._allocator = Allocator(self._site)
        self._plan: Plan | None = None
        self._plan_is_new = False
        self._replan_s = math.inf
        self._now_s = max(
            (each.counted_s for each in self._journal.state.sessions.values()), default=0.0
        )
        self.wants_plan = True
        self.wants_step = True
        self.next_step_s = math.inf

    def handle(
        self, message: Inbound | ClearStatus | UtilityOrders, now_s: float, route: Route = "live"
    ) -> None:
        """Take one message, or raise Refused."""
        self._advance(now_s)
        if news := self._order.sift(message, route, now_s):
            self._take(news, now_s)
            self._order.note(news, now_s)

    def take_over(
        self, found: Mapping[str, Setpoint], least_seq: int, now_s: float
    ) -> list[Setpoint]:
        """Agree with the setpoints at the broker. Returns those whose session was unknown."""
        self._advance(now_s)
        unknown = take_over(self._journal, self._site.fleet, found, least_seq, now_s)
        self.wants_plan |= bool(unknown)
        self.wants_step = True
        return unknown

    def _take(self, message: Inbound | ClearStatus | UtilityOrders, now_s: float) -> None:
        replan, step = False, True
        match message:
            case Event():
                replan = self._site.fleet.on_event(message, now_s)
            case Reading():
                replan, step = self._site.fleet.on_reading(message, now_s)
            case SetpointResult():
                self._site.fleet.on_result(message, now_s)
            case EvseStatus():
                self._site.chargers.hear(message)
                replan = self._site.fleet.on_status(message, now_s)
            case BridgeStatus() | ClearStatus():
                self._site.chargers.hear(message)
            case GridReading():
                replan = self._on_grid_reading(message, now_s)
            case Limit():
                self._site.orders.add_limit(message, now_s)
                replan = True
            case UtilityOrders():
                self._site.orders.set_utility(message)
                replan = True
            case Prices():
                self._site.orders.add_prices(message, now_s)
                replan = True
            case Signal():
                replan = (
                    isinstance(message.power_kw, tuple) or self._site.orders.live_kw(now_s) is None
                )
                self._site.orders.add_signal(message, now_s)
            case RegulationSignal():
                replan = not self._regulation.active(now_s)
                self._regulation.hear(message, now_s)
            case Commitment():
                replan = self._market.on_commitment(message, now_s)
        if replan and isinstance(message, Event | EvseStatus | Limit | UtilityOrders):
            self._market.outdate_offers(now_s)
        self.wants_plan |= replan
        self.wants_step |= step

    def request(self, now_s: float) -> PlanRequest:
        """A snapshot of all that the next plan rests on."""
        self._advance(now_s)
        self._site.fleet.tidy(now_s)
        self._site.billing.save()
        self.wants_plan = False
        self._replan_s = min(
            self._site.orders.next_change_s(now_s), self._market.next_change_s(now_s)
        )
        edges_s = plan_edges_s(self._control, now_s, self._replan_s)
        window_s = self._control.window_s
        if edges_s[1] < (now_s // window_s + 1) * window_s:
            # Steps follow only the first period, which a long window outlasts.
            self._replan_s = min(self._replan_s, edges_s[1])
        return plan_request(self._site, self._market, self._regulation, edges_s)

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
        messages: list[Outbound] = [
            ClearSetpoint(evse_id=each) for each in self._site.fleet.vacated
        ]
        self._site.fleet.vacated.clear()
        times_s = [self._replan_s, self._site.grid.stale_s, self._site.orders.live_until_s(now_s)]
        times_s.append(self._regulation.until_s)
        if vehicles := self._site.fleet.present():
            setpoints, next_s = self._setpoints(vehicles, now_s)
            messages += setpoints
            times_s += [next_s, self._site.orders.next_change_s(now_s)]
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
        granted = [each for each in self._site.fleet.present() if each.session.grant.seq]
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
        session = self._site.fleet.book.on_evse[setpoint.evse_id]
        vehicle, to_kw = self._site.fleet.vehicles[session.key], setpoint.power_kw
        if to_kw > from_kw:
            aside_kw = self._site.chargers.reserved_kw(session.evse_id, vehicle.outlet)
            if session.holds or self._site.chargers.trouble(session, self._now_s):
                aside_kw = to_kw
            from_kw = min(max(from_kw, aside_kw), to_kw)
        return np.append(vehicle.outlet.load_per_kw * (to_kw - from_kw), to_kw - from_kw)

    def take_changes(self) -> Changes:
        return self._journal.take_changes()

    def view(self, now_s: float) -> SiteView:
        return site_view(self._site, self._market, self._regulation, self._plan, now_s)

    def shift_clock(self, step_s: float) -> None:
        """The clock was set by this much. A step forwards looks like downtime unless told of."""
        for session in self._journal.state.sessions.values():
            session.shift(step_s)
        self._now_s += step_s
        self._site.grid.restart_clock()
        self._site.orders.drop_live()
        self._market.restart_clock()
        self._regulation = Regulation(self._settings)
        self._plan, self.wants_plan, self.wants_step = None, True, True

    def _advance(self, now_s: float) -> None:
        if now_s < self._now_s - _CLOCK_STEP_S:
            self.shift_clock(now_s - self._now_s)
        self._now_s = now_s
        self._site.grid.count(self._site.fleet.draw_kw, now_s)
        self._regulation.count(self._site.fleet.draw_kw, now_s)

    def _on_grid_reading(self, reading: GridReading, now_s: float) -> bool:
        limit_kw = min(
            self._settings.site.limit_kw or math.inf, self._site.orders.limit_now_kw(now_s)
        )
        draws = self._site.fleet.draws(now_s)
        if reading.power_kw > limit_kw:
            # Over the limit, no doubt about the vehicles may keep the estimate low.
            draws.most[0] = np.clip(self._site.fleet.draw_kw, draws.least[0], draws.most[0])
        self._site.grid.read(reading, draws, now_s)
        planned_kw = self._plan.request.other_kw if self._plan else None
        other_kw, _ = self._site.grid.assumed(now_s)
        return planned_kw is None or abs(other_kw - planned_kw) > max(
            0.05 * abs(reading.power_kw), 2
        )

    def _plan_expiry_s(self, plan: Plan) -> float:
        late_s = self._control.window_s + self._control.solve_limit_s * self._settings.clock.speed
        return float(plan.request.edges_s[1] + late_s)

    def _setpoints(self, vehicles: list[Vehicle], now_s: float) -> tuple[list[Setpoint], float]:
        other_kw, other_a = self._site.grid.assumed(now_s)
        live_kw = self._site.orders.live_kw(now_s)
        situation = Situation(
            now_s,
            self._plan,
            self._regulation.target_kw(now_s) if live_kw is None else live_kw,
            live_kw is None,
            self._site.wiring.other_load(other_kw, other_a),
            self._site.grid.other_kw(now_s) or 0.0,
            self._site.orders.limit_now_kw(now_s) - other_kw,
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
            hold_until_s = self._site.chargers.hold_until_s(vehicle, now_s)
            session.give(Grant(state.seq, power_kw, until_s, cause), hold_until_s, now_s)
            if power_kw < old.power_kw and now_s < hold_until_s < next_s:
                next_s = hold_until_s
            if session.unconfirmed_s is None and self._site.chargers.confirms(session.evse_id):
                session.unconfirmed_s = now_s
                next_s = min(next_s, now_s + CONFIRM_S)
            self._journal.changes.sessions[vehicle.key] = session
            (lower if power_kw <= old.power_kw else higher).append(_setpoint(vehicle, until))
        draw_kw = np.array([vehicle.session.draw_kw for vehicle in vehicles], float)
        self._site.fleet.draw_kw = float(draw_kw.sum())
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
