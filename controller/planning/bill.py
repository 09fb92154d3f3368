"""What a plan costs: energy, exports, wear and demand charges, each at its real price."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.flex import Array
from controller.flex.batteries import Index
from controller.flex.interior import Aim, Face
from controller.flex.lp import ABSENT, LinearProgram
from controller.planning.charging import Charging
from controller.planning.circuits import Flows
from controller.planning.fleet import Fleet
from controller.planning.peaks import RESERVE_PER_H
from controller.site.rates import DayPeak, PeakCharge


@dataclass(frozen=True)
class Level:
    """A demand charge as one plan sees it."""

    charge: PeakCharge
    per_kw: float
    free_kw: float
    """The power that will be paid for whatever this plan does, on each of the billed days."""
    paid_kw: dict[int, float]
    """The peaks of the days that are billed so far."""

    @classmethod
    def of(cls, charge: PeakCharge, per_kw: float, expected_kw: float, later_kw: Array) -> Self:
        """`later_kw` is the other load after the last departure, which is as good as paid for."""
        days, later_kw = charge.day[charge.counts], later_kw[charge.counts]
        paid = charge.paid.with_days(
            DayPeak(later_kw[days == day].max(), 0, day) for day in np.unique(days).tolist()
        )
        paid_kw = {day.day: day.power_kw for day in paid.days}
        return cls(charge, per_kw, max(paid.free_kw(day=-1), expected_kw), paid_kw)


@dataclass(frozen=True)
class Costs:
    """What the site pays for, over T periods."""

    other_kw: Array
    """The building's load, less its generation."""
    levels: Sequence[Level]
    reserve_kw: Array
    """The room to keep free under the levels, for what the forecast misses."""
    interval_s: float
    interval_kwh: float | None
    """What the site has drawn in the billing interval under way. None if that does not count."""
    import_per_kwh: Array | None = None
    """None if only the peak counts."""
    export_per_kwh: Array | None = None


def billed_together(edges_s: Array, interval_s: float) -> Index:
    """Numbers the periods so that those inside one billing interval have the same number."""
    interval = edges_s[:-1] // interval_s
    inside = edges_s[1:] <= (interval + 1) * interval_s
    joined = (interval[1:] == interval[:-1]) & inside[1:] & inside[:-1]
    return np.append(0, np.cumsum(~joined))


class Bill:
    def __init__(
        self, lp: LinearProgram, costs: Costs, fleet: Fleet, charging: Charging, flows: Flows
    ) -> None:
        self._lp, self._costs, self._fleet, self._flows = lp, costs, fleet, flows
        self.aim = Aim()
        self.sunk = 0.0
        """The part of the aim that no plan can change."""
        self.risk = Aim()
        """The price of planning within the reserve."""
        self._steady: list[tuple[Index, Index, float]] = []
        self._peaks_now: list[Index] = []
        self._chord = np.zeros((2, len(fleet.hours)))
        for level in costs.levels:
            self._charge_peak(level)
        if costs.import_per_kwh is not None and costs.export_per_kwh is not None:
            self._charge_energy(costs.import_per_kwh, costs.export_per_kwh)
            self._charge_storage(charging, costs.import_per_kwh)

    def peak_kw(self, face: Face) -> float:
        """The site's power now up to which no demand charge rises."""
        return min((float(face[each].sum()) for each in self._peaks_now), default=np.inf)

    def cost(self, face: Face) -> float:
        """The aim, with exports that earn more than imports cost put right."""
        total_kw, other_kw = face[self._flows.total], self._costs.other_kw
        bonus, slope = self._chord
        errors = -bonus * (-total_kw - other_kw).clip(0) - slope * (total_kw - self._flows.least_kw)
        errors += bonus * (-self._flows.least_kw - other_kw).clip(0)
        return face.cost(self.aim) + float(errors @ self._fleet.hours)

    def with_bursts(self, prices: Array) -> Array:
        """Prices for a bound that allows the interval under way to make up for a quiet start."""
        prices = prices.copy()
        for periods, interval, share in self._steady:
            prices[interval] += prices[periods].sum() / share
            prices[periods] = 0
        return prices

    def _charge_energy(self, import_per_kwh: Array, export_per_kwh: Array) -> None:
        lp, flows, hours = self._lp, self._flows, self._fleet.hours
        other_kw, loss = self._costs.other_kw, import_per_kwh - export_per_kwh
        most_fed_kw, least_fed_kw = (
            (-other_kw - kw).clip(0) for kw in (flows.least_kw, flows.most_kw)
        )
        # A kWh that is exported earns `loss` less than one that saves an import.
        loses = (loss > 0) & (most_fed_kw > 0)
        exported = lp.variables(0, most_fed_kw, where=loses)
        lp.add(lp.rows(-other_kw, np.inf, where=loses), np.stack([flows.total, exported]))
        self.aim.charge(exported, loss * hours)
        self.sunk += float((loses * loss * (-other_kw).clip(0)) @ hours)
        # Where it earns more, the cost is not convex. The line between its ends stands in for it.
        bonus = (-loss).clip(0)
        slope = bonus * (most_fed_kw - least_fed_kw) / (flows.most_kw - flows.least_kw).clip(1e-9)
        self._chord = np.stack([bonus, slope])
        self.aim.charge(flows.total, (import_per_kwh + slope) * hours)

    def _charge_storage(self, charging: Charging, import_per_kwh: Array) -> None:
        fleet, feeds = self._fleet, charging.feeds
        wear = fleet.wear_per_kwh[charging.vehicle[feeds]] * charging.hours[feeds]
        self.aim.charge(charging.power[feeds], wear)
        # What is left at the end is worth what it would cost to buy at the best time.
        self.aim.charge(charging.extra[fleet.stationary], -max(import_per_kwh.min(), 0))

    def _charge_peak(self, level: Level) -> None:
        """The sum of the k highest days is the least of `k * base + sum(max(day - base, 0))`."""
        lp, costs, hours, total = self._lp, self._costs, self._fleet.hours, self._flows.total
        edges_s, other_kw, count = self._fleet.edges_s, costs.other_kw, len(hours)
        counts, highest = level.charge.counts[:count], level.charge.term.charge.highest_days
        if not counts.any():
            return
        so_far_kw = (costs.interval_kwh or 0) * 3600 / costs.interval_s
        top_kw = max((self._flows.most_kw + other_kw).max(), 0, *level.paid_kw.values())
        top_kw = max(top_kw + max(so_far_kw, 0), level.free_kw) + 1

        base, above = lp.variables(level.free_kw, top_kw), np.full(count, ABSENT)
        self.aim.charge(base, level.per_kw)
        self.sunk += level.per_kw * level.free_kw * (costs.import_per_kwh is not None)
        if highest > 1:
            days = np.union1d(level.charge.day[:count][counts], list(level.paid_kw))
            paid_kw = np.array([level.paid_kw.get(day, 0.0) for day in days.tolist()])
            excess = lp.variables(np.zeros(len(days)), top_kw)
            rows = lp.rows(paid_kw, np.inf)
            lp.add(rows, base)
            lp.add(rows, excess)
            self.aim.charge(excess, level.per_kw / highest)
            above[counts] = excess[np.searchsorted(days, level.charge.day[:count][counts])]
        if counts[0]:
            self._peaks_now.append(np.array([base, above[0]]))

        # Later intervals have a row each. In the one under way every period has, since making up
        # for a quiet start would be jerky.
        group = billed_together(edges_s, costs.interval_s)
        under_way = np.count_nonzero(group == 0)
        group = np.where(group == 0, np.arange(count), group + under_way - 1)
        first = np.searchsorted(group, np.arange(group[-1] + 1))
        group_h = np.add.reduceat(hours, first)
        part = hours / group_h[group]
        reserve_kw = np.add.reduceat(part * costs.reserve_kw, first) * (first >= under_way)
        rows = lp.rows(
            -np.inf, -np.add.reduceat(part * other_kw, first) - reserve_kw, counts[first]
        )
        lp.add(rows[group], total, part)
        lp.add(rows, np.stack([np.full(len(rows), base), above[first]]), -1)
        if reserve_kw.any():
            close = lp.variables(0, reserve_kw, where=counts[first])
            lp.add(rows, close, -1)
            self.risk.charge(close, RESERVE_PER_H * level.per_kw * group_h)

        end_s = (edges_s[0] // costs.interval_s + 1) * costs.interval_s
        share = np.diff(np.minimum(edges_s, end_s)) / costs.interval_s
        if counts[0] and share[0] < 1 - 1e-9 and costs.interval_kwh is not None:
            row = lp.rows(-np.inf, -so_far_kw - share @ other_kw)
            lp.add(row, total, share)
            lp.add(row, self._peaks_now[-1], -1)
            self._steady.append((rows[:under_way], row, share.sum()))
