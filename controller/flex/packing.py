"""Base sets packed into the room that a schedule leaves in each vehicle, without a solver.

A vehicle's room is its set as seen from its schedule: the right-hand side `h - H u`, which is
never negative. Base sets here hold the zero profile too, so weights w are safe exactly when
`sum(w[k] * b[k]) <= room`, and the schedule stays in the model whatever they are.
"""

import numpy as np

from controller.flex.base_sets import NOISE, SAMPLE, best_cover, denoised, most_weights, overlaps
from controller.flex.batteries import EPSILON, Array, Batteries, chunks
from controller.flex.model import Model

_NOW_H = 2.0
"""The first period's range of power follows a live signal, so it counts like this many hours'."""


def pack(fleet: Batteries, schedule_kw: Array, count: int) -> Model:
    """A model of at most `count` batteries, in which some profile maps to the schedule."""
    hours = fleet.period_h
    sample = np.random.default_rng(0).permutation(len(fleet))[: max(SAMPLE, 4 * count)]
    sampled = denoised(fleet[sample].room(schedule_kw[sample]))
    candidates = overlaps(sampled, hours, seeds=max(count, len(sample) // 4))
    value = candidates.area() + _NOW_H * (candidates.max_kw - candidates.min_kw)[:, 0]
    chosen = best_cover(most_weights(sampled, candidates.sides()) * value, count)
    shapes, value = candidates[chosen].sides(), value[chosen]

    weights = np.zeros((len(fleet), len(shapes)))
    growth = np.full(shapes.shape, np.inf)
    for rows in chunks(len(fleet) if len(shapes) else 0):
        room = denoised(fleet[rows].room(schedule_kw[rows]))
        weights[rows] = _fill(room, shapes, value)
        # What is left is shared among a vehicle's base sets in proportion to their weights.
        spare = room / np.maximum(weights[rows].sum(axis=1, keepdims=True), EPSILON)
        for k, members in enumerate(weights[rows].T > 0):
            growth[k] = np.minimum(growth[k], spare[members].min(axis=0, initial=np.inf))
    grown = Batteries.from_sides(shapes + np.where(np.isfinite(growth), growth, 0), hours)
    return Model.of_weights(grown.tight(), weights, schedule_kw)


def _fill(room: Array, shapes: Array, value: Array) -> Array:
    """Weights [N, K]: each vehicle takes all it can of its best shape, then of the next best."""
    weights = np.zeros((len(room), len(shapes)))
    rows = np.arange(len(room))
    for _ in range(min(len(shapes), 3)):
        most = most_weights(room, shapes)
        best = (most * value).argmax(axis=1)
        weights[rows, best] += most[rows, best]
        room -= most[rows, best, None] * shapes[best]
        room[room < NOISE] = 0
    return weights
