"""The cheapest and the nearest profile of every battery at once, exactly and without a solver.

Both problems are easy when only the power bounds and the total energy count. Where that answer
breaks a cumulative bound, the true one touches the bound that is broken most. The horizon is cut
there, and the two halves are solved in the same way.
"""

from collections.abc import Callable

import numpy as np

from controller.flex.batteries import Array, Batteries, Index, chunks

_TOLERANCE_KWH = 1e-9

_Fill = Callable[[Index, Array, Array, Array, Array], Array]
"""From rows, bounds on each period's energy and bounds on their total, to each period's energy."""


def cheapest(batteries: Batteries, price: Array) -> Array:
    """The profiles [N, T] that cost least at a price per kWh, which is [T] or [N, T]."""
    order = np.argsort(price, axis=-1, kind="stable")
    rank = np.argsort(order, axis=-1)

    def fill(rows: Index, low: Array, high: Array, least: Array, most: Array) -> Array:
        own = rows if price.ndim == 2 else slice(None)
        room, floor = high - low, low.sum(axis=1)
        extra = np.clip(np.where(price[own] < 0, room, 0).sum(axis=1), least - floor, most - floor)
        room = _permute(room, order[own])
        taken = np.clip(extra[:, None] - (np.cumsum(room, axis=1) - room), 0, room)
        energy: Array = low + _permute(taken, rank[own])
        return energy

    return _solve(batteries, fill)


def nearest(batteries: Batteries, wish_kw: Array, give: Array) -> Array:
    """The profiles [N, T] with the least squared distance from `wish_kw` [N, T], over time.

    Each period's square is divided by `give` [N, T], which must be positive where power is free.
    """
    hours = batteries.period_h
    wish_kwh = wish_kw * hours
    give_kwh = give * hours

    def fill(rows: Index, low: Array, high: Array, least: Array, most: Array) -> Array:
        wish, slope = wish_kwh[rows], np.where(high > low, give_kwh[rows], 0)
        total = np.clip(np.clip(wish, low, high).sum(axis=1), least, most)
        return _water_fill(wish, slope, low, high, total)

    return _solve(batteries, fill)


def _permute(table: Array, order: Index) -> Array:
    return table.take(order, axis=1) if order.ndim == 1 else np.take_along_axis(table, order, 1)


def _water_fill(wish: Array, slope: Array, low: Array, high: Array, total: Array) -> Array:
    """`clip(wish + level * slope, low, high)`, at the level where each row sums to its total."""
    run = np.divide(1, slope, out=np.zeros_like(slope), where=slope > 0)
    kinks = np.hstack([(low - wish) * run, (high - wish) * run])
    rows = np.arange(len(kinks))
    order = np.argsort(kinks, axis=1) + rows[:, None] * kinks.shape[1]
    kinks = kinks.take(order)
    rate = np.cumsum(np.hstack([slope, -slope]).take(order), axis=1)[:, :-1]
    filled = np.cumsum(rate * np.diff(kinks, axis=1), axis=1)
    missing = total - low.sum(axis=1)
    piece = (filled[:, :-1] < missing[:, None]).sum(axis=1)
    excess = np.maximum(filled[rows, piece] - missing, 0)
    level = kinks[rows, piece + 1] - excess / np.maximum(rate[rows, piece], 1e-300)
    level = np.maximum(level, kinks[rows, piece])
    energy: Array = np.clip(wish + level[:, None] * slope, low, high)
    return energy


def _solve(batteries: Batteries, fill: _Fill) -> Array:
    profile_kw = np.empty(batteries.max_kw.shape)
    for part in chunks(len(batteries)):
        profile_kw[part] = _split(batteries[part], part.start, fill) / batteries.period_h
    return profile_kw


def _split(batteries: Batteries, first_row: int, fill: _Fill) -> Array:
    """Each period's energy. A piece is a battery's periods from `start` to before `stop`."""
    low, high = batteries.min_kw * batteries.period_h, batteries.max_kw * batteries.period_h
    count, periods = low.shape
    times = np.arange(periods)
    rows, start, stop = np.arange(count), np.zeros(count, np.intp), np.full(count, periods)
    held, least, most = np.zeros(count), batteries.min_kwh[:, -1], batteries.max_kwh[:, -1]
    energy = fill(first_row + rows, low, high, least, most)
    pieces, min_kwh, max_kwh = energy, batteries.min_kwh, batteries.max_kwh
    checked = times < periods - 1
    while True:
        path = held[:, None] + np.cumsum(pieces, axis=1)
        excess = np.maximum(path - max_kwh, min_kwh - path) * checked
        cut = np.flatnonzero(excess.max(axis=1) > _TOLERANCE_KWH)
        if not len(cut):
            return energy
        at = excess[cut].argmax(axis=1)
        touch = np.clip(path[cut, at], min_kwh[cut, at], max_kwh[cut, at])
        rows = np.tile(rows[cut], 2)
        start, stop = np.append(start[cut], at + 1), np.append(at + 1, stop[cut])
        held = np.append(held[cut], touch)
        least, most = np.append(touch, least[cut]), np.append(touch, most[cut])
        inside = (times >= start[:, None]) & (times < stop[:, None])
        checked = inside & (times < stop[:, None] - 1)
        min_kwh, max_kwh = batteries.min_kwh[rows], batteries.max_kwh[rows]
        pieces = fill(
            first_row + rows, low[rows] * inside, high[rows] * inside, least - held, most - held
        )
        piece, time = np.nonzero(inside)
        energy[rows[piece], time] = pieces[piece, time]
