"""From the power that each vehicle should get to setpoints that chargers and circuits allow."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from controller.flex.batteries import Array, Index, Mask

_SLACK = 1e-7
_PASSES = 4
_SOLVER_KW = 0.002
"""A plan may be this far under what it means, which must not cost a whole step."""


@dataclass(frozen=True)
class Limits:
    """R limits over N vehicles: `sum(load_per_kw * max(power, reserved_kw)) <= room`."""

    load_per_kw: Array
    reserved_kw: Array
    room: Array

    @classmethod
    def of(cls, load_per_kw: Array, room: Array, reserved_kw: Array | float = -np.inf) -> Self:
        return cls(load_per_kw, np.broadcast_to(reserved_kw, load_per_kw.shape), room)

    @classmethod
    def total(cls, count: int, room_kw: float) -> Self:
        return cls.of(np.ones((1, count)), np.array([room_kw]))

    def __and__(self, other: Self) -> Self:
        return type(self)(
            np.vstack([self.load_per_kw, other.load_per_kw]),
            np.vstack([self.reserved_kw, other.reserved_kw]),
            np.concatenate([self.room, other.room]),
        )

    def loads(self, power_kw: Array) -> Array:
        return self.load_per_kw * np.maximum(power_kw, self.reserved_kw)

    def headroom(self, power_kw: Array) -> Array:
        return np.asarray(self.room - self.loads(power_kw).sum(axis=1)).clip(0)

    def grow(self, power_kw: Array, goal_kw: Array) -> Array:
        """Raise vehicles towards their goals, all by the same share of the way, as far as fits."""
        goal_kw = np.maximum(goal_kw, power_kw)
        for _ in range(_PASSES):
            headroom = self.headroom(power_kw)[:, None]
            # Under a full limit, a vehicle can still rise to what is reserved for it anyway.
            full = (headroom <= _SLACK) & (self.load_per_kw > 0)
            ceiling_kw = np.where(full, self.reserved_kw, np.inf).min(axis=0, initial=np.inf)
            reach_kw = np.clip(ceiling_kw, power_kw, goal_kw)
            added = self.loads(reach_kw) - self.loads(power_kw)
            fits = headroom / np.maximum(added.sum(axis=1, keepdims=True), _SLACK)
            share = np.where(added > 0, fits, 1).min(axis=0, initial=1)
            power_kw = power_kw + share * (reach_kw - power_kw)
            if (share == 1).all():
                break
        return power_kw

    def admit(self, power_kw: Array, goal_kw: Array, queue: Index) -> Array:
        """Raise the vehicles in `queue` all the way to their goals or not at all, first to last."""
        power_kw = power_kw.copy()
        queue = queue[goal_kw[queue] > power_kw[queue]]
        if not len(queue):
            return power_kw
        added = (self.loads(goal_kw) - self.loads(power_kw))[:, queue]
        headroom = self.headroom(power_kw)[:, None] + _SLACK
        while len(queue):
            # Each round takes at least the first that fits, and whoever fits behind all before it.
            possible = (added <= headroom).all(axis=0)
            queue, added = queue[possible], added[:, possible]
            taken = ((added.cumsum(axis=1) <= headroom) | (added == 0)).all(axis=0)
            power_kw[queue[taken]] = goal_kw[queue[taken]]
            headroom = np.maximum(headroom - added[:, taken].sum(axis=1, keepdims=True), 0)
            queue, added = queue[~taken], added[:, ~taken]
        return power_kw


@dataclass(frozen=True)
class Claims:
    """What N vehicles should and can get. A setpoint is 0, or whole steps from min to max."""

    want_kw: Array
    floor_kw: Array
    """With less than this it would be late."""
    min_kw: Array
    max_kw: Array
    step_kw: Array
    probe_kw: Array
    """To be offered on top of the budget, since the vehicle will not draw it."""
    priority: Array
    slack_h: Array
    """How long it could wait and still finish."""
    running: Mask
    must_run: Mask
    urgent: Mask

    def taking(self, total_kw: float, uptake: Array) -> Self:
        """With wants that draw at least this much: first by feeding less back, then by charging."""
        want_kw = self.want_kw
        if want_kw @ uptake >= total_kw:
            return self
        # A step more, since setpoints are rounded.
        for goal_kw, more_kw in ((want_kw.clip(0), 0), (self.max_kw, self.step_kw.max())):
            way_kw = (goal_kw - want_kw).clip(0)
            if (missing_kw := total_kw - want_kw @ uptake) > _SLACK:
                part = (missing_kw + more_kw) / max(way_kw @ uptake, _SLACK)
                want_kw = want_kw + min(part, 1) * way_kw
        return replace(self, want_kw=want_kw)

    def round_down(self, power_kw: Array) -> Array:
        """Whole steps, rounded towards zero."""
        steps = np.floor(np.abs(power_kw) / self.step_kw + 1e-6)
        return np.asarray(np.sign(power_kw) * steps * self.step_kw)


def allocate(
    claims: Claims, limits: Limits, exports: Limits, aim_kw: float, cap_kw: float
) -> Array:
    """Setpoints within `limits` that are near the wants and add up to about `aim_kw`.

    What is fed back, less what is drawn, stays within `exports`.
    Minimum currents may take the total from there up to `cap_kw`. Only vehicles that must run, or
    would otherwise be late, take it further.
    """
    power_kw = np.minimum(claims.want_kw, claims.max_kw)
    # If those that were to take what is fed back get less, less may be fed back.
    for _ in range(_PASSES):
        out_kw = np.maximum(-claims.want_kw, 0)
        if out_kw.any():
            room = exports.room + exports.load_per_kw @ power_kw.clip(0)
            out_kw = replace(exports, room=room).grow(
                0 * out_kw, out_kw + _SOLVER_KW * (out_kw > 0)
            )
        power_kw = _share(claims, limits, claims.round_down(out_kw), aim_kw, cap_kw)
        if not out_kw.any() or (exports.load_per_kw @ -power_kw <= exports.room + _SLACK).all():
            break
    return power_kw


def _share(claims: Claims, limits: Limits, out_kw: Array, aim_kw: float, cap_kw: float) -> Array:
    """Setpoints, given what is fed back."""
    min_kw, max_kw, count = claims.min_kw, claims.max_kw, len(claims.want_kw)
    want_kw = np.minimum(claims.want_kw, max_kw)
    able = (max_kw > 0) & (max_kw >= min_kw - _SLACK) & (want_kw >= 0)
    order = np.lexsort((claims.slack_h, ~claims.running, -claims.priority))
    capped = limits & Limits.total(count, cap_kw + _SOLVER_KW)
    aimed = limits & Limits.total(count, aim_kw + _SOLVER_KW)

    def queue(chosen: Mask) -> Index:
        return order[(chosen & able)[order]]

    def where_started(power_kw: Array, goal_kw: Array) -> Array:
        return np.where(able & (power_kw >= min_kw - _SLACK), goal_kw, power_kw)

    power_kw = np.where(out_kw >= min_kw - _SLACK, -out_kw, 0.0)
    power_kw = limits.admit(power_kw, min_kw, queue(claims.must_run))
    # Stopping at half the minimum and starting at all of it keeps chargers from flapping.
    wanted = (want_kw > 0) & (want_kw + _SOLVER_KW >= np.where(claims.running, 0.5, 1) * min_kw)
    floor_kw = np.minimum(claims.floor_kw, want_kw)
    for priority in np.unique(claims.priority)[::-1]:
        level = claims.priority == priority
        power_kw = limits.admit(power_kw, min_kw, queue(level & claims.urgent & (want_kw > 0)))
        power_kw = limits.grow(power_kw, where_started(power_kw, floor_kw * level))
        power_kw = capped.admit(power_kw, min_kw, queue(level & wanted))
        power_kw = capped.grow(power_kw, where_started(power_kw, want_kw * level))

    # What minimums and full circuits left over goes to whoever can use it.
    power_kw = aimed.admit(power_kw, min_kw, queue(claims.running))
    power_kw = capped.admit(power_kw, min_kw, queue(want_kw > 0))
    if aim_kw - power_kw.sum() > _SOLVER_KW:
        power_kw = aimed.grow(power_kw, where_started(power_kw, max_kw))
        # Room that is kept for a waiting charger's fallback can serve no other vehicle.
        kept = limits.reserved_kw.max(axis=0, initial=0) >= min_kw - _SLACK
        if len(waiting := queue(kept & (power_kw == 0) & (min_kw > 0))):
            power_kw = aimed.admit(power_kw, min_kw, waiting)
            power_kw = aimed.grow(power_kw, where_started(power_kw, max_kw))

    rounded_kw = claims.round_down(power_kw)
    lost = (power_kw - rounded_kw) / claims.step_kw
    by_loss = np.argsort(-lost, kind="stable")[: np.count_nonzero(lost > 1e-4)]
    nearest_kw = min(cap_kw + _SOLVER_KW, power_kw.sum() + claims.step_kw.max(initial=0) / 2)
    next_step_kw = np.minimum(rounded_kw + claims.step_kw, claims.round_down(max_kw))
    # Rounding error is made up by later plans, for which an urgent vehicle has no time.
    power_kw = limits.admit(rounded_kw, next_step_kw, by_loss[claims.urgent[by_loss]])
    power_kw = (limits & Limits.total(count, nearest_kw)).admit(power_kw, next_step_kw, by_loss)

    probe_kw = np.where(power_kw >= 0.9 * max_kw, claims.probe_kw, 0)
    probed = order[probe_kw[order] > 0]
    # A little for each comes first, in case there is no room for all that they are offered.
    power_kw = limits.admit(power_kw, np.minimum(probe_kw, np.maximum(min_kw, 1.0)), probed)
    return limits.admit(power_kw, probe_kw, probed)


def raise_gradually(claims: Claims, limits: Limits, last_kw: Array, goal_kw: Array) -> Array:
    """Go down to `goal_kw` at once, but up only into room that others have already left."""
    power_kw = np.minimum(last_kw, goal_kw)
    order = np.lexsort((claims.slack_h, -claims.priority))
    power_kw = limits.admit(power_kw, goal_kw, order)
    power_kw = limits.admit(power_kw, np.minimum(claims.min_kw, goal_kw), order)
    started = (power_kw >= claims.min_kw - _SLACK) & (goal_kw > 0)
    return claims.round_down(limits.grow(power_kw, np.where(started, goal_kw, power_kw)))
