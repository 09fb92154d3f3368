"""Mehrotra's predictor and corrector, for variables between 0 and 1.

Its steps are longer than the textbook's. In a large fleet, a few variables near their bounds would
hold each step back. So the step goes further, those few stop short, and the next step mends the
rows that this upsets.
"""

import numpy as np

from controller.flex.batteries import EPSILON, Array, Mask
from controller.flex.lp import SolveError
from controller.flex.normal import NormalEquations

_MOST_STEPS = 100
_MET, _NEARLY_MET = 1e-7, 1e-4
"""How far a row may be off, as a share of its range. The second holds once steps do not help."""
_STEPS_IN_VAIN = 3
_DAMPING = 1e-6
"""Keeps the weights of a step within what rounding can tell apart."""
_MOST_ERROR = 4.0
"""The most of a variable's slack that is corrected for. More makes long steps swing."""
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
    # Each variable less its two bounds, and how hard each of those pushes it up.
    room = _SIDES * np.maximum([start, 1 - start], EPSILON)
    push = 0.1 * size / room + _SIDES * np.maximum(_SIDES * cost, 0)
    pull, off, in_vain = -cost - curvature * start, np.inf, 0
    slack, growth, wanted = np.empty((3, *room.shape))

    for _ in range(_MOST_STEPS):
        miss = right - equations.matrix @ room[0]
        mean = np.vdot(room, push) / total
        off, last_off = np.abs(miss).max(), off
        stalls = off > last_off / 2
        in_vain = in_vain + 1 if stalls and mean < precision else 0
        met = off < (_MET if in_vain < _STEPS_IN_VAIN else _NEARLY_MET)
        lower, upper = np.divide(push, room, out=growth)
        if met and mean < precision and pull.clip(0).sum() - pull @ room[0] < 5 * precision * total:
            return room[0], np.maximum(lower, upper) < size, price
        if stalls and not met and _rules_out(right, price, pull + cost + curvature * room[0]):
            raise SolveError("no answer keeps all the rows")
        lower += upper
        lower += stiffness
        equations.factorise(1 / lower)

        # Head straight for the answer. The less that errs, the less slack is kept.
        np.divide(equations.solve(miss, pull)[0], room, out=growth)
        np.multiply(np.add(growth, 1, out=wanted), growth, out=wanted)
        np.minimum(wanted, _MOST_ERROR, out=wanted)
        np.multiply(room, push, out=slack)
        centring = min(np.vdot(slack, np.abs(wanted, out=growth)) / (total * mean), 0.3)

        # Then aim for that much slack, and allow for the error.
        wanted += np.divide(max(centring * mean, precision / 5) * size, slack, out=slack)
        corrected = np.einsum("ij,ij->j", wanted, push)
        corrected += pull
        step, price_step, pulled = equations.solve(miss, corrected)
        wanted -= np.divide(step, room, out=growth)

        # Go the fourth root of the textbook's way. Every variable keeps a share of its room.
        kept = min(max(centring, 0.001), 0.1)
        primal, dual = (max(loss, 1) ** -0.25 for loss in (-growth.min(), 1 - wanted.min()))
        step *= primal
        least, most = np.multiply(room, kept - 1, out=growth)
        room += np.minimum(np.maximum(step, least, out=step), most, out=step)
        wanted *= dual
        wanted += 1 - dual
        push *= np.maximum(wanted, kept, out=wanted)
        price += dual * price_step
        pulled -= corrected
        pulled *= dual
        pull += pulled
        if curved:
            step *= curvature
            pull -= step
    raise SolveError(f"no plan was found in {_MOST_STEPS} steps")


def _rules_out(right: Array, price: Array, worth: Array) -> bool:
    """Farkas's proof: at these prices the rows ask for more than any x is worth."""
    return bool(price @ right - np.maximum(worth, 0).sum() > _MET * np.abs(price).sum())
