"""The utility's events: take each one on, unless it would leave a vehicle short."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import structlog

from controller.control import SiteView
from controller.flex import Array, SolveError
from controller.links.events import Use, UtilityEvent, read_event
from controller.links.vtn import OK, TURN_S, Answer, Vtn
from controller.links.worker import Host, Link, LinkError
from controller.planning.plan import Plan
from controller.planning.planner import Planner
from controller.site.messages import UtilityOrders
from controller.site.settings import Settings
from controller.site.spans import Span
from controller.state.orders import lowest_limit_kw

log = structlog.get_logger()

_SHORT_KWH = 0.1
_PLAN_WAIT_S = 10.0
_NOT_SUPPORTED = 460


class UtilityLink(Link):
    subject, title = "openadr", "The link to the utility"

    def __init__(self, settings: Callable[[], Settings]) -> None:
        self._settings = settings
        self._vtn = Vtn(settings().openadr, settings().site.id)
        self.period_s = TURN_S
        self._events: list[UtilityEvent] = []
        self._declined: dict[tuple[str, int], str] = {}
        """Why each version of an event was opted out of. That is never taken back."""
        self._judged: set[tuple[str, int]] = set()
        self._answered: set[Answer] = set()
        self._short_kwh: dict[str, float] = {}
        """What each vehicle was short by when the limits were last weighed."""
        self._sent: UtilityOrders | None = None

    def turn(self, host: Host) -> None:
        try:
            messages = self._vtn.events()
        except LinkError:
            # Known events still must not strand anyone. Before any is known, the store's stand.
            if self._sent is not None:
                self._act(host)
            raise
        self.period_s = min(self._vtn.poll_s, TURN_S)
        if messages is not None:
            self._take([read_event(each, self._settings()) for each in messages])
        # The site acts first, so that it never promises what it then fails to do.
        live = self._act(host)
        self._answer()
        if reasons := [f"{e.event_id}, since {why}" for e in live if (why := self._objection(e))]:
            raise LinkError("opted_out", f"the site opted out of event {'; and of '.join(reasons)}")

    def _act(self, host: Host) -> list[UtilityEvent]:
        """Hand over what the accepted events ask, and give all events that are not over."""
        view = _planned_view(host) if any(map(self._is_new_limit, self._events)) else host.view()
        live = [event for event in self._events if event.end_s > view.now_s]
        self._judge(live, view)
        orders = _orders([event for event in live if not self._objection(event)])
        if orders != self._sent:
            host.submit(orders)
            self._sent = orders
        return live

    def _take(self, events: list[UtilityEvent]) -> None:
        """The list is always whole, so an event that is not in it is cancelled."""
        self._events, self._answered = events, set()
        keys = set(map(_key, events))
        self._judged &= keys
        self._declined = {key: why for key, why in self._declined.items() if key in keys}

    def _objection(self, event: UtilityEvent) -> str | None:
        return event.fault or self._declined.get(_key(event))

    def _is_new_limit(self, event: UtilityEvent) -> bool:
        return bool(event.asks.get("limit")) and _key(event) not in self._judged

    def _judge(self, live: list[UtilityEvent], view: SiteView) -> None:
        """Weigh new limits, and old ones again when a vehicle falls further short.

        Targets and prices need no weighing, since the planner puts needs before them.
        """
        limiting = [each for each in live if each.asks.get("limit") and not self._objection(each)]
        plan = view.plan
        short_kwh = {key: plan.short_kwh[row] for key, row in plan.rows.items()} if plan else {}
        is_worse = any(
            kwh > self._short_kwh.get(key, 0.0) + _SHORT_KWH for key, kwh in short_kwh.items()
        )
        if plan and limiting and (is_worse or any(map(self._is_new_limit, limiting))):
            self._short_kwh = short_kwh
            limiting.sort(key=self._is_new_limit)  # What was promised goes first.
            try:
                for event, reason in _stranding(limiting, plan, view, self._settings()):
                    self._declined[_key(event)] = reason
            except SolveError as error:
                log.warning("cannot weigh the utility's events, and keeps them", reason=str(error))
        self._judged = set(map(_key, self._events))

    def _answer(self) -> None:
        answers = [
            Answer(*_key(event), not self._objection(event), _NOT_SUPPORTED if event.fault else OK)
            for event in self._events
            if event.wants_answer
        ]
        if owed := [each for each in answers if each not in self._answered]:
            self._vtn.answer(owed)
            self._answered.update(owed)
            for each in owed:
                log.info("answered the utility", event_id=each.event_id, opt_in=each.opt_in)


def _key(event: UtilityEvent) -> tuple[str, int]:
    return event.event_id, event.version


def _planned_view(host: Host) -> SiteView:
    """Just after a start, the first plan is a moment away."""
    deadline_s = time.monotonic() + _PLAN_WAIT_S
    while (view := host.view()).safe_allocation and time.monotonic() < deadline_s:
        time.sleep(0.2)
    return view


def _stranding(
    events: Sequence[UtilityEvent], plan: Plan, view: SiteView, settings: Settings
) -> Iterator[tuple[UtilityEvent, str]]:
    """Plan with and without each event, and give those that add to the shortfall."""
    planner, request = Planner(settings), plan.request

    def short_kwh(kept: Sequence[UtilityEvent]) -> Array:
        limits = [*view.limits, *(limit for event in kept for limit in event.limits)]
        limit_kw = lowest_limit_kw(limits, request.edges_s)
        return planner.plan(replace(request, limit_kw=limit_kw)).short_kwh

    without_kwh = short_kwh([])
    kept: list[UtilityEvent] = []
    for event in events:
        more_kwh = short_kwh([*kept, event]) - without_kwh
        if more_kwh.sum() <= _SHORT_KWH:
            kept.append(event)
            continue
        stay = request.demands[int(more_kwh.argmax())].stay
        others_too = " and others" if (more_kwh > _SHORT_KWH).sum() > 1 else ""
        names = {(each.evse_id, each.session_id): each.vehicle_id for each in view.vehicles}
        name = names.get((stay.evse_id or "", stay.session_id)) or f"the vehicle on {stay.evse_id}"
        yield event, f"it would leave {name}{others_too} {more_kwh.sum():.1f} kWh short"


def _orders(events: list[UtilityEvent]) -> UtilityOrders:
    def spans(use: Use) -> tuple[Span, ...]:
        ranked = sorted(events, key=lambda event: event.rank)
        return tuple(span for event in ranked for span in event.asks.get(use, ()))

    return UtilityOrders(
        limits=tuple(limit for event in events for limit in event.limits),
        target_kw=spans("target"),
        price_per_kwh=spans("price"),
    )
