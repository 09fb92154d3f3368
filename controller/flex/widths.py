"""How much flexibility a set has: the range of what it can cost, at smooth random prices."""

import numpy as np

from controller.flex.batteries import Array, Batteries, chunks
from controller.flex.oracles import cheapest

CURVES = 200, 1
"""The number and seed of the curves that `retained` uses. No fit sees them."""


def price_curves(period_h: Array, count: int, seed: int) -> Array:
    """Curves [count, T], each the sum over j = 1..6 of `N(0, 1) / j * cos(pi j t + phase)`."""
    rng = np.random.default_rng(seed)
    starts_h = np.cumsum(period_h) - period_h
    times, waves = starts_h / (starts_h[-1] or 1), np.arange(1, 7)[:, None]
    size = rng.normal(size=(count, 6, 1)) / waves
    phase = rng.uniform(0, 2 * np.pi, (count, 6, 1))
    curves: Array = (size * np.cos(np.pi * waves * times + phase)).sum(axis=1)
    return curves


def widths(batteries: Batteries, prices: Array) -> Array:
    """The dearest profile's cost less the cheapest one's [N, C], at each price curve [C, T]."""
    spans = np.empty((len(batteries), len(prices)))
    for rows in chunks(len(batteries)):
        times, sets = batteries[rows].trimmed()
        # A few batteries meet many curves in one call.
        for curves in np.array_split(np.arange(len(prices)), -(-len(prices) * len(sets) // 512)):
            price = np.tile(prices[curves, times], (len(sets), 1))
            each = sets[np.arange(len(sets)).repeat(len(curves))]
            span = (price * (cheapest(each, -price) - cheapest(each, price))) @ sets.period_h
            spans[rows, curves] = span.reshape(len(sets), len(curves))
    return spans


def width_slopes(batteries: Batteries, prices: Array) -> tuple[Array, Array]:
    """How the mean width grows with `max_kw` [N, T] and with the total energy [N].

    It holds for charge-only sets in which only that total counts.
    """
    hours, both = batteries.period_h, np.vstack([prices, -prices])
    order = np.argsort(both, axis=1)
    filled_kwh = np.cumsum((batteries.max_kw * hours)[:, order], axis=2)
    last = (filled_kwh[:, :, :-1] < batteries.max_kwh[:, -1, None, None]).sum(axis=2)
    marginal = np.sort(both, axis=1)[np.arange(len(both)), last]
    saved = (marginal[:, :, None] - both).clip(0).sum(axis=1)
    return saved * hours / len(prices), -marginal.sum(axis=1) / len(prices)


def retained(batteries: Batteries, fleet: Batteries) -> float:
    """The batteries' width as a share of the fleet's, averaged over random price curves."""
    prices = price_curves(fleet.period_h, *CURVES)
    kept, whole = (widths(part, prices).sum(axis=0) for part in (batteries, fleet))
    return float(np.divide(kept, whole, out=np.ones(len(prices)), where=whole > 1e-9).mean())
