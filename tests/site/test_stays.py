"""Stays as batteries, against energies worked out by hand."""

import numpy as np
from pytest import approx

from controller.site.records import PowerLimit, Stay, Storage
from controller.site.stays import as_batteries

HOURS_S = 3600 * np.arange(5.0)


def bounds(*fields, **more):
    return [
        bound[0].tolist() for bound in as_batteries([Stay("s", *fields, **more)], HOURS_S).bounds
    ]


def test_part_of_a_period_gives_part_of_the_rating():
    _, max_kw, min_kwh, max_kwh = bounds(1800, 3600 * 2.25, 12, 8)
    assert max_kw == approx([4, 8, 2, 0])
    assert (min_kwh, max_kwh) == (approx([2, 10, 12, 12]), approx([4, 12, 12, 12]))


def test_a_longer_stay_must_get_only_what_it_cannot_get_later():
    *_, min_kwh, max_kwh = bounds(0, 3600 * 6, 25, 10)
    assert (min_kwh[-1], max_kwh[-1]) == approx((5, 25))


def test_an_impossible_request_is_cut_to_the_stay():
    min_kw, max_kw, *_ = bounds(0, 7200, 99, 10)
    assert min_kw == max_kw == approx([10, 10, 0, 0])


def test_overlapping_power_limits_take_the_lowest():
    limits = (PowerLimit(0, 7200, 6), PowerLimit(5400, 9000, 2))
    assert bounds(0, 14_400, 10, 10, power_limits=limits)[1] == approx([6, 4, 6, 10])


def test_a_battery_keeps_within_its_charge():
    min_kw, _, min_kwh, max_kwh = bounds(0, 14_400, 2, 10, storage=Storage(5, 40, 32, 28))
    assert (min_kwh, max_kwh) == (approx([-4, -4, -4, 2]), approx([8, 8, 7, 2]))
    assert min_kw[0] == approx(-4)
