"""How much flexibility a set has: the range of what it can cost, at smooth random prices."""

import numpy as np

from controller.flex.batteries import Array, Batteries
from controller.flex.oracles import cheapest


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
    spans = [
        (cheapest(batteries, -price) - cheapest(batteries, price)) @ (price * batteries.period_h)
        for price in prices
    ]
    return np.column_stack(spans)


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


def retained(batteries: Batteries, fleet: Batteries, curves: int = 64, seed: int = 1) -> float:
    """The batteries' width as a share of the fleet's, averaged over random price curves."""
    prices = price_curves(fleet.period_h, curves, seed)
    kept, whole = (widths(part, prices).sum(axis=0) for part in (batteries, fleet))
    return float(np.divide(kept, whole, out=np.ones(curves), where=whole > 1e-9).mean())
