"""Batteries: the flexibility sets of eq. 2, stacked as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

EPSILON = 1e-9
"""Powers and energies closer than this are equal."""

_CHUNK = 256
_ROUNDING = 1e-7


def chunks(count: int) -> Iterator[slice]:
    """Runs of rows small enough to stay in the cache, which keeps time linear in the fleet."""
    return (slice(start, start + _CHUNK) for start in range(0, count, _CHUNK))


def _uncrossed(low: Array, high: Array) -> tuple[Array, Array]:
    """Swap the bounds that rounding has crossed, or each further tightening would widen the gap."""
    crossed = low - high
    crossed *= (crossed > 0) & (crossed < _ROUNDING)
    return low - crossed, high + crossed


@dataclass(frozen=True)
class Batteries:
    """N sets of power profiles over T periods (U_i in eq. 2). Charging is positive.

    The four bounds have shape [N, T]. Energy is cumulative from the start of the first period
    to the end of each one. Periods may differ in length.
    """

    min_kw: Array
    max_kw: Array
    min_kwh: Array
    max_kwh: Array
    period_h: Array

    def __len__(self) -> int:
        return len(self.max_kw)

    def __getitem__(self, rows: slice | NDArray[Any]) -> Self:
        min_kw, max_kw, min_kwh, max_kwh = (bound[rows] for bound in self.bounds)
        return type(self)(min_kw, max_kw, min_kwh, max_kwh, self.period_h)

    @property
    def bounds(self) -> tuple[Array, Array, Array, Array]:
        return self.min_kw, self.max_kw, self.min_kwh, self.max_kwh

    @classmethod
    def join(cls, first: Self, *others: Self) -> Self:
        stacks = zip(*(part.bounds for part in (first, *others)), strict=True)
        min_kw, max_kw, min_kwh, max_kwh = (np.vstack(stack) for stack in stacks)
        return cls(min_kw, max_kw, min_kwh, max_kwh, first.period_h)

    @classmethod
    def charging(cls, max_kw: Array, least_kwh: Array, most_kwh: Array, period_h: Array) -> Self:
        """Tight charge-only batteries that end with an energy in [least_kwh, most_kwh].

        A request beyond what `max_kw` allows is cut to that.
        """
        reach_kwh = np.cumsum(max_kw * period_h, axis=1)
        total_kwh = reach_kwh[:, -1:]
        least, most = (np.minimum(kwh[:, None], total_kwh) for kwh in (least_kwh, most_kwh))
        return cls(
            min_kw=np.maximum(max_kw - (total_kwh - least) / period_h, 0),
            max_kw=np.minimum(max_kw, most / period_h),
            min_kwh=np.maximum(least - (total_kwh - reach_kwh), 0),
            max_kwh=np.minimum(reach_kwh, most),
            period_h=period_h,
        )

    @classmethod
    def from_sides(cls, sides: Array, period_h: Array) -> Self:
        max_kwh, below_kwh, max_kw, below_kw = np.split(sides, 4, axis=1)
        return cls(-below_kw, max_kw, -below_kwh, max_kwh, period_h)

    def sides(self) -> Array:
        """The right-hand sides [N, 4T] of `H u <= h` (h_i in eq. 2)."""
        return np.hstack([self.max_kwh, -self.min_kwh, self.max_kw, -self.min_kw])

    def trimmed(self) -> tuple[slice, Self]:
        """The periods from the first to the last with any power, and tight sets over just those."""
        used = np.flatnonzero(self.max_kw.any(axis=0) | self.min_kw.any(axis=0))
        times = slice(used[0], used[-1] + 1) if len(used) else slice(0, 1)
        min_kw, max_kw, min_kwh, max_kwh = (bound[:, times].copy() for bound in self.bounds)
        return times, type(self)(min_kw, max_kw, min_kwh, max_kwh, self.period_h[times])

    def room(self, profile_kw: Array) -> Array:
        """How far profiles [N, T] are from each bound [N, 4T]: `h - H u`."""
        return self.moved(-profile_kw).sides()

    def tight(self) -> Self:
        """The same sets, with every bound attained by some profile. The sets must be nonempty."""
        up_kwh = np.cumsum(self.max_kw * self.period_h, axis=1)
        down_kwh = np.cumsum(self.min_kw * self.period_h, axis=1)
        # Reachable from the start, then able to reach the end.
        high = up_kwh + np.minimum(np.minimum.accumulate(self.max_kwh - up_kwh, axis=1), 0)
        low = down_kwh + np.maximum(np.maximum.accumulate(self.min_kwh - down_kwh, axis=1), 0)
        high = down_kwh + np.minimum.accumulate((high - down_kwh)[:, ::-1], axis=1)[:, ::-1]
        low = up_kwh + np.maximum.accumulate((low - up_kwh)[:, ::-1], axis=1)[:, ::-1]
        low_before, high_before = (np.pad(kwh[:, :-1], ((0, 0), (1, 0))) for kwh in (low, high))
        min_kw = np.maximum(self.min_kw, (low - high_before) / self.period_h)
        max_kw = np.minimum(self.max_kw, (high - low_before) / self.period_h)
        return type(self)(*_uncrossed(min_kw, max_kw), *_uncrossed(low, high), self.period_h)

    def moved(self, shift_kw: Array) -> Self:
        """The sets translated by profiles [N, T] (eq. 5)."""
        shift_kwh = np.cumsum(shift_kw * self.period_h, axis=1)
        return type(self)(
            self.min_kw + shift_kw,
            self.max_kw + shift_kw,
            self.min_kwh + shift_kwh,
            self.max_kwh + shift_kwh,
            self.period_h,
        )

    def scaled(self, scale: Array) -> Self:
        """The sets dilated by factors [N], which must not be negative (eq. 5)."""
        min_kw, max_kw, min_kwh, max_kwh = (scale[:, None] * bound for bound in self.bounds)
        return type(self)(min_kw, max_kw, min_kwh, max_kwh, self.period_h)

    def area(self) -> Array:
        """The area [N] between the energy bounds: a tight set's width at steadily rising prices."""
        return (self.max_kwh - self.min_kwh) @ self.period_h

    def even(self) -> Array:
        """Profiles [N, T] through the middle of tight sets, at a steady share of their range."""
        span_kw = self.max_kw - self.min_kw
        need_kwh = (self.min_kwh[:, -1] + self.max_kwh[:, -1]) / 2 - self.min_kw @ self.period_h
        part = need_kwh / np.maximum(span_kw @ self.period_h, EPSILON)
        return self.follow(self.min_kw + part[:, None] * span_kw)

    def sample(self, count: int) -> Self:
        """At most `count` of the sets, the larger ones likelier, scaled to stand for them all."""
        if len(self) <= count:
            return self
        size = (np.abs(self.max_kw) + np.abs(self.min_kw)) @ self.period_h + EPSILON
        step = size.sum() / count
        picks = np.searchsorted(np.cumsum(size), step * (np.arange(count) + 0.5))
        rows, times = np.unique(picks, return_counts=True)
        return self[rows].scaled(times * step / size[rows])

    def binding_energy(self) -> tuple[Mask, Mask]:
        """The lower and upper energy bounds [N, T] that power bounds and the total don't imply."""
        up_kwh = np.cumsum(self.max_kw * self.period_h, axis=1)
        down_kwh = np.cumsum(self.min_kw * self.period_h, axis=1)
        low = np.maximum(down_kwh, self.min_kwh[:, -1:] - up_kwh[:, -1:] + up_kwh)
        high = np.minimum(up_kwh, self.max_kwh[:, -1:] - down_kwh[:, -1:] + down_kwh)
        return self.min_kwh > low + EPSILON, self.max_kwh < high - EPSILON

    def follow(self, wish_kw: Array) -> Array:
        """Profiles [N, T] that keep as close to the wished cumulative energy as the sets allow.

        The bounds must be tight, so that no step leads into a dead end.
        """
        wish_kwh = np.cumsum(wish_kw * self.period_h, axis=1)
        profile_kw = np.empty_like(self.max_kw)
        held_kwh = np.zeros(len(self))
        for t, hours in enumerate(self.period_h):
            aim_kwh = np.clip(wish_kwh[:, t], self.min_kwh[:, t], self.max_kwh[:, t])
            profile_kw[:, t] = np.clip(
                (aim_kwh - held_kwh) / hours, self.min_kw[:, t], self.max_kw[:, t]
            )
            held_kwh += profile_kw[:, t] * hours
        return profile_kw

    def violation(self, profile_kw: Array) -> float:
        """The most by which profiles [N, T] break any bound, in kW or kWh."""
        energy_kwh = np.cumsum(profile_kw * self.period_h, axis=1)
        return self.excess(
            type(self)(profile_kw, profile_kw, energy_kwh, energy_kwh, self.period_h)
        )

    def excess(self, inner: Self) -> float:
        """The most by which the bounds of other sets [N] reach beyond these, in kW or kWh."""
        beyond = (
            self.min_kw - inner.min_kw,
            inner.max_kw - self.max_kw,
            self.min_kwh - inner.min_kwh,
            inner.max_kwh - self.max_kwh,
        )
        return float(np.max([part.max(initial=0.0) for part in beyond]))
