"""Stays as batteries (eq. 27 to 30), on any grid of periods."""

from collections.abc import Sequence

import numpy as np

from controller.flex.batteries import Array, Batteries, chunks
from controller.site.records import Stay


def presence(arrival_s: Array, departure_s: Array, edges_s: Array) -> Array:
    """The fraction [N, T] of each period that lies in [arrival, departure)."""
    inside_s = np.clip(edges_s, arrival_s[:, None], np.maximum(arrival_s, departure_s)[:, None])
    return np.diff(inside_s, axis=1) / np.diff(edges_s)


def as_batteries(stays: Sequence[Stay], edges_s: Array) -> Batteries:
    """Tight batteries for stays whose `max_kw` is known and whose energy is all still to come.

    Power is the mean over a period, so a vehicle present for half of one may take half its
    rating. A stay that outlasts the grid must get only what it cannot get afterwards. A request
    that the stay cannot meet is cut to what it can.
    """
    bounds = np.empty((4, len(stays), len(edges_s) - 1))
    for rows in chunks(len(stays)):
        for whole, part in zip(bounds, _bounds(stays[rows], edges_s), strict=True):
            whole[rows] = part[:, :-1]
    min_kw, max_kw, min_kwh, max_kwh = bounds
    return Batteries(min_kw, max_kw, min_kwh, max_kwh, np.diff(edges_s) / 3600)


def _bounds(stays: Sequence[Stay], edges_s: Array) -> tuple[Array, ...]:
    arrival_s = np.array([stay.arrival_s for stay in stays], float)
    departure_s = np.array([stay.departure_s for stay in stays], float)
    need_kwh = np.array([stay.energy_kwh for stay in stays], float)
    most_kwh = np.maximum(need_kwh, [stay.max_energy_kwh or 0.0 for stay in stays])

    # One more period holds whatever comes after the grid.
    long_edges_s = np.append(edges_s, departure_s.max(initial=edges_s[-1] + 1))
    long_h = np.diff(long_edges_s) / 3600
    present = presence(arrival_s, departure_s, long_edges_s)
    max_kw = most_kw(stays, present, long_edges_s)
    fleet = Batteries.charging(max_kw, need_kwh, most_kwh, long_h)

    rows = np.array([row for row, stay in enumerate(stays) if stay.storage], int)
    if len(rows):
        two_way = _two_way([stays[row] for row in rows], present[rows], max_kw[rows], long_h)
        for bound, replacement in zip(fleet.bounds, two_way.bounds, strict=True):
            bound[rows] = replacement
    return fleet.bounds


def most_kw(stays: Sequence[Stay], present: Array, edges_s: Array) -> Array:
    """The highest mean power [N, T] that each stay allows, given its `presence`."""
    max_kw: Array = present * np.array([stay.max_kw for stay in stays], float)[:, None]
    limited = [row for row, stay in enumerate(stays) if stay.power_limits]
    for part in chunks(len(limited)):
        max_kw[limited[part]] = _limited_kw([stays[row] for row in limited[part]], edges_s)
    return max_kw


def _limited_kw(stays: Sequence[Stay], edges_s: Array) -> Array:
    """The mean power allowed in each period, where overlapping limits take the lowest."""
    count = max(len(stay.power_limits) for stay in stays)
    # The stay itself is the first limit, and fills the table's gaps.
    table = [
        [(stay.arrival_s, stay.departure_s, stay.max_kw)] * (1 + count - len(stay.power_limits))
        + [(limit.start_s, limit.end_s, limit.max_kw) for limit in stay.power_limits]
        for stay in stays
    ]
    start_s, end_s, limit_kw = np.moveaxis(np.array(table, float), 2, 0)
    steps_s = np.sort(np.hstack([start_s, end_s]).clip(start_s[:, :1], end_s[:, :1]))
    from_s, to_s = steps_s[:, :-1, None], steps_s[:, 1:, None]
    inside = (start_s[:, None] <= from_s) & (from_s < end_s[:, None])
    step_kw = np.where(inside, limit_kw[:, None], limit_kw[:, None, :1]).min(axis=2)
    step_s = np.diff(np.clip(edges_s, from_s, to_s))
    return np.asarray(np.einsum("ns,nst->nt", step_kw, step_s) / np.diff(edges_s))


def _two_way(stays: Sequence[Stay], present: Array, max_kw: Array, period_h: Array) -> Batteries:
    table = [
        (
            store.discharge_kw,
            # A battery that arrives outside its bounds may stay there, but goes no further.
            min(store.min_stored_kwh - store.stored_kwh, 0.0),
            max(store.capacity_kwh - store.stored_kwh, 0.0),
            stay.energy_kwh,
            stay.energy_kwh if stay.max_energy_kwh is None else stay.max_energy_kwh,
        )
        for stay in stays
        if (store := stay.storage)
    ]
    discharge_kw, floor_kwh, ceiling_kwh, need_kwh, most_kwh = np.array(table, float).T
    min_kw = -discharge_kw[:, None] * present
    lowest_kwh = np.maximum(floor_kwh, min_kw @ period_h)
    highest_kwh = np.minimum(ceiling_kwh, max_kw @ period_h)
    min_kwh = np.repeat(floor_kwh[:, None], len(period_h), axis=1)
    max_kwh = np.repeat(ceiling_kwh[:, None], len(period_h), axis=1)
    min_kwh[:, -1] = np.clip(need_kwh, lowest_kwh, highest_kwh)
    max_kwh[:, -1] = np.clip(most_kwh, min_kwh[:, -1], highest_kwh)
    return Batteries(min_kw, max_kw, min_kwh, max_kwh, period_h).tight()
