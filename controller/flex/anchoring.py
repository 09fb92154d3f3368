"""The widest model of K batteries that still holds a nearly optimal profile.

Base sets are chosen for a sample of the fleet, and chosen again once the linear program has shown
which periods the anchor makes dear. Then they are reshaped in small steps, and weighed for all.
"""

from dataclasses import replace

import numpy as np

from controller.flex.base_sets import SAMPLE, best_cover, denoised, overlaps
from controller.flex.batteries import Array, Batteries
from controller.flex.model import Model
from controller.flex.solver import solve
from controller.flex.weighing import Anchor, Program, Weighing, fitting_weights
from controller.flex.widths import price_curves, width_slopes, widths

_STEPS = (0.3, 0.3, 0.25, 0.2, 0.2, 0.15, 0.1, 0.1, 0.05, 0.05)
_FEW_BATTERIES = 6
"""Reshaping pays where vehicles combine many base sets, so each beyond these earns a step."""
_CURVES = 64
_LEVELS = 6


def fit_anchored(fleet: Batteries, count: int, anchor: Anchor) -> Model:
    sample, held = fleet.sample(SAMPLE), anchor
    if sample is not fleet:
        held = replace(anchor, schedule_kw=solve(sample, anchor.goal, 0.01).profile_kw)
    best = _choose(sample, count, held)
    base_sets, weights, value = best.base_sets, best.weights, best.base_sets.area()
    steps = _STEPS[::-1][: max(count - _FEW_BATTERIES, 0)][::-1] if len(base_sets) else ()
    if steps:
        prices = price_curves(fleet.period_h, _CURVES, seed=0)
        value = widths(base_sets, prices).mean(axis=1)
        for step in steps:
            slopes = width_slopes(base_sets, prices)
            program = Program(sample, base_sets, held)
            base_sets, weights = program.reshape(weights, value, *slopes, step)
            value = widths(base_sets, prices).mean(axis=1)
    if steps or sample is not fleet:
        best = Program(fleet, base_sets, anchor).weigh(value)
    return Model.of_weights(base_sets, best.weights, best.shift_kw)


def _choose(fleet: Batteries, count: int, anchor: Anchor) -> Weighing:
    candidates = overlaps(denoised(fleet.room(fleet.even())), fleet.period_h, max(count, 48))
    candidates = candidates.moved(-candidates.min_kw)
    most, value = fitting_weights(fleet, candidates), candidates.area()
    price, tried = np.zeros(len(fleet.period_h)), []
    for _ in range(np.clip(count // 4, 2, 4)):
        chosen = best_cover(_gains(fleet, candidates, most, price), count)
        tried.append(Program(fleet, candidates[chosen], anchor).weigh(value[chosen]))
        price = (price + tried[-1].price) / 2
    return max(tried, key=lambda weighing: weighing.value)


def _gains(fleet: Batteries, candidates: Batteries, most: Array, price: Array) -> Array:
    """What each candidate alone is worth to each vehicle [N, C], less what it costs the anchor.

    The price is cut into layers. In each, the cost is the energy that the vehicle can no longer
    keep out of the dear periods.
    """
    depth = np.ptp(price) / _LEVELS
    cheap = price[:, None] < price.min() + depth * (np.arange(_LEVELS) + 0.5)

    def overflow_kwh(sets: Batteries) -> Array:
        need_kwh = sets.min_kwh[:, -1] - sets.min_kw @ sets.period_h
        kwh: Array = need_kwh[:, None] - ((sets.max_kw - sets.min_kw) * sets.period_h) @ cheap
        return kwh

    vehicle, base = pairs = np.nonzero(most)
    own, other = overflow_kwh(fleet)[vehicle], overflow_kwh(candidates)[base]
    value, gain = candidates.area()[base], np.zeros(most.shape)
    for part in (1, 0.7, 0.4):
        weight = part * most[pairs]
        taken = weight[:, None] * other
        lost_kwh = (taken.clip(0) + (own - taken).clip(0) - own.clip(0)).sum(axis=1)
        gain[pairs] = np.maximum(gain[pairs], weight * value - depth * lost_kwh)
    return gain
