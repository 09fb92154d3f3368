"""Each vehicle's power as variables of the program, and its need as an aim."""

import numpy as np

from controller.flex import Array
from controller.flex.batteries import Index, Mask
from controller.flex.interior import Aim, Face
from controller.flex.lp import LinearProgram
from controller.planning.fleet import Fleet
from controller.state.garage import CHARGE_NOW_PRIORITY

_LEAST_KW = 1e-6


class Charging:
    """A vehicle's power in a period is a sum of pieces, so that each can have a price of its own.

    The pieces are the ordinary one, the one in reserve and the one that feeds back. In the first
    period, the ordinary one is cut again at each of `steps_kw` [S, N].
    """

    def __init__(self, lp: LinearProgram, fleet: Fleet, steps_kw: Array) -> None:
        self._fleet, hours = fleet, fleet.hours
        ordinary_kw = fleet.max_kw - fleet.spare_kw
        tops_kw = np.minimum(np.maximum.accumulate(steps_kw), ordinary_kw[:, 0])
        steps_kw = np.diff(tops_kw, axis=0, prepend=0)[:, :, None]
        ordinary_kw[:, 0] -= tops_kw[-1]
        pieces, below_kw = [], np.zeros(fleet.max_kw.shape)
        for size_kw in (*steps_kw, ordinary_kw, fleet.spare_kw, -fleet.min_kw):
            place = np.nonzero(size_kw > _LEAST_KW)
            pieces.append((*place, size_kw[place], below_kw[place]))
            below_kw[:, : size_kw.shape[1]] += size_kw
        kind = np.repeat(np.arange(len(pieces)), [len(each[0]) for each in pieces])
        vehicle, period, size_kw, below_kw = map(np.concatenate, zip(*pieces, strict=True))

        self.power = lp.variables(0, size_kw)
        self.vehicle: Index = vehicle
        self.period: Index = period
        self.hours: Array = hours[period]
        self.step: Index = kind.clip(max=len(steps_kw))
        """Which of the steps a piece lies under, or S."""
        self.feeds: Mask = kind == len(pieces) - 1
        self.sign: Array = np.where(self.feeds, -1.0, 1.0)
        self.below_kw: Array = below_kw * ~self.feeds
        """The pieces of the same vehicle and period that are used before this one."""
        self.known: Mask = vehicle < fleet.known
        self._spare: Mask = kind == len(pieces) - 2

        gain_h = np.where(self.feeds, -self.hours / fleet.round_trip[vehicle], self.hours)
        self._short = lp.variables(0, fleet.need_kwh.clip(0))
        self.extra = lp.variables(
            fleet.floor_kwh * fleet.stationary, fleet.most_kwh - fleet.need_kwh
        )
        """The energy beyond each need."""
        total = lp.rows(fleet.need_kwh, fleet.need_kwh)
        lp.add(total[vehicle], self.power, gain_h)
        lp.add(total, self._short)
        lp.add(total, self.extra, -1)
        if fleet.discharge_kw.any():
            self._hold_charge(lp, gain_h)

    def needs(self) -> list[Aim]:
        """What vehicles go without, by priority. Those that are known go before the expected.

        The least sum of squares of the shares that are missed makes the largest share as small as
        possible, and then the next.
        """
        fleet, aims = self._fleet, []
        known = np.arange(len(fleet.priority)) < fleet.known
        out_of_reach = 1 - (fleet.had_kwh + fleet.need_kwh) / fleet.whole_kwh
        for priority in np.unique(fleet.priority)[::-1]:
            level = fleet.priority == priority
            aims += [
                Aim().charge(self._short[rows], 1 + out_of_reach[rows], 1 / fleet.whole_kwh[rows])
                for rows in (level & known, level & ~known)
            ]
            if priority == CHARGE_NOW_PRIORITY:
                aims.append(self._lateness(level[self.vehicle]))
        return aims

    def reserve(self) -> Aim:
        """What vehicles get after the time by which they should be done, if the limits allow."""
        return self._lateness(self._fleet.priority[self.vehicle] != CHARGE_NOW_PRIORITY)

    def power_kw(self, face: Face) -> Array:
        """The demands' profiles [N, T]."""
        count, periods = self._fleet.max_kw.shape
        places, values = self.vehicle * periods + self.period, self.sign * face[self.power]
        power_kw = np.bincount(places, values, count * periods).astype(float)
        return power_kw.reshape(count, periods)[: self._fleet.known]

    def _lateness(self, among: Mask) -> Aim:
        fleet, late = self._fleet, self._spare & among
        late_h = (fleet.edges_s[1:][self.period[late]] - fleet.early_s[self.vehicle[late]]) / 3600
        return Aim().charge(self.power[late], (1 + late_h) * self.hours[late])

    def _hold_charge(self, lp: LinearProgram, gain_h: Array) -> None:
        """Keep storage between empty and full all through its stay."""
        fleet = self._fleet
        there = fleet.min_kw < 0
        stored = lp.variables(fleet.floor_kwh[:, None], fleet.ceiling_kwh[:, None], where=there)
        balance = lp.rows(0, 0, where=there)
        lp.add(balance[self.vehicle, self.period], self.power, gain_h)
        lp.add(balance, stored, -1)
        lp.add(balance[:, 1:], stored[:, :-1])
