"""Base sets packed into the room that a schedule leaves in each vehicle, without a solver.

A vehicle's room is its set as seen from its schedule: the right-hand side `h - H u`, which is
never negative. Base sets here hold the zero profile too, so weights w are safe exactly when
`sum(w[k] * b[k]) <= room`, and the schedule stays in the model whatever they are.
"""

import numpy as np

from controller.flex.batteries import EPSILON, Array, Batteries, Index, chunks

_SAMPLE = 192
_NOISE = 1e-7


def pack(fleet: Batteries, schedule_kw: Array, count: int) -> tuple[Batteries, Array]:
    """At most `count` base sets, and their weights [N, K], to add to the schedule."""
    hours = fleet.period_h
    rng = np.random.default_rng(0)
    sample = np.sort(rng.permutation(len(fleet))[: max(_SAMPLE, 2 * count)])
    sampled = _room(fleet[sample], schedule_kw[sample])
    shapes = _candidates(sampled, hours, seeds=max(count, len(sample) // 4), rng=rng)
    value = shapes @ _worth(hours)
    chosen = best_cover(_most(sampled, shapes) * value, count)
    shapes, value = shapes[chosen], value[chosen]

    weights = np.zeros((len(fleet), len(shapes)))
    growth = np.full(shapes.shape, np.inf)
    for rows in chunks(len(fleet) if len(shapes) else 0):
        room = _room(fleet[rows], schedule_kw[rows])
        weights[rows] = _fill(room, shapes, value)
        # What is left is shared among a vehicle's base sets in proportion to their weights.
        spare = room.clip(0) / np.maximum(weights[rows].sum(axis=1, keepdims=True), EPSILON)
        for k, members in enumerate(weights[rows].T > 0):
            growth[k] = np.minimum(growth[k], spare[members].min(axis=0, initial=np.inf))
    grown = shapes + np.where(np.isfinite(growth), growth, 0)
    return Batteries.from_sides(grown, hours).tight(), weights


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


def _room(fleet: Batteries, schedule_kw: Array) -> Array:
    room = fleet.moved(-schedule_kw).sides()
    return np.where(room > _NOISE, room, 0)


def _worth(hours: Array) -> Array:
    """What each bound of a tight set is worth: the area between its energy bounds.

    The first period's range of power counts too, as that is what follows a live signal.
    """
    now = np.zeros(len(hours))
    now[0] = 2.0
    return np.concatenate([hours, hours, now, now])


def _candidates(room: Array, hours: Array, seeds: int, rng: np.random.Generator) -> Array:
    """What a vehicle's room has in common with that of its 0, 1, 3, 7... nearest neighbours."""
    size = room[:, 2 * len(hours) :].reshape(len(room), 2, len(hours)).sum(axis=1).max(axis=1)
    value = room @ _worth(hours)
    room, size, value = (table[size > 0] for table in (room, size, value))
    if not len(room):
        return room
    unit = room / size[:, None]
    # Square roots, since having no room at all in a period matters more than having a little.
    features = np.sqrt(unit / np.maximum(unit.mean(axis=1, keepdims=True), EPSILON))
    picks = rng.choice(len(room), min(seeds, len(room)), replace=False, p=value / value.sum())
    distance = (features**2).sum(axis=1) - 2 * features[picks] @ features.T
    neighbours = np.argsort(distance, axis=1)
    common, layers, taken = unit[picks], [], 0
    while taken < len(room):
        added = neighbours[:, taken : 2 * taken + 1 if taken > 3 else taken + 1]
        common = np.minimum(common, unit[added].min(axis=1))
        layers.append(common)
        taken += added.shape[1]
    shapes = Batteries.from_sides(np.vstack(layers), hours).tight().sides()
    shapes = shapes[shapes.max(axis=1) > 1e-4]
    shapes /= shapes.max(axis=1, keepdims=True)
    return np.where(shapes > 1e-12, shapes, 0)


def _most(room: Array, shapes: Array) -> Array:
    """The largest weight [N, K] of each shape alone that fits in each room."""
    # A shape cannot fit where it needs room and there is none, which settles most pairs quickly.
    blocked = (room <= 0).astype(np.float32) @ (shapes > 0).T.astype(np.float32)
    scarcity = np.divide(1, room, out=np.zeros_like(room), where=room > 0)
    most = np.zeros(blocked.shape)
    rows, columns = np.nonzero(blocked == 0)
    for part in chunks(len(rows)):
        row, column = rows[part], columns[part]
        most[row, column] = 1 / (scarcity[row] * shapes[column]).max(axis=1)
    return most


def _fill(room: Array, shapes: Array, value: Array) -> Array:
    """Weights [N, K]: each vehicle takes all it can of its best shape, then of the next best."""
    weights = np.zeros((len(room), len(shapes)))
    rows = np.arange(len(room))
    for _ in range(min(len(shapes), 3)):
        most = _most(room, shapes)
        best = (most * value).argmax(axis=1)
        weights[rows, best] += most[rows, best]
        room -= most[rows, best, None] * shapes[best]
        room[room < _NOISE] = 0
    return weights
