"""The loop: messages and the time in, plan requests and setpoints out."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from controller.control.reports import plan_summary, site_concerns, site_view
from controller.control.requests import plan_request
from controller.control.view import Concern, SiteView
from controller.flex import Array
from controller.market.commitments import Market
from controller.market.offers import Proposal
from controller.market.regulation import Regulation
from controller.planning.periods import plan_edges_s
from controller.planning.plan import Plan, PlanRequest
from controller.setpoints.allocator import Allocator, Situation
from controller.setpoints.grants import CLOCK_STEP_S, grant, setpoint_of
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
    VehicleReport,
    as_time,
)
from controller.site.records import RosterLine, Stay
from controller.site.settings import Settings
from controller.site.tariff import Tariff
from controller.state.journal import Changes, Journal, Refused, State
from controller.state.order import Order, Route
from controller.state.past_stays import as_stay
from controller.state.site import SiteState
from controller.state.takeover import take_over
from controller.state.vehicles import Vehicle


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
        self._journal = Journal(state or State())
        self._move_to(SiteState(settings, self._journal, roster, tariff))
        self._market = Market(settings, self._journal)
        self._regulation = Regulation(settings)
        self._now_s: float | None = None
        self._plan: Plan | None = None
        self._plan_is_new = False
        self._replan_s = math.inf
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

    def reconfigure(
        self, settings: Settings, roster: Sequence[RosterLine], tariff: Tariff | None, now_s: float
    ) -> None:
        """Go on under other settings. The plan stands until the next, within the new limits."""
        self._advance(now_s)
        if (settings.control, settings.offers) != (self._control, self._settings.offers):
            self._market, self._regulation = Market(settings, self._journal), Regulation(settings)
        self._move_to(self._site.reconfigured(settings, roster, tariff, now_s))
        self._market.outdate_offers(now_s)
        self._site.grid.count(self._site.fleet.draw_kw, now_s)
        self.wants_plan = self.wants_step = True

    def _move_to(self, site: SiteState) -> None:
        self._site, self._settings, self._control = site, site.settings, site.settings.control
        self._order = Order(self._journal, site.fleet.book, site.settings.meter.stale_s)
        self._allocator = Allocator(site)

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
                replan = self._site.chargers.hear(message, now_s)
                replan &= message.evse_id in self._site.fleet.book.on_evse
                replan |= self._site.fleet.on_status(message, now_s)
            case VehicleReport():
                replan = step = self._site.fleet.on_report(message, now_s)
            case BridgeStatus() | ClearStatus():
                replan = self._site.chargers.hear(message, now_s)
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
        if self._site.fleet.book.on_evse:
            self.wants_plan |= self._site.fleet.review(now_s)
            vehicles = self._site.fleet.present()
            setpoints, next_s = self._setpoints(vehicles, now_s)
            messages += setpoints
            times_s += [next_s, self._site.orders.next_change_s(now_s)]
            times_s.append(self._site.fleet.next_review_s(now_s))
        if self._plan:
            times_s.append(self._plan_expiry_s(self._plan))
            if self._plan_is_new:
                messages.append(plan_summary(self._site, self._plan, now_s))
        self._plan_is_new = False
        messages += [*self._market.take_news(), *self._regulation.take_news()]
        self.next_step_s = min((each for each in times_s if each > now_s), default=math.inf)
        return messages

    def republish(self) -> list[Outbound]:
        """Every retained message as it stands, for a broker that may have lost them."""
        granted = [each for each in self._site.fleet.present() if each.session.grant.seq]
        messages: list[Outbound] = [
            setpoint_of(each, self._plan, as_time(each.session.grant.valid_until_s))
            for each in granted
        ]
        if self._plan:
            messages.append(plan_summary(self._site, self._plan, self._now_s or 0.0))
        return [*messages, *self._market.retained(), *self._regulation.retained()]

    def added_load(self, setpoint: Setpoint, from_kw: float) -> Array:
        """What a change to this setpoint adds to each bound's load and, last, to the total.

        An increase within what is set aside for the charger anyway adds nothing.
        """
        session = self._site.fleet.book.on_evse[setpoint.evse_id]
        vehicle, to_kw = self._site.fleet.vehicles[session.key], setpoint.power_kw
        if to_kw > from_kw:
            aside_kw = self._site.chargers.reserved_kw(session.evse_id, vehicle.outlet)
            if session.holds or self._site.chargers.trouble(session, self._now_s or 0.0):
                aside_kw = to_kw
            from_kw = min(max(from_kw, aside_kw), to_kw)
        return np.append(vehicle.outlet.load_per_kw * (to_kw - from_kw), to_kw - from_kw)

    def take_changes(self) -> Changes:
        return self._journal.take_changes()

    def view(self, now_s: float) -> SiteView:
        return site_view(self._site, self._market, self._regulation, self._plan, now_s)

    def concerns(self, now_s: float) -> list[Concern]:
        return site_concerns(self._site, self._plan, now_s)

    def present_stays(self, now_s: float) -> list[Stay]:
        """The open sessions, as the history would hold them if they ended now."""
        present, chargers = self._site.fleet.present(), self._site.chargers
        return [as_stay(each, chargers, self._site.billing, now_s, now_s) for each in present]

    def shift_clock(self, step_s: float) -> None:
        """The clock was set by this much. A step forwards looks like downtime unless told of."""
        for session in self._journal.state.sessions.values():
            session.shift(step_s)
        if self._now_s is not None:
            self._now_s += step_s
            self._site.fleet.book.wake(self._now_s, self._now_s)
        self._site.grid.restart_clock()
        self._site.orders.drop_live()
        self._market.restart_clock()
        self._regulation = Regulation(self._settings)
        self._plan, self.wants_plan, self.wants_step = None, True, True

    def _advance(self, now_s: float) -> None:
        if self._now_s is None:
            known_s = self._journal.state.known_s or now_s
            self._site.fleet.book.wake(known_s, now_s)
            self._now_s = known_s
        if now_s < self._now_s - CLOCK_STEP_S:
            self.shift_clock(now_s - self._now_s)
        self._now_s = now_s
        self._site.grid.count(self._site.fleet.draw_kw, now_s)
        self._regulation.count(self._site.fleet.draw_kw, now_s)

    def _on_grid_reading(self, reading: GridReading, now_s: float) -> bool:
        site = self._site
        limit_kw = min(self._settings.site.limit_kw or math.inf, site.orders.limit_now_kw(now_s))
        try:
            is_news = site.fleet.on_grid_reading(reading, limit_kw, now_s)
        except Refused:
            # It may have cost the meter its trust, and so the fleet some room.
            self.wants_step = True
            raise
        if self._plan is None or is_news:
            return True
        request, (other_kw, _) = self._plan.request, site.grid.assumed(now_s)
        if (request.other_kw is None) != (site.grid.other_kw(now_s) is None):
            return True
        return abs(other_kw - request.assumed_other_kw) > max(0.05 * abs(reading.power_kw), 2)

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
        return grant(self._site, vehicles, decision, self._plan, now_s)
