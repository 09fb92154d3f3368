"""All that history says of one span."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo

import numpy as np

from controller.history.costs import Costs, PeakLine, bill_and_saving, peak_lines, unmanaged_kw
from controller.history.departures import Departure, VehicleTotal, departures_of, vehicle_totals
from controller.history.spans import Span
from controller.site.rates import Rates
from controller.site.records import Stay
from controller.state.billed import Interval
from controller.state.billed_load import Load


@dataclass(frozen=True)
class History:
    span: Span
    zone: tzinfo
    currency: str
    departures: list[Departure]
    vehicles: list[VehicleTotal]
    interval_s: float
    load: Load
    unmanaged: Load
    peaks: list[PeakLine]
    bill: Costs
    """The whole site's, as far as its meter was heard."""
    saving: Costs
    notes: list[str]
    """What is unknown or estimated, in sentences."""

    @property
    def outcomes(self) -> Counter[str]:
        return Counter(each.outcome for each in self.departures)

    @property
    def charged_kwh(self) -> float:
        return float(self.load.fleet_kw.sum() * self.interval_s / 3600)


def history_of(
    span: Span,
    rates: Rates,
    intervals: Sequence[Interval],
    ended: Sequence[Stay],
    present: Sequence[Stay],
    now_s: float,
) -> History:
    """`intervals` is the whole record, and `ended` holds at least the stays that touch the span.

    `present` are the vehicles that are plugged in, as if they left now.
    """
    interval_s = rates.interval_s
    whole = Load.of(intervals, interval_s, now_s)
    ended, present = (
        [stay for stay in stays if not (stay.storage and stay.storage.stationary)]
        for stays in (ended, present)
    )
    left = [stay for stay in ended if span.start_s < stay.departure_s <= span.end_s]
    first_s = min([span.start_s, *(stay.arrival_s - interval_s for stay in left)])
    so_far = whole.where(whole.start_s < span.end_s)
    recorded = so_far.where(so_far.start_s >= first_s)
    priced, inside = _priced(recorded, rates), recorded.start_s >= span.start_s
    load = priced.where(inside)
    unmanaged = replace(load, fleet_kw=unmanaged_kw([*ended, *present], load.start_s, interval_s))
    departures = departures_of(left, priced, interval_s)
    peaks = peak_lines(so_far, load, unmanaged, rates)
    elapsed = (min(span.end_s, now_s) - span.start_s) // interval_s
    notes = [
        *_load_notes(recorded.where(inside), load, elapsed, interval_s),
        *_departure_notes(departures),
    ]
    return History(
        span,
        rates.zone,
        rates.currency,
        departures,
        vehicle_totals(departures),
        interval_s,
        load,
        unmanaged,
        peaks,
        *bill_and_saving(span, load, unmanaged, peaks, rates),
        notes,
    )


def _priced(load: Load, rates: Rates) -> Load:
    """With the tariff's price wherever none was recorded."""
    if not np.isnan(load.price_per_kwh).any():
        return load
    edges_s = np.arange(
        load.start_s.min(), load.start_s.max() + 2 * rates.interval_s, rates.interval_s
    )
    by_tariff = rates.import_per_kwh(edges_s, np.full(len(edges_s) - 1, np.nan))
    by_tariff = by_tariff[np.searchsorted(edges_s, load.start_s)]
    price = np.where(np.isnan(load.price_per_kwh), by_tariff, load.price_per_kwh)
    return replace(load, price_per_kwh=price)


def _load_notes(recorded: Load, load: Load, elapsed: float, interval_s: float) -> Iterator[str]:
    count = len(load.start_s)
    if not count:
        yield "No load was recorded, so the peaks, the bill and the saving are unknown."
        return
    unpriced = np.isnan(load.price_per_kwh).sum()
    by_tariff = np.isnan(recorded.price_per_kwh).sum() - unpriced
    for intervals, sentence in (
        (elapsed - count, "Nothing was recorded for {}, which the bill and the saving leave out."),
        (np.isnan(load.other_kw).sum(), "With no grid meter, only charging counts for {}."),
        (unpriced, "No energy price is known for {}."),
        (by_tariff, "No price was recorded for {}, so today's tariff stands in."),
    ):
        if intervals > 0:
            hours = f"{round(intervals * interval_s / 3600, 2):g} h"
            yield sentence.format("all of this span" if intervals == count >= elapsed else hours)


def _departure_notes(departures: Sequence[Departure]) -> Iterator[str]:
    if unknown := sum(each.outcome == "unknown" for each in departures):
        yield f"For {unknown} of the departures, nothing said what the vehicle needed."
    if estimated := sum(each.is_estimated for each in departures):
        yield (
            f"For {estimated} of the departures, the cost is estimated from the fleet's mean price "
            "during the stay."
        )
