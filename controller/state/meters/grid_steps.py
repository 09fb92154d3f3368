"""Does the grid meter move when the fleet does, and by as much?"""

from collections import deque
from dataclasses import dataclass, replace

from controller.state.meters.trust import LAG_S

_TOLERANCE = 0.2
_LONGEST_STEP_S = 150.0
"""Over a longer time the building changes too much to learn anything."""


@dataclass(frozen=True, slots=True)
class Sight:
    """The grid meter and the fleet at one instant."""

    time_s: float
    grid_kw: float
    fleet_kw: float
    granted_kw: float
    least_kw: float
    most_kw: float
    """With `least_kw`: what the fleet can be drawing while it takes up its setpoints."""
    surprises_kw: float
    """The sum of all changes so far that nobody commanded, and so happened at unknown times."""


@dataclass(frozen=True, slots=True)
class Step:
    from_s: float
    fleet_kw: float
    gain: float
    """What the meter moved for each kW that the fleet did."""

    @property
    def fits(self) -> bool:
        return abs(self.gain - 1) < _TOLERANCE

    @property
    def is_beyond(self) -> bool:
        """Neither a late meter nor vehicles that draw less than they are told can explain it."""
        return not -0.3 < self.gain < 1.5

    def is_like(self, gain: float) -> bool:
        return abs(self.gain - gain) < 0.1 + 0.1 * abs(gain)


class Steps:
    """Finds the fleet's steps in a run of readings."""

    def __init__(self, least_kw: float) -> None:
        self.least_kw = least_kw
        self.under_way = self.is_settled = False
        self.lag_s = 0.0
        """How late the meter showed the last step."""
        self._from: Sight | None = None
        self._from_is_settled = False
        self._level_kw = self._level_s = 0.0
        self._moves_kw: deque[float] = deque(maxlen=30)

    @property
    def noise_kw(self) -> float:
        """How far the building may well move by itself while a step takes effect."""
        moves_kw = sorted(self._moves_kw)
        return 8 * moves_kw[len(moves_kw) * 2 // 3] if len(moves_kw) > 3 else 0.0

    def see(self, now: Sight) -> Step | None:
        """A step that fits counts at once. One that may yet fit gets the time to."""
        if abs(now.fleet_kw - self._level_kw) > self.least_kw / 3:
            self._level_kw, self._level_s = now.fleet_kw, now.time_s
        self.is_settled = is_settled = now.time_s - self._level_s >= LAG_S - 5
        before, was_settled, self.under_way = self._from, self._from_is_settled, False
        if before is None or not 0 <= now.time_s - before.time_s <= _LONGEST_STEP_S:
            self._from, self._from_is_settled = now, is_settled
            return None
        fleet_kw = now.fleet_kw - before.fleet_kw
        if abs(fleet_kw) < self.least_kw:
            is_level = abs(fleet_kw) <= self.least_kw / 3
            if is_level and is_settled:
                self._moves_kw.append(abs(now.grid_kw - before.grid_kw - fleet_kw))
            if is_level or is_settled or not was_settled:
                self._from, self._from_is_settled = now, is_settled or was_settled
            return None
        step = Step(before.time_s, fleet_kw, (now.grid_kw - before.grid_kw) / fleet_kw)
        if not (step.fits or is_settled or (step.is_beyond and was_settled)):
            self.under_way = True
            return None
        self._from, self._from_is_settled = now, True
        if step.fits:
            self.lag_s = min(now.time_s - self._level_s, LAG_S)
            return step
        doubt_kw = max(self.noise_kw, 2 * (now.surprises_kw - before.surprises_kw))
        return step if was_settled and abs((step.gain - 1) * fleet_kw) > doubt_kw else None


class Stillness:
    """Follows a run of equal readings. A meter that works cannot ignore the fleet for long."""

    def __init__(self, least_kw: float) -> None:
        self._least_kw, self._resolution_kw = least_kw, 1.0
        self._first: Sight | None = None
        self._moved_s: float | None = None
        self.repeats = 0
        self.since_s = 0.0

    @property
    def visible_kw(self) -> float:
        """The least change that the meter is sure to show."""
        return max(1.05 * self._resolution_kw, self._least_kw)

    @property
    def fleet_has_moved(self) -> bool:
        return self._moved_s is not None

    def is_frozen(self, now: Sight) -> bool:
        if now.grid_kw % 1:
            self._resolution_kw = 0.1
        first = self._first
        if first is None or now.grid_kw != first.grid_kw:
            self._first, self._moved_s, self.repeats, self.since_s = now, None, 0, now.time_s
            return False
        self.repeats += 1
        raised_kw = now.granted_kw - first.granted_kw
        moved_kw = max(
            min(now.least_kw - first.most_kw, raised_kw),
            min(first.least_kw - now.most_kw, -raised_kw),
        )
        if moved_kw - (now.surprises_kw - first.surprises_kw) >= self.visible_kw:
            self._moved_s = self._moved_s or now.time_s
            return self.repeats > 2 and now.time_s - self._moved_s >= LAG_S
        self._moved_s = None
        if now.surprises_kw > first.surprises_kw + self.visible_kw / 2:
            self._first = now
        elif first.least_kw <= now.least_kw <= now.most_kw <= first.most_kw:
            self._first = replace(first, least_kw=now.least_kw, most_kw=now.most_kw)
        return False
