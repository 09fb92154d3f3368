"""What others ask of the fleet's power: a commitment, and after it a profile to follow."""

import numpy as np

from controller.flex import Array
from controller.flex.batteries import Index, Mask
from controller.flex.interior import Aim
from controller.flex.lp import ABSENT, LinearProgram
from controller.planning.charging import Charging
from controller.planning.fleet import Fleet
from controller.planning.plan import PlanRequest


def misses(lp: LinearProgram, request: PlanRequest, fleet: Fleet, charging: Charging) -> list[Aim]:
    """How far the plan is from what is asked, in the order of what matters most."""
    edges_s, hours = fleet.edges_s, fleet.hours
    each = np.arange(len(hours))

    def miss(counted: Mask, target_kw: Array, groups: Index) -> Aim:
        """Of each group of periods' mean. The square spreads a miss that cannot be avoided."""
        aimed = ~np.isnan(target_kw)
        if not aimed.any():
            return Aim()
        _, group = np.unique(groups[aimed], return_inverse=True)
        group_h = np.bincount(group, hours[aimed]).astype(float)
        row_of, part = np.full(len(hours), ABSENT), np.zeros(len(hours))
        part[aimed] = hours[aimed] / group_h[group]
        mean_kw = np.bincount(group, (part * target_kw)[aimed])
        rows = row_of[aimed] = lp.rows(mean_kw, mean_kw)[group]
        period = charging.period
        lp.add(row_of[period], charging.power, part[period] * charging.sign * counted)
        reach_kw = np.abs(mean_kw).max() + (fleet.rated_kw + fleet.discharge_kw).sum()
        missed = lp.variables(np.zeros((2, len(mean_kw))), reach_kw)
        lp.add(np.unique(rows), missed, [[1], [-1]])
        return Aim().charge(missed, group_h, group_h / max(np.abs(mean_kw).max(), 1.0))

    followed = miss(charging.known, request.target_kw[: len(hours)], each)
    if (committed_kw := request.committed_kw) is None:
        return [followed]
    market_period = np.searchsorted(committed_kw.edges_s, (edges_s[:-1] + edges_s[1:]) / 2)
    owed_kw = np.concatenate([[np.nan], committed_kw.values, [np.nan]])[market_period]
    counted = charging.known.copy()
    counted[counted] = request.committed[charging.vehicle[counted], charging.period[counted]]
    # The mean is what is owed. Holding it all through the market's period comes second.
    return [miss(counted, owed_kw, market_period), followed + miss(counted, owed_kw, each)]
