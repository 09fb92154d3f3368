"""Who gets how much when the limits do not allow all needs to be met."""

import numpy as np

from controller.flex import Array, Batteries, Model
from controller.flex.lp import LinearProgram
from controller.planning.dispatch import Circuits, hold_circuits

_MOST_ROUNDS = 6


def fair_shares(
    fleet: Batteries,
    need_kwh: Array,
    had_kwh: Array,
    whole_kwh: Array,
    priority: Array,
    circuits: Circuits,
    time_limit_s: float,
) -> Array:
    """The energy that each vehicle can be promised, of the `need_kwh` that it still lacks.

    Higher priorities are served first. Within one, the vehicle that gets the smallest share of
    its `whole_kwh` gets as much as possible, then the next, and so on. `fleet` must allow each
    vehicle to get nothing.
    """
    promised_kwh = np.minimum(need_kwh, 0)
    for level in np.unique(priority)[::-1]:
        rising = (priority == level) & (need_kwh > 1e-6)
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            if not rising.any():
                break
            lp = LinearProgram()
            power = lp.profiles(fleet)
            hold_circuits(lp, Model.exact(fleet), power, circuits)
            # The margin keeps rounding from making a promise impossible to keep.
            got = lp.variables(promised_kwh - 1e-6, np.where(rising, need_kwh, promised_kwh))
            rows = lp.rows(np.zeros(len(fleet)), np.inf)
            lp.add(rows[:, None], power, fleet.period_h)
            lp.add(rows, got, -1)
            if rounds_left:
                share = lp.variables(0, 1)
                held_back = lp.rows(-had_kwh, np.inf, where=rising)
                lp.add(held_back, got)
                lp.add(held_back, share, -whole_kwh)
                lp.charge(share, -whole_kwh[rising].sum())
            else:
                # Out of rounds: the rest only must not leave capacity unused.
                lp.charge(got, -1)
            solution = lp.solve(time_limit_s, presolve="off")
            if not rounds_left:
                promised_kwh[rising] = solution[got][rising]
                break
            fair_kwh = np.maximum(solution[share] * whole_kwh - had_kwh, 0)
            promised_kwh[rising] = np.minimum(fair_kwh, need_kwh)[rising]
            rising &= (solution.dual(held_back) < 1e-7) & (solution[share] < 1 - 1e-9)
    return np.where(promised_kwh < need_kwh - 1e-6, np.maximum(promised_kwh - 1e-5, 0), need_kwh)
