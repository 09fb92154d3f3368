"""Exact compression: many plain vehicles as the sum of a few unit shapes.

The shape (a, d, m) may draw up to 1 kW in the periods a to d - 1, and needs m periods of that. On
equal periods, a vehicle that needs m + f periods at R kW is exactly R (1 - f) times the shape for m
plus R f times the shape for m + 1. A first or last period that is partly usable splits the stay in
the same way. Equal shapes add up, so the number of batteries stops growing with the fleet.
"""

import numpy as np
from scipy import sparse

from controller.flex.batteries import EPSILON, Array, Batteries, Index, Mask, chunks
from controller.flex.model import Model


def compress(fleet: Batteries) -> Model:
    """A model that equals a tight fleet's aggregate, with as few batteries as shapes allow."""
    hours, count = fleet.period_h, len(fleet)
    if count < 2 or np.ptp(hours) > EPSILON:
        return Model.exact(fleet)
    parts = zip(*(_split(fleet[rows]) for rows in chunks(count)), strict=True)
    plain, shapes, weights = map(np.concatenate, parts)
    rows, columns = np.nonzero((weights > 0) & plain[:, None])
    grid = (len(hours) + 2,) * 3
    codes, shape = np.unique(
        np.ravel_multi_index(shapes[rows, :, columns].T, grid), return_inverse=True
    )
    others = np.flatnonzero(~plain)
    if not 0 < len(codes) + len(others) < count:
        return Model.exact(fleet)

    first, stop, busy = np.unravel_index(codes, grid)
    weights = weights[rows, columns]
    scale = np.bincount(shape, weights).astype(float)
    times = np.arange(len(hours))
    max_kw = scale[:, None] * ((times >= first[:, None]) & (times < stop[:, None]))
    need_kwh = scale * busy * hours[0]
    batteries = Batteries.join(Batteries.charging(max_kw, need_kwh, need_kwh, hours), fleet[others])
    shares = np.append(weights / scale[shape], np.ones(len(others)))
    places = np.append(rows, others), np.append(shape, len(codes) + np.arange(len(others)))
    share = sparse.csr_array((shares, places), shape=(count, len(batteries)))
    return Model(batteries, np.zeros(fleet.max_kw.shape), share)


def _split(fleet: Batteries) -> tuple[Mask, Index, Array]:
    """Which vehicles are plain, their shapes [N, (a, d, m), 3], and the weights [N, 3]."""
    max_kw, need_kwh, hours = fleet.max_kw, fleet.max_kwh[:, -1], fleet.period_h
    rows = np.arange(len(fleet))
    rate_kw = max_kw.max(axis=1)
    unit_kw = np.maximum(rate_kw, EPSILON)
    present = max_kw > 0
    first, last = present.argmax(axis=1), len(hours) - 1 - present[:, ::-1].argmax(axis=1)
    early, late = max_kw[rows, first] / unit_kw, max_kw[rows, last] / unit_kw
    busy, extra = np.divmod(need_kwh / (unit_kw * hours[0]), 1)
    length = np.maximum(last - first - 1 + early + late, 0)
    # With both ends partly usable, or any dip between them, the split would lose something.
    plain = (np.maximum(early, late) >= 1 - 1e-12) & (
        np.abs(max_kw.sum(axis=1) - rate_kw * length) < EPSILON
    )
    plain &= (fleet.min_kw >= 0).all(axis=1) & (need_kwh - fleet.min_kwh[:, -1] < EPSILON)
    plain &= ~np.logical_or(*fleet.binding_energy()).any(axis=1)
    # Bounds on power from below must follow from the need, too.
    slack_kw = (max_kw @ hours - need_kwh) / hours[0]
    plain &= (fleet.min_kw <= np.maximum(max_kw - slack_kw[:, None], 0) + EPSILON).all(axis=1)
    plain |= ~(present | (fleet.min_kw != 0)).any(axis=1)

    # Slice the rating into layers. The lower ones have the partial period and the extra one.
    part = np.minimum(early, late)
    cuts = np.sort(np.column_stack([0 * part, part, extra, 0 * part + 1]), axis=1)
    middle = (cuts[:, 1:] + cuts[:, :-1]) / 2
    shapes = [
        first[:, None] + (middle > early[:, None]),
        last[:, None] + (middle < late[:, None]),
        busy[:, None] + (middle < extra[:, None]),
    ]
    layers = np.diff(cuts, axis=1)
    return (
        plain,
        np.stack(shapes, axis=1).astype(np.intp),
        rate_kw[:, None] * layers * (layers > 1e-11),
    )
