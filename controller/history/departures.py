"""Who left ready and who left short, and what each vehicle had and cost."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from controller.flex import Array
from controller.site.records import Stay
from controller.state.billed_load import Load
from controller.state.readiness import CAUSES

_NO_CAUSE = "it got less than it asked for, and the cause was not recorded"


class Departure(NamedTuple):
    stay: Stay
    outcome: Literal["ready", "short", "unknown"]
    """Unknown if nothing said what it needed."""
    needed_kwh: float | None
    cause: str | None
    """In words, if it left short."""
    cost: float | None
    """Of its energy. Demand charges are the site's, and are not shared out."""

    @property
    def is_estimated(self) -> bool:
        return self.cost is not None and self.stay.energy_cost is None


class VehicleTotal(NamedTuple):
    """Of whole stays. Those that named no vehicle are added up by EVSE."""

    vehicle_id: str | None
    evse_id: str | None
    departures: int
    short: int
    energy_kwh: float
    cost: float | None
    """None if that of any of its stays is unknown."""


def departures_of(stays: Sequence[Stay], load: Load, interval_s: float) -> list[Departure]:
    """In order of leaving."""
    stays = sorted(stays, key=lambda stay: stay.departure_s)
    prices = _mean_prices(stays, load, interval_s).tolist()
    return [_departure(stay, price) for stay, price in zip(stays, prices, strict=True)]


def vehicle_totals(departures: Sequence[Departure]) -> list[VehicleTotal]:
    """The most energy first."""
    groups = defaultdict(list)
    for each in departures:
        vehicle_id = each.stay.vehicle_id
        groups[vehicle_id, None if vehicle_id else each.stay.evse_id].append(each)
    totals = []
    for names, group in groups.items():
        costs = [each.cost for each in group if each.cost is not None]
        short = sum(each.outcome == "short" for each in group)
        energy_kwh = sum(each.stay.energy_kwh for each in group)
        cost = sum(costs) if len(costs) == len(group) else None
        totals.append(VehicleTotal(*names, len(group), short, energy_kwh, cost))
    return sorted(totals, key=lambda each: -each.energy_kwh)


def _departure(stay: Stay, mean_price: float) -> Departure:
    cost = stay.energy_cost
    if cost is None and not (stay.energy_kwh and math.isnan(mean_price)):
        cost = stay.energy_kwh and stay.energy_kwh * mean_price
    needed_kwh = stay.stated_energy_kwh if stay.needed_kwh is None else stay.needed_kwh
    if stay.short_cause:
        return Departure(stay, "short", needed_kwh, CAUSES.get(stay.short_cause, _NO_CAUSE), cost)
    if needed_kwh is not None and stay.energy_kwh >= 0.99 * needed_kwh - 0.1:
        return Departure(stay, "ready", needed_kwh, None, cost)
    if needed_kwh is None or stay.needed_kwh is not None:
        # A recorded need that was missed with no cause was only the controller's guess.
        return Departure(stay, "unknown", None, None, cost)
    return Departure(stay, "short", needed_kwh, _NO_CAUSE, cost)


def _mean_prices(stays: Sequence[Stay], load: Load, interval_s: float) -> Array:
    """What the whole fleet paid for a kWh during each stay, or NaN."""
    priced = np.flatnonzero(~np.isnan(load.price_per_kwh))
    priced = priced[np.argsort(load.start_s[priced])]
    start_s, drawn_kw = load.start_s[priced], load.fleet_kw[priced].clip(min=0)
    first = np.searchsorted(start_s, [stay.arrival_s - interval_s for stay in stays], "right")
    after = np.searchsorted(start_s, [stay.departure_s for stay in stays])
    paid, drawn = (
        so_far[after] - so_far[first]
        for each in (drawn_kw * load.price_per_kwh[priced], drawn_kw)
        for so_far in [np.append(0, each.cumsum())]
    )
    return np.asarray(paid / np.where(drawn > 1e-6, drawn, np.nan))
