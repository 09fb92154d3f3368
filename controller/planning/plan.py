"""What goes into a replan and what comes out. Both are immutable, so any thread may hold them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from controller.flex import Array, Batteries, Model
from controller.flex.batteries import Mask
from controller.forecast.days import Past
from controller.site.messages import Commitment
from controller.site.rates import PeakCharge, Rates
from controller.site.records import PowerLimit, Stay
from controller.site.series import Series

Stopwatch = Callable[[], float]
"""Seconds from any origin. The planner has no clock, so whoever wants timings lends it one."""


@dataclass(frozen=True, slots=True)
class Demand:
    """A vehicle as the planner sees it."""

    key: str
    stay: Stay
    """What is left of its stay. `energy_kwh` is the firm need, and `max_energy_kwh` the most."""
    early_s: float
    """The departure to plan for while the limits allow it."""
    delivered_kwh: float
    stay_kwh: float
    """The most that its rating allows over its whole stay."""
    min_kw: float
    load_per_kw: Array
    sure_s: float
    sure_kwh: float
    """Until when it can be counted on to stay, and how much more to take. Offers rest on these."""
    likely_kwh: float
    """A need that it is unlikely to exceed."""
    committed_s: Sequence[tuple[float, float]]
    """The spans in which its power counts towards the commitment."""
    haste: float = 0.0
    """The chance that it leaves short if it waits now."""
    precondition: PowerLimit | None = None


@dataclass(frozen=True)
class PlanRequest:
    """The site at one instant, and what is known of the T periods ahead."""

    now_s: float
    edges_s: Array
    demands: Sequence[Demand]
    last_kw: Array
    """What each of them draws on its present setpoint."""
    uptake: float
    """The share of their grants that they draw, on average."""
    untried: Mask
    """Those that may prove slower than planned, which only a start can show."""
    past: Past
    room: Array
    """What each circuit bound has left for these vehicles now."""
    other_kw: float | None
    """The other load, if the grid meter is fresh."""
    assumed_other_kw: float
    """The other load that limits must allow for."""
    limit_kw: Array
    price_per_kwh: Array
    target_kw: Array
    interval_kwh: float
    """What the site has drawn in the billing interval under way."""
    following: bool
    """A live signal is in force."""
    regulating: bool
    commitment: Commitment | None
    committed_kw: Series | None
    """The means to deliver, with the miss so far made up in the period under way."""
    rates: Rates
    charges: Sequence[PeakCharge]
    """The demand charges that count in these periods, and what is paid of each."""

    @cached_property
    def committed(self) -> Mask:
        """[N, T]: whose power counts towards the commitment, and when."""
        counts = np.zeros((len(self.demands), len(self.edges_s) - 1), bool)
        middles_s = (self.edges_s[:-1] + self.edges_s[1:]) / 2
        for row, demand in enumerate(self.demands if self.committed_kw else ()):
            for start_s, end_s in demand.committed_s:
                counts[row] |= (start_s <= middles_s) & (middles_s < end_s)
        return counts


@dataclass(frozen=True)
class Circuits:
    """R limits: `-export <= load_per_kw @ (surge * power) <= room`, for [R, N] @ [N, T]."""

    load_per_kw: Array
    room: Array
    export: Array
    surge: Array
    """A vehicle that is there for a third of a period draws three times its mean power."""

    def among(self, count: int) -> Self | None:
        """The limits on the first vehicles alone, or None if there are no limits."""
        mine = replace(self, load_per_kw=self.load_per_kw[:, :count], surge=self.surge[:count])
        return mine if len(self.room) else None


@dataclass(frozen=True)
class Plan:
    """Rows follow `request.demands`, and columns `request.edges_s`."""

    request: PlanRequest
    fleet: Batteries
    """The vehicles as they can be served."""
    model: Model
    """Both end with the last departure, so they may have fewer periods than the request."""
    vehicle_kw: Array
    now_kw: Array
    """[3, N]: each vehicle's power now at the model's least, at the plan, and at its most."""
    short_kwh: Array
    other_kw: Array
    peak_kw: float
    """The site's power up to which charging adds nothing to the plan's cost."""
    circuits: Circuits | None = None
    gap_bound_percent: float = 0.0
    fit: str = "fast"
    fit_s: float = 0.0
    solve_s: float = 0.0

    @classmethod
    def empty(cls, request: PlanRequest, other_kw: Array) -> Self:
        none = np.empty((0, len(other_kw)))
        fleet = Batteries(none, none, none, none, np.diff(request.edges_s) / 3600)
        model = Model.exact(fleet)
        return cls(request, fleet, model, none, np.empty((3, 0)), np.empty(0), other_kw, np.inf)

    @cached_property
    def rows(self) -> dict[str, int]:
        return {demand.key: row for row, demand in enumerate(self.request.demands)}

    @property
    def total_kw(self) -> Array:
        total_kw: Array = self.vehicle_kw.sum(axis=0)
        return total_kw

    def follow(self, target_kw: float | None) -> Array:
        """Each vehicle's power now, with the total as near the target as the model reaches.

        A mix of two profiles of the model is one too, and the map is affine, so mixing their
        images is the map of that profile.
        """
        low_kw, planned_kw, high_kw = self.now_kw
        if target_kw is None:
            return np.asarray(planned_kw)
        miss_kw = target_kw - planned_kw.sum()
        way_kw = (high_kw if miss_kw > 0 else low_kw) - planned_kw
        part = min(abs(miss_kw) / max(abs(way_kw.sum()), 1e-9), 1.0)
        return np.asarray(planned_kw + part * way_kw)
