"""The recorded intervals as one load, whatever the clock and the settings were at the time."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from controller.flex import Array
from controller.site.calendar import DAY_S
from controller.state.billed import Interval

JUMP_S = DAY_S
"""A clock that is out by less than this is believed."""
_PIECE_S = 300.0
"""Every allowed billing interval is a whole number of these."""


@dataclass(frozen=True)
class Load:
    """Means over intervals of one length. One that the clock passed twice is there twice."""

    start_s: Array
    fleet_kw: Array
    other_kw: Array
    price_per_kwh: Array
    """NaN is unknown, in the last two."""

    @classmethod
    def of(cls, intervals: Sequence[Interval], interval_s: float, now_s: float) -> Self:
        """From intervals in the order in which they were recorded.

        Shorter ones are added up. A longer one gives its mean to each of its parts, which is the
        least that their peak can have been.
        """
        rows = [
            (e.start_s, e.length_s, e.fleet_kw, e.other_kw, e.price_per_kwh, e.late_kwh)
            for e in _amended(intervals)
        ]
        start_s, length_s, fleet_kw, other_kw, price, late_kwh = (
            np.array(rows, float).reshape(-1, 6).T
        )
        fleet_kw[:-1] += late_kwh[1:] * 3600 / length_s[:-1]
        start_s = _set_right(start_s, length_s, now_s)

        row = np.repeat(np.arange(len(rows)), (length_s / _PIECE_S).astype(int))
        piece_s = start_s[row] + _PIECE_S * (np.arange(len(row)) - np.searchsorted(row, row))
        whole_s = piece_s // interval_s * interval_s
        is_first = (np.diff(whole_s, prepend=-np.inf) != 0) | (np.diff(piece_s, prepend=0) <= 0)
        whole, pieces = is_first.cumsum() - 1, interval_s / _PIECE_S

        def mean(values: Array, least_pieces: float) -> Array:
            known = np.bincount(whole, ~np.isnan(values[row]))
            total = np.bincount(whole, np.nan_to_num(values[row]))
            return np.asarray(total / np.where(known >= least_pieces, known, np.nan))

        return cls(
            whole_s[is_first],
            np.asarray(np.bincount(whole, fleet_kw[row]) / pieces),
            mean(other_kw, pieces / 2),
            mean(price, 1),
        )

    @property
    def site_kw(self) -> Array:
        return self.fleet_kw + np.nan_to_num(self.other_kw)

    def where(self, rows: NDArray[np.bool_]) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))


def _amended(intervals: Sequence[Interval]) -> list[Interval]:
    kept: list[Interval] = []
    rows: dict[float, int] = {}
    for each in intervals:
        if each.amends and each.start_s in rows:
            kept[rows[each.start_s]] = each
        else:
            rows[each.start_s] = len(kept)
            kept.append(each)
    return kept


def _set_right(start_s: Array, length_s: Array, now_s: float) -> Array:
    """Move what was recorded while the clock was far out to just before it was set right.

    The order of recording is the true order, and the present clock is believed. So, going back
    from now, a run of intervals is out of place if it lies after those that followed it, or
    before an earlier run that leaves room for it.
    """
    if not len(start_s):
        return start_s
    end_s, right_s = start_s + length_s, start_s.copy()
    firsts = np.flatnonzero(np.abs(start_s - np.append(-np.inf, end_s[:-1])) > JUMP_S)
    afters = np.append(firsts[1:], len(start_s))
    ends_s, next_s = end_s[afters - 1], now_s
    for run in reversed(range(len(firsts))):
        rows = slice(firsts[run], afters[run])
        first_s, room_s = start_s[firsts[run]], next_s - ends_s[run]
        earlier_s = ends_s[:run] - JUMP_S
        if room_s < -JUMP_S or ((first_s < earlier_s) & (earlier_s <= first_s + room_s)).any():
            step_s = length_s[rows].max()
            right_s[rows] += room_s // step_s * step_s
        next_s = right_s[firsts[run]]
    return right_s
