"""From a plan to an offer: the part of each vehicle that can be sold, fitted with K batteries."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from controller import flex
from controller.flex import Array, Batteries, Model
from controller.flex.batteries import Mask
from controller.market.bids import offer_of, padded
from controller.planning.periods import horizon_end_s
from controller.planning.plan import Circuits, Plan
from controller.site.messages import Offer, as_time
from controller.site.settings import Settings

_PASSES = 3
_NEARLY_KWH = 0.1
_MOST_WEIGHED = 250
"""The wider fit takes too long for more sets than this, so they are packed."""
_GAP_PERCENT = 2.0
"""An offer holds a profile whose peak is this near the least, and is as wide as it can be."""


def offer_start_s(now_s: float, settings: Settings) -> float:
    period_s = settings.market_period_s
    return ((now_s + settings.offers.lead_s) // period_s + 1) * period_s


@dataclass(frozen=True)
class Proposal:
    """An offer, and what stays on the site of how it was made."""

    offer: Offer
    planned_s: float
    until_s: Mapping[str, float]
    """The sessions in the offer, and until when each is part of it."""


def make_offer(plan: Plan, settings: Settings) -> Proposal:
    """What the fleet can do from the offer's start, if it follows the plan until then."""
    fleet, request, period_s = plan.fleet, plan.request, settings.market_period_s
    start_s = offer_start_s(request.now_s, settings)
    # It outlasts its window by the lead time, so that the next one overlaps it.
    renewed_s = request.now_s + settings.control.window_s + settings.offers.lead_s
    heading = Offer(
        start=as_time(start_s),
        period_minutes=period_s / 60,
        valid_until=as_time(min(start_s, renewed_s)),
        batteries=(),
    )
    edges_s = request.edges_s[: len(fleet.period_h) + 1]
    first = int(np.searchsorted(edges_s, start_s - 1e-3))
    if not len(fleet) or first >= len(fleet.period_h):
        return Proposal(heading, request.now_s, {})

    # The solver's profiles may lie a hair outside their sets, which would leave some empty.
    planned_kw = fleet.follow(plan.vehicle_kw[:, : len(fleet.period_h)])
    done_kwh = (planned_kw[:, :first] @ fleet.period_h[:first])[:, None]
    sets = _after(fleet, first, done_kwh)
    if plan.circuits:
        sets = _within(sets, planned_kw[:, first:], plan.circuits, first)
    table = [(d.stay.departure_s, d.sure_s, d.sure_kwh, d.likely_kwh) for d in request.demands]
    departure_s, sure_s, sure_kwh, likely_kwh = np.array(table).T[:, :, None]
    ready_s = np.minimum(sure_s, departure_s - settings.offers.margin_s)
    sets = _ready_early(sets, edges_s[first + 1 :] > ready_s, likely_kwh - done_kwh)
    sets, inside = _sure_part(sets, edges_s[first:-1] < sure_s, sure_kwh - done_kwh)

    used = ((sets.max_kw > 1e-6) | (sets.min_kw < -1e-6)).any(axis=0)
    last_s = edges_s[first + 1 :][used].max(initial=start_s)
    # Beyond the horizon the plan's periods are too long, and one that it cuts cannot be promised.
    end_s = horizon_end_s(settings.control, request.now_s)
    periods = min(math.ceil((last_s - start_s) / period_s), (end_s - start_s) // period_s)
    if periods <= 0:
        return Proposal(heading, request.now_s, {})
    parts = round(period_s / 60 / settings.control.period_minutes)
    model = fit_to_sell(_coarser(sets, parts, int(periods)), settings.offers.batteries)
    until_s = np.where(inside[:, -1], np.inf, edges_s[first + inside.sum(axis=1)])
    members = {
        demand.key: time_s
        for demand, time_s in zip(request.demands, until_s.tolist(), strict=True)
        if time_s > start_s
    }
    return Proposal(offer_of(model.batteries, heading), request.now_s, members)


def fit_to_sell(sets: Batteries, batteries: int) -> Model:
    if len(sets) <= _MOST_WEIGHED:
        return flex.fit(sets, batteries, gap_percent=_GAP_PERCENT)
    return flex.fit_around(sets, sets.even(), batteries)


def _after(fleet: Batteries, first: int, done_kwh: Array) -> Batteries:
    """What is left of each set from period `first` on, when it has had `done_kwh` by then."""
    min_kw, max_kw, min_kwh, max_kwh = (bound[:, first:] for bound in fleet.bounds)
    hours = fleet.period_h[first:]
    return Batteries(min_kw, max_kw, min_kwh - done_kwh, max_kwh - done_kwh, hours).tight()


def _within(sets: Batteries, planned_kw: Array, circuits: Circuits, first: int) -> Batteries:
    """Share each circuit's spare room out, so that no mix of the sets' profiles overloads it."""
    loads, surge = circuits.load_per_kw, circuits.surge[:, first:]
    max_kw = grown(planned_kw * surge, sets.max_kw * surge, loads, circuits.room[:, first:]) / surge
    min_kw = (
        grown(-planned_kw * surge, -sets.min_kw * surge, loads, circuits.export[:, first:]) / -surge
    )
    return replace(sets, min_kw=min_kw, max_kw=max_kw).tight()


def grown(power_kw: Array, goal_kw: Array, load_per_kw: Array, room: Array) -> Array:
    """Powers [N, T] raised towards their goals, by equal shares of the way, as far as fits."""
    goal_kw = np.maximum(goal_kw, power_kw)
    for _ in range(_PASSES):
        spare = np.maximum(room - load_per_kw @ power_kw, 0)
        blocked = load_per_kw.T @ (spare < 1e-9) > 0
        way_kw = np.where(blocked, 0, goal_kw - power_kw)
        fits = spare / np.maximum(load_per_kw @ way_kw, 1e-12)
        share = np.ones_like(power_kw)
        for loads, fit in zip(load_per_kw > 0, fits, strict=True):
            share[loads] = np.minimum(share[loads], fit)
        power_kw = power_kw + share * way_kw
    return power_kw


def _ready_early(sets: Batteries, may_be_gone: Mask, likely_kwh: Array) -> Batteries:
    """Have each likely need met before its vehicle may be gone. What cannot be has no freedom."""
    due = np.column_stack([may_be_gone[:, 1:], np.zeros(len(sets), bool)])
    soonest_kwh = np.minimum(np.maximum(sets.min_kwh[:, -1:], likely_kwh), sets.max_kwh)
    min_kwh = np.where(due, np.maximum(sets.min_kwh, soonest_kwh), sets.min_kwh)
    sets = replace(sets, min_kwh=min_kwh).tight()
    least_kw = np.diff(sets.min_kwh, prepend=0) / sets.period_h
    min_kw, max_kw = (np.where(may_be_gone, least_kw, kw) for kw in (sets.min_kw, sets.max_kw))
    return replace(sets, min_kw=min_kw, max_kw=max_kw).tight()


def _sure_part(sets: Batteries, sure_to_stay: Mask, sure_kwh: Array) -> tuple[Batteries, Mask]:
    """Each set for as long as it can do without a doubtful stay or energy, and those periods."""
    idle = (sets.max_kw < 1e-6) & (sets.min_kw > -1e-6)
    sure = idle | (sure_to_stay & (sets.min_kwh <= sure_kwh + _NEARLY_KWH))
    inside = np.logical_and.accumulate(sure, axis=1)
    max_kwh = np.maximum(np.minimum(sets.max_kwh, sure_kwh + _NEARLY_KWH), sets.min_kwh)
    sets = replace(sets, max_kwh=max_kwh).tight()
    # A doubtful vehicle without any freedom would add nothing but risk.
    inside &= inside[:, -1:] | (inside & (sets.max_kw - sets.min_kw > 1e-6)).any(
        axis=1, keepdims=True
    )
    last = np.maximum(np.cumsum(inside, axis=1) - 1, 0)
    min_kwh, max_kwh = (np.take_along_axis(kwh, last, 1) * inside[:, :1] for kwh in sets.bounds[2:])
    cut = Batteries(sets.min_kw * inside, sets.max_kw * inside, min_kwh, max_kwh, sets.period_h)
    return cut.tight(), inside


def _coarser(sets: Batteries, parts: int, periods: int) -> Batteries:
    """The means of tight sets over `periods` periods that each join `parts` of theirs."""
    min_kw, max_kw, min_kwh, max_kwh = (
        bound[:, : parts * periods].reshape(len(sets), periods, parts)
        for bound in padded(sets, parts * periods).bounds
    )
    period_h = np.full(periods, parts * sets.period_h[0])
    return Batteries(
        min_kw.mean(axis=2), max_kw.mean(axis=2), min_kwh[..., -1], max_kwh[..., -1], period_h
    ).tight()
