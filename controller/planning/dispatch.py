"""The dispatch program: the best profiles of a model's batteries for the site."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from controller.flex import Array, Batteries, Model
from controller.flex.lp import Index, LinearProgram
from controller.flex.pools import Pools

_RESERVE_SHARE = 0.15

# Weights, in units of `SiteGoal.nudge_per_kwh`. Each outranks those before it.
_PACE = 1.0
_KEEP_RUNNING = 2.0
_WEAR = 3.5
_EXPECTED = 500.0
_TARGET = 2000.0
_COMMITMENT = 20_000.0
_OVERLOAD = 1e7
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class CommitmentGoal:
    """A commitment, over T periods."""

    counts: Array
    """[N, T]: how much of each vehicle's power counts towards it."""
    target_kw: Array
    market_period: Index
    """The market period in whose mean each period is settled, or -1 where it is free."""


@dataclass(frozen=True)
class SiteGoal:
    """What the site pays for, over T periods."""

    other_kw: Array
    """The building's load, less its generation."""
    peak_price: float = 1.0
    free_peak_kw: float = 0.0
    """The peak that is paid for whatever the plan does."""
    interval: tuple[Array, float] | None = None
    """The billing interval under way: each period's share of it, and the mean kW so far."""
    risk_per_kwh: float = 0.0
    """The price of later energy close under the peak, where a surprise would raise it."""
    price_per_kwh: Array | float = 0.0
    target_kw: Array | float = np.nan
    """The fleet's power to track, where it is not NaN."""
    commitment: CommitmentGoal | None = None
    nudge_per_kwh: float = 0.01
    """The scale of preferences, which only choose between plans that cost the same."""
    reward_per_kwh: float = 0.01
    """What energy beyond the firm needs is worth."""
    eager: bool = True
    """Charge early, the most pressed first, when that is free."""
    expected: Batteries | None = None
    """Vehicles that have not come yet. They share the peak and the grid connection."""


@dataclass(frozen=True)
class Circuits:
    """R limits: `-export <= load_per_kw @ (surge * power) <= room`, for [R, N] @ [N, T]."""

    load_per_kw: Array
    room: Array
    export: Array
    expected_load_per_kw: Array
    surge: Array
    """A vehicle that is there for a third of a period draws three times its mean power."""


@dataclass(frozen=True)
class Preferences:
    """What N vehicles would like in the first period."""

    pace_kw: Array
    """The even rate that meets the need: all should get the same share of theirs."""
    keep_kw: Array
    """The power to keep up, which is at least that at which a running charger need not pause."""
    pools: Pools | None = None
    """With it, the rows above are for these pools of the model's vehicles."""


@dataclass(frozen=True)
class Dispatch:
    battery_kw: Array
    peak_kw: float
    cost: float
    """What the goal counts, without the preferences."""
    overloaded: bool
    """The model holds no profile that keeps the circuits' limits."""


def dispatch(
    model: Model,
    goal: SiteGoal,
    circuits: Circuits | None,
    preferences: Preferences | None,
    time_limit_s: float,
) -> Dispatch:
    batteries, nudge = model.batteries, goal.nudge_per_kwh
    hours = batteries.period_h
    # Scaled so that the faintest preference stays well above the solver's tolerance.
    scale = 1 / nudge
    lp = LinearProgram()
    power = lp.profiles(batteries)
    expected = lp.profiles(goal.expected) if goal.expected else np.empty((0, len(hours)), np.intp)
    lp.charge(expected, -_EXPECTED * hours)

    peak = lp.variables(goal.free_peak_kw, np.inf)
    lp.charge(peak, scale * goal.peak_price)
    rows = lp.rows(-np.inf, -goal.other_kw)
    lp.add(rows, np.vstack([power, expected]))
    lp.add(rows, peak, -1)
    if goal.risk_per_kwh:
        close = lp.variables(np.zeros(len(hours)), np.inf)
        rows = lp.rows(-np.inf, (1 - _RESERVE_SHARE) * goal.free_peak_kw - goal.other_kw)
        lp.add(rows, np.vstack([power, expected]))
        lp.add(rows, close, -1)
        lp.charge(close[1:], scale * goal.risk_per_kwh * hours[1:])
    if goal.interval:
        share, so_far_kw = goal.interval
        row = lp.rows(-np.inf, -so_far_kw - share @ goal.other_kw)
        lp.add(row, power, share)
        lp.add(row, peak, -1)

    lp.charge(power, scale * (goal.price_per_kwh - goal.reward_per_kwh) * hours)
    misses = _track_all(lp, model, power, goal)
    excess = hold_circuits(lp, model, power, circuits, expected) if circuits else None
    _prefer(lp, model, power, preferences, goal.eager)

    solution = lp.solve(time_limit_s, presolve="off")
    battery_kw, peak_kw = solution[power], float(solution[peak])
    cost = goal.peak_price * peak_kw + (goal.price_per_kwh * hours) @ battery_kw.sum(axis=0)
    cost += nudge * sum((solution[miss] * price).sum() for miss, price in misses)
    overloaded = excess is not None and solution[excess].max(initial=0) > _TOLERANCE
    return Dispatch(battery_kw, peak_kw, float(cost), overloaded)


def least_now(model: Model, planned_kw: Array, circuits: Circuits, time_limit_s: float) -> Array:
    """Profiles that go furthest below the plan in the first period and can still catch up."""
    lp = LinearProgram()
    power = lp.profiles(model.batteries)
    lp.add(lp.rows(-np.inf, planned_kw[:, 0] + 1e-6), power[:, 0])
    hold_circuits(lp, model, power, circuits)
    lp.charge(power[:, 0], 1)
    return lp.solve(time_limit_s, presolve="off")[power]


def hold_circuits(
    lp: LinearProgram, model: Model, power: Index, circuits: Circuits, expected: Index | None = None
) -> Index:
    """Add the circuits' rows. Returns the variables by which they give way if they must."""
    offset, matrix = model.weighted_sums(circuits.load_per_kw, circuits.surge)
    rows = lp.rows(-circuits.export - offset, circuits.room - offset)
    _add_matrix(lp, rows, power, matrix)
    if expected is not None:
        lp.add(rows[:, None], expected, circuits.expected_load_per_kw[:, None, None])
    excess = lp.variables(np.zeros(rows.shape), np.inf)
    lp.add(rows, excess, -1)
    lp.charge(excess, _OVERLOAD * model.batteries.period_h)
    return excess


def _add_matrix(lp: LinearProgram, rows: Index, power: Index, matrix: sparse.coo_array) -> None:
    lp.add(rows.ravel()[matrix.row], power.ravel()[matrix.col], matrix.data)


def _track_all(
    lp: LinearProgram, model: Model, power: Index, goal: SiteGoal
) -> list[tuple[Index, Array]]:
    hours = model.batteries.period_h
    target_kw, each = np.broadcast_to(goal.target_kw, hours.shape), np.arange(len(hours))
    aims = [(power, target_kw, np.where(np.isnan(target_kw), -1, each), _TARGET)]
    if commitment := goal.commitment:
        counted = lp.variables(np.full((1, len(hours)), -np.inf), np.inf)
        offset_kw, matrix = model.weighted_sums(
            np.ones((1, len(commitment.counts))), commitment.counts
        )
        rows = lp.rows(-offset_kw, -offset_kw)
        lp.add(rows, counted, -1)
        _add_matrix(lp, rows, power, matrix)
        # The mean is what is owed. Holding it all through the period is only preferred.
        held = np.where(commitment.market_period < 0, -1, each)
        aims.append((counted, commitment.target_kw, commitment.market_period, _COMMITMENT))
        aims.append((counted, commitment.target_kw, held, _TARGET))
    return [
        _track(lp, variables, hours, aim_kw, groups, weight)
        for variables, aim_kw, groups, weight in aims
        if groups.max() >= 0
    ]


def _track(
    lp: LinearProgram, power: Index, hours: Array, target_kw: Array, groups: Index, weight: float
) -> tuple[Index, Array]:
    """Charge for missing each group of periods' mean target, ever more steeply to spread a miss."""
    aimed = groups >= 0
    _, group = np.unique(groups[aimed], return_inverse=True)
    group_h = np.bincount(group, hours[aimed])
    part = hours[aimed] / group_h[group]
    mean_kw = np.bincount(group, part * target_kw[aimed])
    rows = lp.rows(mean_kw, mean_kw)
    lp.add(rows[group], power[:, aimed], part)
    size_kw = max(np.abs(mean_kw).max(), 1.0)
    widths_kw = size_kw * np.array([0.01, 0.02, 0.04, 0.08, 0.16, 0.32, np.inf])
    miss = lp.variables(np.zeros((2, len(rows))), widths_kw[:, None, None])
    lp.add(rows, miss, np.array([[1], [-1]]))
    price = weight * np.arange(1, len(widths_kw) + 1)[:, None, None] * group_h
    lp.charge(miss, price)
    return miss, price


def _prefer(
    lp: LinearProgram, model: Model, power: Index, preferences: Preferences | None, eager: bool
) -> None:
    batteries = model.batteries
    hours = batteries.period_h
    if eager:
        stay_h = (batteries.max_kw > 0) @ hours
        busy_h = batteries.max_kwh[:, -1] / np.maximum(batteries.max_kw.max(axis=1), 1e-9)
        pressure = 1 / (1 + np.maximum(stay_h - busy_h, 0))
        wait_days = np.minimum((np.cumsum(hours) - hours) / 24, 1)
        lp.charge(power, pressure[:, None] * wait_days * hours)

    two_way = batteries.min_kw < 0
    if two_way.any():
        discharge = lp.variables(0, np.inf, where=two_way)
        rows = lp.rows(0, np.inf, where=two_way)
        lp.add(rows, np.stack([power, discharge]))
        lp.charge(discharge, _WEAR * hours)

    if preferences:
        if pools := preferences.pools:
            model = Model(batteries, pools.sum(model.shift_kw), pools.sum(model.share))
        offset_kw, matrix = _first_period(model)
        for want_kw, weight, shared in (
            (preferences.pace_kw, _PACE, True),
            (preferences.keep_kw, _KEEP_RUNNING, False),
        ):
            granted = lp.variables(0, 1) if shared else lp.variables(0, 1, where=want_kw > 0)
            rows = lp.rows(-offset_kw, np.inf, where=want_kw > 0)
            _add_matrix(lp, rows, power, matrix)
            lp.add(rows, granted, -want_kw)
            lp.charge(granted, -weight * hours[0] * want_kw)


def _first_period(model: Model) -> tuple[Array, sparse.coo_array]:
    """Each vehicle's power in the first period, as an affine function of the batteries."""
    count, periods = model.batteries.max_kw.shape
    if model.share.ndim == 4:
        return model.shift_kw[:, 0], sparse.coo_array(
            model.share[:, :, 0].reshape(-1, count * periods)
        )
    vehicle, battery = np.nonzero(model.share)
    entries = (model.share[vehicle, battery], (vehicle, battery * periods))
    return model.shift_kw[:, 0], sparse.coo_array(entries, (len(model.share), count * periods))
