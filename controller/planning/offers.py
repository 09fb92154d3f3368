"""From a plan to an offer: the part of each vehicle that can be sold, fitted with K batteries."""

import math
from dataclasses import replace

import numpy as np

from controller import flex
from controller.flex import Array, Batteries, Model
from controller.planning.bids import offer_of, padded
from controller.planning.dispatch import Circuits
from controller.planning.plan import Plan
from controller.site.messages import Offer, as_time
from controller.site.settings import Settings

_PASSES = 3
_GAP_PERCENT = 2.0
"""An offer holds a profile whose peak is this near the least, and is as wide as it can be."""


def offer_start_s(now_s: float, settings: Settings) -> float:
    period_s = settings.market_period_s
    return ((now_s + settings.offers.lead_s) // period_s + 1) * period_s


def make_offer(plan: Plan, settings: Settings) -> Offer:
    """What the fleet can do from the offer's start, if it follows the plan until then."""
    fleet, now_s, period_s = plan.fleet, plan.request.now_s, settings.market_period_s
    start_s = offer_start_s(now_s, settings)
    # It outlasts its window by the lead time, so that the next one overlaps it.
    until_s = min(start_s, now_s + settings.control.window_s + max(settings.offers.lead_s, 1))
    nothing = Offer(
        start=as_time(start_s),
        period_minutes=period_s / 60,
        valid_until=as_time(until_s),
        batteries=(),
    )
    edges_s = plan.request.edges_s[: len(fleet.period_h) + 1]
    first = int(np.searchsorted(edges_s, start_s - 1e-3))
    if not len(fleet) or first >= len(fleet.period_h):
        return nothing
    planned_kw = plan.vehicle_kw[:, : len(fleet.period_h)]
    sets = _after(fleet, planned_kw, first)
    if plan.circuits:
        sets = _within(sets, planned_kw[:, first:], plan.circuits, first)
    sure_s, sure_kwh = np.array([(each.sure_s, each.sure_kwh) for each in plan.request.demands]).T
    sure_kwh -= planned_kw[:, :first] @ fleet.period_h[:first]
    sets = _with_margin(sets, edges_s[first + 1 :] > sure_s[:, None], sure_kwh)

    parts = round(period_s / 60 / settings.control.period_minutes)
    # A period that the horizon cuts off cannot be promised.
    whole = (plan.request.edges_s[-1] - start_s) // period_s
    used = np.flatnonzero(((sets.max_kw > 1e-6) | (sets.min_kw < -1e-6)).any(axis=0))
    periods = int(min(math.ceil((used.max(initial=-1) + 1) / parts), whole))
    if not periods:
        return nothing
    model = fit_to_sell(_coarser(sets, parts, periods), settings.offers.batteries)
    return offer_of(model.batteries, nothing)


def fit_to_sell(sets: Batteries, batteries: int) -> Model:
    return flex.fit(sets, batteries, gap_percent=_GAP_PERCENT)


def _after(fleet: Batteries, planned_kw: Array, first: int) -> Batteries:
    """What is left of each set from period `first` on, if the plan is followed until then."""
    done_kwh = (planned_kw[:, :first] @ fleet.period_h[:first])[:, None]
    min_kw, max_kw, min_kwh, max_kwh = (bound[:, first:] for bound in fleet.bounds)
    hours = fleet.period_h[first:]
    return Batteries(min_kw, max_kw, min_kwh - done_kwh, max_kwh - done_kwh, hours).tight()


def _within(sets: Batteries, planned_kw: Array, circuits: Circuits, first: int) -> Batteries:
    """Share each circuit's spare room out, so that no mix of the sets' profiles overloads it."""
    load_per_kw = circuits.load_per_kw
    max_kw = grown(planned_kw, sets.max_kw, load_per_kw, circuits.room[:, first:])
    min_kw = -grown(-planned_kw, -sets.min_kw, load_per_kw, circuits.export[:, None])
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


def _with_margin(sets: Batteries, may_be_gone: Array, sure_kwh: Array) -> Batteries:
    """Have each need met while its vehicle is sure to be there, and offer no doubtful energy.

    What a need takes beyond that stays in the set, but without any freedom.
    """
    due = np.column_stack([may_be_gone[:, 1:], np.zeros(len(sets), bool)])
    soonest_kwh = np.minimum(sets.min_kwh[:, -1:], sets.max_kwh)
    sets = replace(sets, min_kwh=np.where(due, np.maximum(sets.min_kwh, soonest_kwh), sets.min_kwh))
    sets = sets.tight()
    least_kw = np.diff(sets.min_kwh, prepend=0) / sets.period_h
    return Batteries(
        np.where(may_be_gone, least_kw, sets.min_kw),
        np.where(may_be_gone, least_kw, sets.max_kw),
        sets.min_kwh,
        np.maximum(np.minimum(sets.max_kwh, sure_kwh[:, None]), sets.min_kwh),
        sets.period_h,
    ).tight()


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
