"""Ordered aims on a program that is small enough to solve by hand."""

import numpy as np
import pytest
from pytest import approx

from controller.flex import SolveError
from controller.flex.interior import Aim, Face
from controller.flex.lp import LinearProgram


def two_hours(need_kwh):
    """A vehicle of 10 kW, whose first hour is the dearer one."""
    lp = LinearProgram()
    power, short = lp.variables(np.zeros(2), 10), lp.variables(np.zeros(1), need_kwh)
    lp.add(lp.rows(need_kwh, need_kwh), np.append(power, short))
    return Face.whole(lp), power, Aim().charge(short, 1.0), Aim().charge(power, np.array([2, 1]))


@pytest.mark.parametrize(("need_kwh", "power_kw"), [(14, [4, 10]), (20, [10, 10])])
def test_taking_a_need_for_granted_gives_what_solving_for_it_does(need_kwh, power_kw):
    whole, power, need, bill = two_hours(need_kwh)
    for face in (whole.sparing([need]), whole.settled([need])):
        assert face.minimised(bill)[power] == approx(power_kw, abs=1e-4)


@pytest.mark.parametrize("need_kwh", [20.01, 25, 1000])
def test_a_need_that_cannot_be_met_is_proven_so_and_then_met_as_far_as_it_can(need_kwh):
    whole, power, need, bill = two_hours(need_kwh)
    with pytest.raises(SolveError, match="no answer keeps all the rows"):
        whole.sparing([need]).minimised(bill)
    assert whole.settled([need]).minimised(bill)[power] == approx([10, 10], abs=1e-4)
