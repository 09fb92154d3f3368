"""A span's bill, beside that of unmanaged charging."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.flex import Array
from controller.history.spans import Span
from controller.site.rates import Peak, Rates
from controller.site.records import Stay
from controller.state.billed_load import Load

METHOD = (
    "Unmanaged charging gives each vehicle the energy that it really got, at its full rating from "
    "the moment it plugged in, whatever the site's limits. It is billed with the same other load "
    "and the same prices. Demand charges count only for a whole billing period, and an annual "
    "one counts with a twelfth."
)


@dataclass(frozen=True)
class Costs:
    """None is unknown, or does not apply."""

    energy: float | None
    demand: float | None

    @property
    def total(self) -> float | None:
        parts = [each for each in (self.energy, self.demand) if each is not None]
        return sum(parts) if parts else None


@dataclass(frozen=True)
class PeakLine:
    """One demand charge, in one billing period that the span touches."""

    paid: Peak
    """Its peak by the end of the span, and when that was set, which may be before the span."""
    within: Peak
    """What the span alone set."""
    unmanaged: Peak
    """What the span would have set with unmanaged charging."""

    @property
    def cost(self) -> float:
        """For one billing period."""
        return self.paid.cost / self.paid.term.charge.period_months

    @property
    def saving(self) -> float:
        return (self.unmanaged.cost - self.within.cost) / self.paid.term.charge.period_months


def unmanaged_kw(stays: Sequence[Stay], start_s: Array, interval_s: float) -> Array:
    """The fleet's mean power in these intervals, had each vehicle charged at once."""
    rows = [(e.arrival_s, e.departure_s, e.energy_kwh, e.max_kw) for e in stays if e.energy_kwh > 0]
    if not rows:
        return np.zeros(len(start_s))
    arrival_s, departure_s, energy_kwh, max_kw = np.array(rows, float).T
    power_kw = np.fmax(max_kw, energy_kwh * 3600 / np.maximum(departure_s - arrival_s, 1))
    changes_s = np.concatenate([arrival_s, arrival_s + energy_kwh * 3600 / power_kw])
    order = np.argsort(changes_s)
    changes_s, total_kw = changes_s[order], np.concatenate([power_kw, -power_kw])[order].cumsum()
    so_far = np.append(0, (total_kw[:-1] * np.diff(changes_s)).cumsum())
    before, after = np.interp([start_s, start_s + interval_s], changes_s, so_far)
    return np.asarray((after - before) / interval_s)


def peak_lines(so_far: Load, load: Load, unmanaged: Load, rates: Rates) -> list[PeakLine]:
    """`so_far` is all up to the end of the span. A site with no demand charge sees its peak."""
    paid = {each.term: each for each in rates.peaks(so_far.start_s, so_far.site_kw)}
    pairs = zip(*(rates.peaks(e.start_s, e.site_kw) for e in (load, unmanaged)), strict=True)
    lines = [PeakLine(paid[within.term], within, other) for within, other in pairs]
    return [line for line in lines if line.paid.term.per_kw] or lines


def bill_and_saving(
    span: Span, load: Load, unmanaged: Load, peaks: Sequence[PeakLine], rates: Rates
) -> tuple[Costs, Costs]:
    energy = saved_energy = demand = saved_demand = None
    if (priced := ~np.isnan(load.price_per_kwh)).any():
        energy, other = (
            float(rates.energy_cost(energy_kwh, load.price_per_kwh)[priced].sum())
            for energy_kwh in np.array([load.site_kw, unmanaged.site_kw]) * rates.interval_s / 3600
        )
        saved_energy = other - energy
    if span.kind == "period" and any(line.paid.term.per_kw for line in peaks):
        demand, saved_demand = sum(e.cost for e in peaks), sum(e.saving for e in peaks)
    return Costs(energy, demand), Costs(saved_energy, saved_demand)
