"""Random batteries, and oracles for them that share no code with the engine."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from controller.flex import Batteries


def random_fleet(seed, count=8, periods=8):
    """Tight batteries of every kind that eq. 2 allows, over periods of unequal length."""
    return loose_fleet(seed, count, periods).tight()


def loose_fleet(seed, count, periods):
    rng = np.random.default_rng(seed)
    hours = rng.choice([0.02, 0.25, 0.5, 1.0], periods)
    start, times = rng.integers(0, periods // 2 + 1, (count, 1)), np.arange(periods)
    present = (times >= start) & (times < rng.integers(start + 1, periods + 1))

    def some(share):
        return rng.random((count, 1)) < share

    varying = np.where(some(0.3), rng.choice([0, 0.5, 1], (count, periods)), 1)
    max_kw = present * rng.uniform(3, 22, (count, 1)) * varying
    min_kw = -max_kw * some(0.3)
    # Bounds are drawn around one profile, so that no set is empty.
    fill = np.where(some(0.15), some(0.5), rng.random((count, periods)) * rng.random((count, 1)))
    path = np.cumsum((min_kw + fill * (max_kw - min_kw)) * hours, axis=1)
    below, above = (np.where(some(0.4), rng.uniform(0, 5, path.shape), 1e3) for _ in range(2))
    below[:, -1:] = 0
    above[:, -1:] = some(0.3) * rng.uniform(0, 10, (count, 1))
    return Batteries(min_kw, max_kw, path - below, path + above, hours)


def constraints(batteries):
    """`A u <= b` over all batteries' profiles, flattened."""
    periods = len(batteries.period_h)
    energy = np.tri(periods) * batteries.period_h
    one = np.vstack([energy, -energy, np.eye(periods), -np.eye(periods)])
    sides = np.hstack([batteries.max_kwh, -batteries.min_kwh, batteries.max_kw, -batteries.min_kw])
    return sparse.kron(sparse.eye_array(len(batteries)), one, format="csr"), sides.ravel()


def excess(batteries, profile_kw):
    matrix, sides = constraints(batteries)
    return (matrix @ profile_kw.ravel() - sides).max(initial=0)


def vertex(batteries, cost):
    """The profiles that minimise `sum(cost * power)`."""
    matrix, sides = constraints(batteries)
    shape = batteries.max_kw.shape
    found = linprog(
        np.broadcast_to(cost, shape).ravel(), matrix, sides + 1e-10, bounds=(None, None)
    )
    assert found.success, found.message
    return found.x.reshape(shape)


def least_miss(batteries, target_kw, *, largest, below=True):
    """The least miss of the total from a target: its largest in kW, or its sum in kWh."""
    matrix, sides = constraints(batteries)
    hours = batteries.period_h
    total = sparse.hstack([sparse.eye_array(len(hours))] * len(batteries))
    miss = np.ones((len(hours), 1)) if largest else np.eye(len(hours))
    found = linprog(
        np.append(np.zeros(matrix.shape[1]), 1 if largest else hours),
        sparse.block_array([[matrix, None], [total, -miss], [-total, -miss]]),
        np.concatenate([sides + 1e-10, target_kw, -target_kw + 1e6 * (not below)]),
        bounds=[(None, None)] * matrix.shape[1] + [(0, None)] * miss.shape[1],
    )
    assert found.success, found.message
    return found.fun


def least_peak(batteries):
    return least_miss(batteries, 0 * batteries.period_h, largest=True, below=False)


def assert_inside(model, fleet, seed=0, tries=4):
    """Extreme points of the model map to profiles that vehicles can follow, with the same sum."""
    rng = np.random.default_rng(seed)
    for _ in range(tries):
        battery_kw = vertex(model.batteries, rng.normal(size=model.batteries.max_kw.shape))
        vehicle_kw = model.disaggregate(battery_kw)
        assert excess(fleet, vehicle_kw) < 2e-6
        np.testing.assert_allclose(vehicle_kw.sum(axis=0), battery_kw.sum(axis=0), atol=1e-6)
