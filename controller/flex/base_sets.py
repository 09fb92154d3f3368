"""Base sets that fit inside vehicles: candidates, how much of each fits, and a choice of K."""

import numpy as np

from controller.flex.batteries import EPSILON, Array, Batteries, Index, chunks

NOISE = 1e-7
"""Room below this counts as none."""
SAMPLE = 250
"""Base sets are chosen for about this many batteries, which stand for the rest."""


def denoised(room: Array) -> Array:
    return np.where(room > NOISE, room, 0)


def overlaps(room: Array, period_h: Array, seeds: int) -> Batteries:
    """What the room [N, 4T] of some vehicles shares with that of their 0, 1, 2... nearest ones."""
    size = room[:, 2 * len(period_h) :].reshape(len(room), 2, -1).sum(axis=1).max(axis=1)
    room, size = room[size > 0], size[size > 0]
    if not len(room):
        return Batteries.from_sides(room, period_h)
    unit, odds = room / size[:, None], room.sum(axis=1) / room.sum()
    # Square roots, since having no room at all in a period matters more than having a little.
    features = np.sqrt(unit / np.maximum(unit.mean(axis=1, keepdims=True), EPSILON))
    picks = np.random.default_rng(0).choice(len(room), min(seeds, len(room)), False, odds)
    neighbours = np.argsort((features**2).sum(axis=1) - 2 * features[picks] @ features.T, axis=1)
    common, layers, taken = unit[picks], [], 0
    while taken < len(room):
        added = neighbours[:, taken : 2 * taken + 1 if taken > 3 else taken + 1]
        common = np.minimum(common, unit[added].min(axis=1))
        layers.append(common)
        taken += added.shape[1]
    sides = Batteries.from_sides(np.vstack(layers), period_h).tight().sides()
    sides = sides[sides.max(axis=1) > 1e-4]
    return Batteries.from_sides(np.where(sides > 1e-12, sides, 0), period_h)


def most_weights(room: Array, need: Array) -> Array:
    """The largest w [N, K] for which `w * need[k] <= room[i]`. Neither may be negative."""
    # A set cannot fit where it needs room and there is none, which settles most pairs quickly.
    blocked = (room <= 0).astype(np.float32) @ (need > 0).T.astype(np.float32)
    scarcity = np.divide(1, room, out=np.zeros_like(room), where=room > 0)
    most = np.zeros(blocked.shape)
    rows, columns = np.nonzero(blocked == 0)
    for part in chunks(len(rows)):
        row, column = rows[part], columns[part]
        most[row, column] = 1 / (scarcity[row] * need[column]).max(axis=1)
    return most


def best_cover(gain: Array, count: int) -> Index:
    """At most `count` columns of `gain` [N, C], for a high sum of each row's best among them.

    Columns are added greedily, and then swapped one at a time.
    """
    gain = np.ascontiguousarray(gain.T, np.float32)
    chosen: list[int] = []
    for slot in [*range(count)] * 2 if len(gain) else []:
        others = chosen[:slot] + chosen[slot + 1 :]
        held = gain[others].max(axis=0, initial=0)
        totals = np.maximum(gain, held).sum(axis=1)
        if slot <= len(chosen) and totals.max() > held.sum() * (1 + 1e-5):
            chosen[slot : slot + 1] = [int(totals.argmax())]
    return np.array(chosen, np.intp)
