"""Mehrotra's predictor and corrector, for variables between 0 and 1."""

import numpy as np

from controller.flex.batteries import EPSILON, Array, Mask
from controller.flex.lp import SolveError
from controller.flex.normal import NormalEquations

_MOST_STEPS = 100
_MET, _NEARLY_MET = 1e-7, 1e-4
"""How far a row may be off, as a share of its range. The second holds once steps do not help."""
_DAMPING = 1e-6
"""Keeps the weights of a step within what rounding can tell apart."""
_SIDES = np.array([[1.0], [-1.0]])


def minimise(
    equations: NormalEquations,
    right: Array,
    aim: tuple[Array, Array],
    start: Array,
    size: Array,
    precision: float,
) -> tuple[Array, Mask, Array]:
    """The least `cost @ x + curvature @ x**2 / 2` with `A x = right`, for a mean cost of about 1.

    Returns x, which of its variables are off their bounds, and the rows' prices. Arrays of the
    fleet's size are changed in place, since most of the time goes into passing over them.
    """
    (cost, curvature), price = aim, np.zeros(len(right))
    if not len(right) or not len(start):
        best = np.clip(-cost / curvature.clip(EPSILON), 0, 1)
        return np.where(cost != 0, best, start), cost == 0, price
    curved, stiffness, total = curvature.any(), curvature + _DAMPING, 2 * size.sum()
    # Each variable's distance from its two bounds, and how hard each of those pushes.
    room = np.stack([start, 1 - start]).clip(EPSILON)
    push = 0.1 * size / room + (_SIDES * cost).clip(0)
    pull, off = -cost - curvature * start, np.inf
    slack, signed, growth, wanted = np.empty((4, *room.shape))

    for _ in range(_MOST_STEPS):
        miss = right - equations.matrix @ room[0]
        mean = np.multiply(room, push, out=slack).sum() / total
        off, last_off = np.abs(miss).max(), off
        met = off < (_NEARLY_MET if off > last_off / 2 else _MET)
        if met and mean < precision and pull.clip(0).sum() - pull @ room[0] < 5 * precision * total:
            return room[0], (push < room * size).all(axis=0), price
        if not met and _rules_out(right, price, pull + cost + curvature * room[0]):
            raise SolveError("no answer keeps all the rows")
        np.divide(_SIDES, room, out=signed)
        np.multiply(push, signed, out=wanted)
        equations.factorise(1 / (wanted[0] - wanted[1] + stiffness))

        # Head straight for the answer, to see how much slack that leaves.
        np.multiply(equations.solve(miss, pull)[0], signed, out=growth)
        primal, dual = 1 / max(-growth.min(), 1), 1 / max(1 + growth.max(), 1)
        np.multiply(np.add(growth, 1, out=wanted), growth, out=wanted)
        change = (primal - dual) * np.vdot(slack, growth) - primal * dual * np.vdot(slack, wanted)
        centring = (1 - dual + change / (total * mean)) ** 3

        # Then aim for a share of the slack, and allow for the first try's curvature.
        wanted += np.divide(max(centring * mean, precision / 5) * size, slack, out=slack)
        np.multiply(wanted, push, out=slack)
        corrected = pull + slack[0] - slack[1]
        step, price_step, pulled = equations.solve(miss, corrected)
        wanted -= np.multiply(step, signed, out=growth)
        wanted -= 1

        way = min(max(1 - 10 * centring, 0.99), 0.999)
        primal, dual = (way / max(-each.min(), way) for each in (growth, wanted))
        for values, relative, length in ((room, growth, primal), (push, wanted, dual)):
            relative *= length
            relative += 1
            values *= relative
        price += dual * price_step
        pulled -= corrected
        pull += dual * pulled
        if curved:
            pull -= primal * curvature * step
    raise SolveError(f"no plan was found in {_MOST_STEPS} steps")


def _rules_out(right: Array, price: Array, worth: Array) -> bool:
    """Farkas's proof: at these prices the rows ask for more than any x is worth."""
    return bool(price @ right - np.maximum(worth, 0).sum() > _MET * np.abs(price).sum())
