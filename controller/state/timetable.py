"""The roster's lines, laid out on the calendar."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from functools import lru_cache

from controller.site.calendar import local_day
from controller.site.records import RosterLine

_DAYS_AHEAD = 8


@dataclass(frozen=True, slots=True)
class Shift:
    """One departure of one vehicle. Times are Unix seconds."""

    line: RosterLine
    departure_s: float
    due_s: float | None
    """When it is to plug in, if the roster says."""
    free_s: float
    """When it last left, as far as the roster knows."""


class Timetable:
    def __init__(self, roster: Sequence[RosterLine], zone: tzinfo) -> None:
        self._zone = zone
        self._lines: dict[tuple[str, date | None], list[RosterLine]] = defaultdict(list)
        for line in roster:
            self._lines[line.vehicle_id, line.day].append(line)
        self.vehicle_ids = list(dict.fromkeys(line.vehicle_id for line in roster))
        self._week = lru_cache(2 * len(self.vehicle_ids) + 100)(self._lay_out)

    def shifts(self, vehicle_id: str, after_s: float) -> list[Shift]:
        """The vehicle's departures in the week after a time, in order."""
        week = self._week(vehicle_id, local_day(after_s, self._zone))
        return [shift for shift in week if shift.departure_s > after_s]

    def _lay_out(self, vehicle_id: str, first: date) -> list[Shift]:
        shifts, free_s = [], self._at_s(first - timedelta(_DAYS_AHEAD), 0)
        for day in (first + timedelta(ahead) for ahead in range(-1, _DAYS_AHEAD)):
            usual = self._lines.get((vehicle_id, None), [])
            lines = self._lines.get((vehicle_id, day)) or [
                line for line in usual if line.weekday in (None, day.weekday())
            ]
            for line in sorted(lines, key=lambda each: each.departure_minute):
                if not line.cancelled:
                    departure_s = self._at_s(day, line.departure_minute)
                    shifts.append(Shift(line, departure_s, self._due_s(line, day), free_s))
                    free_s = departure_s
        return shifts

    def _due_s(self, line: RosterLine, day: date) -> float | None:
        if line.arrival_minute is None:
            return None
        is_eve = line.arrival_minute >= line.departure_minute
        return self._at_s(day - timedelta(is_eve), line.arrival_minute)

    def _at_s(self, day: date, minute: int) -> float:
        return (datetime.combine(day, time(), self._zone) + timedelta(minutes=minute)).timestamp()
