"""The widest model of K batteries that still holds a nearly optimal profile.

Base sets are chosen for a sample of the fleet, and chosen again once the linear program has shown
which periods the anchor makes dear. Then they are reshaped in small steps, and weighed for all.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.flex.base_sets import NOISE, SAMPLE, best_cover, denoised, overlaps
from controller.flex.batteries import EPSILON, Array, Batteries
from controller.flex.model import Model
from controller.flex.solver import solve
from controller.flex.weighing import Anchor, Program, Weighing, fitting_weights
from controller.flex.widths import price_curves, width_slopes, widths

_STEPS = (0.3, 0.3, 0.25, 0.2, 0.2, 0.15, 0.1, 0.1, 0.05, 0.05)
_FEW_BATTERIES = 6
"""Reshaping pays where vehicles combine many base sets, so each beyond these earns a step."""
_CURVES = 128
_LEVELS = 6


def fit_anchored(fleet: Batteries, count: int, anchor: Anchor) -> Model:
    sample, held = fleet.sample(SAMPLE), anchor
    if sample is not fleet:
        held = replace(anchor, schedule_kw=solve(sample, anchor.goal, 0.01).profile_kw)
    best = _choose(sample, count, held)
    if count > _FEW_BATTERIES and len(best.base_sets):
        base_sets, value = _reshape(sample, best, held, _STEPS[_FEW_BATTERIES - count :])
        best = Program(fleet, base_sets, anchor).weigh(value)
    elif sample is not fleet:
        best = Program(fleet, best.base_sets, anchor).weigh(_value(best.base_sets))
    return Model.of_weights(best.base_sets, best.weights, best.shift_kw)


def _reshape(
    fleet: Batteries, start: Weighing, anchor: Anchor, steps: Sequence[float]
) -> tuple[Batteries, Array]:
    """Better base sets, and the value of each: its mean width."""
    prices = price_curves(fleet.period_h, _CURVES, seed=0)
    whole = widths(fleet, prices).sum(axis=0) + EPSILON
    # Every curve counts the same, however wide the fleet is along it.
    prices *= (whole.mean() / whole)[:, None]
    base_sets, weights = start.base_sets, start.weights
    for step in steps:
        value, slopes = widths(base_sets, prices).mean(axis=1), width_slopes(base_sets, prices)
        program = Program(fleet, base_sets, anchor)
        base_sets, weights = program.reshape(weights, value, *slopes, step)
    return base_sets, widths(base_sets, prices).mean(axis=1)


def _choose(fleet: Batteries, count: int, anchor: Anchor) -> Weighing:
    candidates = overlaps(denoised(fleet.room(fleet.even())), fleet.period_h, max(count, 48))
    candidates = candidates.moved(-candidates.min_kw)
    most, value = fitting_weights(fleet, candidates), _value(candidates)
    price = np.zeros(len(fleet.period_h))
    tried: list[Weighing] = []
    for _ in range(np.clip(count // 4, 3, 4)):
        costs = _costs(fleet, candidates, most, price) if tried else 0
        chosen = best_cover((most * value - costs).clip(0), count)
        tried.append(Program(fleet, candidates[chosen], anchor).weigh(value[chosen]))
        price = (price + tried[-1].price) / 2
    return max(tried, key=lambda weighing: weighing.value)


def _value(sets: Batteries) -> Array:
    """A quick stand-in for width. Area alone overrates a stay over which prices rise and fall."""
    stay_h = (sets.max_kw - sets.min_kw > NOISE) @ sets.period_h
    value: Array = sets.area() / np.sqrt(stay_h.clip(sets.period_h.sum() / 2))
    return value


def _costs(fleet: Batteries, candidates: Batteries, weights: Array, price: Array) -> Array:
    """What it costs the anchor if a vehicle takes its weight [N, C] of one candidate.

    The price is cut into layers. In each, the cost is the energy that the vehicle can no longer
    keep out of the dear periods.
    """
    depth = np.ptp(price) / _LEVELS
    cheap = price[:, None] < price.min() + depth * (np.arange(_LEVELS) + 0.5)

    def overflow_kwh(sets: Batteries) -> Array:
        need_kwh = sets.min_kwh[:, -1] - sets.min_kw @ sets.period_h
        kwh: Array = need_kwh[:, None] - ((sets.max_kw - sets.min_kw) * sets.period_h) @ cheap
        return kwh

    vehicle, base = pairs = np.nonzero(weights)
    own, taken = (
        overflow_kwh(fleet)[vehicle],
        weights[pairs][:, None] * overflow_kwh(candidates)[base],
    )
    cost = np.zeros(weights.shape)
    cost[pairs] = depth * (taken.clip(0) + (own - taken).clip(0) - own.clip(0)).sum(axis=1)
    return cost
