import cvxpy as cp
import numpy as np
import pytest

from controller import flex
from controller.errors import InputError
from controller.flex.paper import cluster
from sim import fleets
from tests.support.batteries import assert_inside, random_fleet


def as_printed(fleet, count, joint):
    """The optimum of program (24), with every row and matrix of the paper."""
    label, base_sets = cluster(fleet, count)
    hours, h, b = fleet.period_h, fleet.sides(), base_sets.sides()
    periods = len(hours)
    energy = np.tri(periods) * hours
    matrix = np.vstack([energy, -energy, np.eye(periods), -np.eye(periods)])
    mu, sigma = cp.Variable((count, periods)), cp.Variable(count, nonneg=True)
    gamma, conditions = cp.Variable((len(fleet), periods)), []
    for group in [range(count)] if joint else [[k] for k in range(count)]:
        members = np.flatnonzero(np.isin(label, group))
        pairs = [(k, i) for k in group for i in members]
        maps = {pair: cp.Variable((periods, periods)) for pair in pairs}
        lambdas = {pair: cp.Variable((4 * periods, 4 * periods), nonneg=True) for pair in pairs}
        conditions += [
            sum(mu[k] for k in group) == sum(gamma[i] for i in members),
            *(sigma[k] * np.eye(periods) == sum(maps[k, i] for i in members) for k in group),
            *(lambdas[pair] @ matrix == matrix @ maps[pair] for pair in pairs),
            *(
                sum(lambdas[k, i] @ b[k] for k in group) <= h[i] - matrix @ gamma[i]
                for i in members
            ),
        ]
    sizes = np.bincount(label)
    distance = sum(cp.norm(matrix @ mu[k] + (sigma[k] - sizes[k]) * b[k]) for k in range(count))
    return cp.Problem(cp.Minimize(distance), conditions).solve(cp.CLARABEL)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("joint", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_the_reduced_program_has_the_optimum_of_the_printed_one(seed, joint):
    fleet = random_fleet(seed, count=6, periods=5)
    label, base_sets = cluster(fleet, 2)
    found = flex.fit_paper(fleet, 2, joint).batteries.sides()
    distance = np.linalg.norm(found - np.bincount(label)[:, None] * base_sets.sides(), axis=1).sum()
    assert distance == pytest.approx(as_printed(fleet, 2, joint), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("joint", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_any_batteries_fit_inside(seed, joint):
    fleet = random_fleet(seed, count=9, periods=6)
    assert_inside(flex.fit_paper(fleet, 1 + seed % 3, joint), fleet, seed, tries=3)


@pytest.mark.parametrize("joint", [True, False])
def test_homothets_come_out_exact(joint):
    rng = np.random.default_rng(0)
    shapes = random_fleet(3, count=2, periods=6)
    shift_kw = rng.normal(0, 0.1, (10, 6)) + 50 * (np.arange(10) % 2)[:, None]
    fleet = shapes[np.arange(10) % 2].scaled(rng.uniform(0.7, 1.3, 10)).moved(shift_kw)
    model = flex.fit_paper(fleet, 2, joint)
    assert flex.retained(model.batteries, fleet) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("count", [30, 5000])
def test_a_program_that_is_too_large_is_refused_with_advice(count):
    with pytest.raises(InputError, match=r"too large: lower the number of periods.*fast"):
        flex.fit_paper(fleets.large(0, count).batteries(), 5, joint=True)


def test_the_time_limit_stops_the_solver():
    with pytest.raises(flex.SolveError, match="ran out of time"):
        flex.fit_paper(fleets.paper(0, 10).batteries(), 2, joint=False, time_limit_s=1e-3)
