"""The least bill of a small site, by a program over every vehicle that shares no code with ours."""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linprog


@dataclass
class Van:
    """Times are quarter-hours from the start."""

    leaves: int
    need_kwh: float
    max_kw: float
    circuits: tuple[str, ...]
    priority: int = 0
    capacity_kwh: float = 0
    """With it, the vehicle can feed back."""
    stored_kwh: float = 0
    stationary: bool = False


@dataclass
class Charge:
    per_kw: float
    counts: np.ndarray
    days: np.ndarray
    paid_kw: dict = field(default_factory=dict)
    highest_days: int = 1


@dataclass
class SmallSite:
    vans: list[Van]
    limits_kw: dict[str, float]
    export_limit_kw: float
    other_kw: float
    import_price: np.ndarray
    export_price: np.ndarray
    charges: list[Charge]
    efficiency: float
    wear: float

    def gained_kwh(self, power_kw):
        """What each battery has gained by the end of each quarter-hour."""
        gain_kw = np.where(power_kw > 0, power_kw * self.efficiency, power_kw / self.efficiency)
        return gain_kw.cumsum(axis=1) / 4

    def bill(self, power_kw):
        site_kw = power_kw.sum(axis=0) + self.other_kw
        bill = site_kw @ np.where(site_kw > 0, self.import_price, self.export_price) / 4
        bill -= self.wear * power_kw.clip(max=0).sum() / 4
        left_kwh = self.gained_kwh(power_kw)[[van.stationary for van in self.vans], -1].sum()
        bill -= self._end_value() * left_kwh
        for charge in self.charges:
            peaks_kw = dict(charge.paid_kw)
            for day, kw in zip(charge.days[charge.counts], site_kw[charge.counts], strict=True):
                peaks_kw[day] = max(peaks_kw.get(day, 0), kw)
            billed_kw = sorted(peaks_kw.values())[-charge.highest_days :]
            bill += charge.per_kw * sum(billed_kw) / charge.highest_days
        return bill

    def least_short_kwh(self):
        """What each priority must go without, when the higher ones are served first."""
        found = {}
        for priority in sorted({van.priority for van in self.vans}, reverse=True):
            program, _, short = self._program()
            for level, kwh in found.items():
                program.at_most(dict.fromkeys(self._at(level, short), 1), kwh + 1e-7)
            found[priority] = program.least(dict.fromkeys(self._at(priority, short), 1))[0]
        return found

    def best_kw(self, short_kwh):
        """The profiles with the least bill that leave no vehicle shorter than this."""
        program, (taken, given), short = self._program()
        for variable, kwh in zip(short, short_kwh, strict=True):
            program.at_most({variable: 1}, kwh + 1e-6)
        solution = program.least(program.costs)[1]
        return solution[taken] - solution[given]

    def _at(self, priority, short):
        return [
            each for van, each in zip(self.vans, short, strict=True) if van.priority == priority
        ]

    def _end_value(self):
        return max(self.import_price.min(), 0) / self.efficiency

    def _program(self):
        program, quarters = _Program(), range(len(self.import_price))
        taken, given, short = [], [], []
        for van in self.vans:
            value = self._end_value() * van.stationary / 4
            there_kw = [van.max_kw * (t < van.leaves) for t in quarters]
            taken.append([program.new(kw, -value * self.efficiency) for kw in there_kw])
            cost = self.wear / 4 + value / self.efficiency
            given.append([program.new(kw * (van.capacity_kwh > 0), cost) for kw in there_kw])
            short.append(program.new(van.need_kwh))
            gained = {}
            for t in quarters:
                gained |= {taken[-1][t]: self.efficiency / 4, given[-1][t]: -0.25 / self.efficiency}
                if van.capacity_kwh:
                    program.between(gained, -van.stored_kwh, van.capacity_kwh - van.stored_kwh)
            if not van.stationary:
                program.between(gained | {short[-1]: 1}, van.need_kwh, van.need_kwh)

        def power(t, circuit):
            rows = [row for row, van in enumerate(self.vans) if circuit in van.circuits]
            return {taken[row][t]: 1 for row in rows} | {given[row][t]: -1 for row in rows}

        for t in quarters:
            for circuit, limit_kw in self.limits_kw.items():
                other_kw = self.other_kw * (circuit == "site")
                program.between(
                    power(t, circuit), -limit_kw - min(other_kw, 0), limit_kw - other_kw
                )
            bought = program.new(None, self.import_price[t] / 4)
            sold = program.new(self.export_limit_kw, -self.export_price[t] / 4)
            program.between(power(t, "site") | {bought: -1, sold: 1}, *[-self.other_kw] * 2)
        for charge in self.charges:
            base = program.new(None, charge.per_kw)
            for day in {*charge.days[charge.counts], *charge.paid_kw}:
                peak = {base: -1, program.new(None, charge.per_kw / charge.highest_days): -1}
                program.at_most(peak, -charge.paid_kw.get(day, 0))
                for t in np.flatnonzero(charge.counts & (charge.days == day)):
                    program.at_most(power(t, "site") | peak, -self.other_kw)
        return program, (np.array(taken), np.array(given)), short


class _Program:
    def __init__(self):
        self.costs, self._bounds, self._rows = {}, [], []

    def new(self, most, cost=0):
        self.costs[len(self._bounds)] = cost
        self._bounds.append((0, most))
        return len(self._bounds) - 1

    def at_most(self, terms, most):
        self._rows.append((dict(terms), most))

    def between(self, terms, least, most):
        self.at_most(terms, most)
        self.at_most({variable: -factor for variable, factor in terms.items()}, -least)

    def least(self, costs):
        table = np.zeros((1 + len(self._rows), len(self._bounds)))
        for row, terms in zip(table, [costs, *(terms for terms, _ in self._rows)], strict=True):
            row[list(terms)] = list(terms.values())
        best = linprog(table[0], table[1:], [most for _, most in self._rows], bounds=self._bounds)
        assert best.success, best.message
        return best.fun, best.x
