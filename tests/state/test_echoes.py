"""Telling a meter that is stuck at 0 from a sleeping van, by the grid meter."""

from types import SimpleNamespace

import numpy as np
import pytest

from controller.state.meters.echoes import Echoes


def readings_until_found(draws, swing_kw, seed, readings=150):
    """An idle van's offer changes at each reading, beside a building that wanders."""
    random, echoes = np.random.default_rng(seed), Echoes()
    before_kw, building_kw = 50 + random.normal(0, swing_kw, 2 * readings).cumsum().reshape(2, -1)
    for number, rest_kw in enumerate(before_kw, -readings):
        echoes.drawing([], rest_kw, 300 * number)
    for number, offer_kw in enumerate(random.choice([1.4, 3.0, 5.0], readings)):
        grant = SimpleNamespace(power_kw=offer_kw)
        van = SimpleNamespace(key="van", grant=grant, raised_s=300 * number, cut_s=0)
        if echoes.drawing([van], building_kw[number] + draws * offer_kw, 300 * number + 60):
            return number
    return None


@pytest.mark.parametrize("swing_kw", [0, 1, 3, 10])
def test_a_restless_building_does_not_pass_for_a_sleeping_vans_echo(swing_kw):
    found = [readings_until_found(False, swing_kw, seed) for seed in range(100)]
    assert sum(each is not None for each in found) <= 1


def test_a_van_that_draws_unmetered_is_found_beside_a_calm_building():
    found = [readings_until_found(True, 0.2, seed) for seed in range(100)]
    assert None not in found and np.median(found) <= 8
