"""All that the site pays for, as the planner, the billing record and the simulator see it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.flex import Array
from controller.site.calendar import DAY_S, LocalTimes, billing_period_s
from controller.site.series import Series
from controller.site.settings import Settings
from controller.site.tariff import DemandCharge, Tariff

_AHEAD_INTERVALS = 96


class Term(NamedTuple):
    """One demand charge in one of its billing periods."""

    number: int
    """Its place among the site's charges. Number 0 is the plain peak, whose price may be 0."""
    charge: DemandCharge
    per_kw: float
    start_s: float
    end_s: float


class DayPeak(NamedTuple):
    power_kw: float
    time_s: float
    """The start of the interval that set it."""
    day: int
    """As in `LocalTimes`."""


@dataclass(frozen=True)
class Peak:
    """What is owed under a term."""

    term: Term
    days: tuple[DayPeak, ...] = ()
    """The days that are billed, highest first."""

    @property
    def billed_kw(self) -> float:
        return sum(day.power_kw for day in self.days) / self.term.charge.highest_days

    @property
    def cost(self) -> float:
        return self.term.per_kw * self.billed_kw

    def with_days(self, days: Iterable[DayPeak]) -> "Peak":
        highest: dict[int, DayPeak] = {}
        for each in sorted([*self.days, *days], key=lambda day: (-day.power_kw, day.time_s)):
            if each.power_kw > 0:
                highest.setdefault(each.day, each)
        return Peak(self.term, tuple(highest.values())[: self.term.charge.highest_days])

    def free_kw(self, day: int) -> float:
        """How high a day may go at no cost. Each kW more costs `per_kw / highest_days`."""
        billed_kw = {each.day: each.power_kw for each in self.days}
        is_full = len(self.days) == self.term.charge.highest_days
        return billed_kw.get(day, self.days[-1].power_kw if is_full else 0.0)


@dataclass(frozen=True)
class PeakCharge:
    """A term laid over the periods of a plan."""

    paid: Peak
    counts: NDArray[np.bool_]
    """Whether each period touches a billing interval that counts."""
    day: NDArray[np.int64]
    """The day on which each period's first interval starts, as in `LocalTimes`."""

    @property
    def term(self) -> Term:
        return self.paid.term


class _Counts(NamedTuple):
    """Some billing intervals, numbered from 1970."""

    first: int
    after: int
    day: NDArray[np.int64]
    so_far: list[tuple[Term, NDArray[np.int64]]]
    """How many of those before each count under a term."""


class Rates:
    """The settings' prices and charges together with those of the tariff file."""

    def __init__(self, settings: Settings, tariff: Tariff | None = None) -> None:
        self._billing, self._tariff = settings.billing, tariff
        self.zone = settings.site.zone
        self.interval_s = self._billing.interval_minutes * 60.0
        self.currency = self._billing.currency or (tariff.currency if tariff else "")
        self.charges = (
            DemandCharge("All hours", self._billing.demand_charge_per_kw or 0.0),
            *(tariff.demand_charges if tariff else ()),
            *(each.charge() for each in self._billing.demand_charges),
        )
        # Every plan asks about nearly the same span as the one before.
        self._last_terms: dict[int, Term] = {}
        self._last_prices = Series.regular(0, 1, [])
        self._last_counts = _Counts(0, 0, np.empty(0, np.int64), [])

    def import_per_kwh(self, edges_s: Array, sent_per_kwh: Array) -> Array:
        """The prices sent, and the tariff's where those are NaN."""
        if not (self._tariff and np.isnan(sent_per_kwh).any()):
            return sent_per_kwh
        prices = self._last_prices
        if edges_s[0] < prices.edges_s[0] or edges_s[-1] > prices.edges_s[-1]:
            span_s = edges_s[0] - DAY_S, edges_s[-1] + DAY_S
            prices = self._last_prices = self._tariff.prices(*span_s, self.zone)
        return np.where(np.isnan(sent_per_kwh), prices.means(edges_s), sent_per_kwh)

    def export_per_kwh(self, import_per_kwh: Array) -> Array:
        fixed = self._billing.export_price_per_kwh
        return import_per_kwh if fixed is None else np.full_like(import_per_kwh, fixed)

    def energy_cost(self, energy_kwh: Array, import_per_kwh: Array) -> Array:
        """What each interval's net import costs."""
        price = np.where(energy_kwh < 0, self.export_per_kwh(import_per_kwh), import_per_kwh)
        return np.asarray(energy_kwh * price)

    def term(self, number: int, time_s: float) -> Term:
        """A charge in the billing period that holds this time."""
        term = self._last_terms.get(number)
        if not (term and term.start_s <= time_s < term.end_s):
            charge, start_day = self.charges[number], self._billing.start_day
            span_s = billing_period_s(time_s, self.zone, start_day, charge.period_months)
            per_kw = charge.per_kw
            if number == 0 and self._tariff and self._billing.demand_charge_per_kw is None:
                noons_s = np.arange(span_s[0] + DAY_S / 2, span_s[1], DAY_S)
                per_kw = max(self._tariff.demand_charge_per_kw(each, self.zone) for each in noons_s)
            term = self._last_terms[number] = Term(number, charge, per_kw, *span_s)
        return term

    def peak_charges(self, edges_s: Array) -> list[PeakCharge]:
        """Every term under which some of these periods count, with nothing paid yet."""
        first = (edges_s[:-1] // self.interval_s).astype(int)
        after = np.ceil(edges_s[1:] / self.interval_s).astype(int)
        known = self._last_counts
        if first[0] < known.first or after[-1] > known.after:
            known = self._last_counts = self._counts(first[0], after[-1] + _AHEAD_INTERVALS)
        first, after = first - known.first, after - known.first
        touched = ((term, so_far[after] > so_far[first]) for term, so_far in known.so_far)
        day = known.day[first]
        return [PeakCharge(Peak(term), counts, day) for term, counts in touched if counts.any()]

    def peaks(self, starts_s: Array, power_kw: Array) -> list[Peak]:
        """What these billing intervals set, under every term in which some of them count."""
        times, peaks = LocalTimes.at(starts_s, self.zone), []
        # Rounded, so that a level that is held for hours was set when it was first reached.
        ranked = np.lexsort((starts_s, -power_kw.round(6)))
        for term, counts in self._counting(starts_s, times):
            rows = ranked[counts[ranked]]
            rows = rows[np.unique(times.day[rows], return_index=True)[1]]
            days = zip(
                *(each[rows].tolist() for each in (power_kw, starts_s, times.day)), strict=True
            )
            peaks.append(Peak(term).with_days(DayPeak(*day) for day in days))
        return peaks

    def _counts(self, first: int, after: int) -> _Counts:
        starts_s = np.arange(first, after, dtype=float) * self.interval_s
        times = LocalTimes.at(starts_s, self.zone)
        counting = self._counting(starts_s, times)
        so_far = [(term, np.append(0, counts.cumsum())) for term, counts in counting]
        return _Counts(first, after, times.day, so_far)

    def _counting(
        self, starts_s: Array, times: LocalTimes
    ) -> Iterator[tuple[Term, NDArray[np.bool_]]]:
        for number, charge in enumerate(self.charges):
            left = charge.covers(times)
            while left.any():
                term = self.term(number, float(starts_s[left].min()))
                yield term, left & (starts_s < term.end_s)
                left = left & (starts_s >= term.end_s)
