"""Holds what the controller said of each vehicle's readiness against what then happened."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

WARNING_S = 3600.0
"""How long before it leaves short a vehicle must be at risk."""
NOTICE_S = 300.0
"""How long the controller may take to notice that something has happened."""
AHEAD_S = 7200.0
WITHIN_S = 1800.0
HOLDING_SHARE = 0.9


class Said(NamedTuple):
    outlook: str
    ready_s: float | None


class Look(NamedTuple):
    """The controller's view at one time."""

    time_s: float
    said: Mapping[str, Said]
    """By EVSE."""


@dataclass(frozen=True)
class Visit:
    """What truly happened to a vehicle."""

    evse_id: str
    arrival_s: float
    departure_s: float
    ready_s: float | None
    """When it had 99% of its need. None if it left short."""
    cause_s: float = -math.inf
    """When the trouble that kept it from charging began."""


class Promises:
    """Each check yields the ways in which the controller was wrong."""

    def __init__(self, looks: Sequence[Look], visits: Sequence[Visit]) -> None:
        self._looks, self._visits = looks, visits
        self._times_s = [look.time_s for look in looks]

    def unwarned(self) -> Iterator[str]:
        for visit in self._visits:
            noticed_s = max(visit.arrival_s, visit.cause_s) + NOTICE_S
            from_s = max(visit.departure_s - WARNING_S, noticed_s)
            calm = [
                time_s for time_s, said in self._said(visit, from_s) if said.outlook != "at_risk"
            ]
            if visit.ready_s is None and calm:
                yield f"{visit.evse_id} left short, and was not at risk {_before(visit, calm[-1])}"

    def false_alarms(self) -> Iterator[str]:
        """A vehicle that leaves full is not at risk in its last hour, nor once it is full."""
        for visit in self._visits:
            from_s = min(visit.departure_s - WARNING_S, (visit.ready_s or 0) + NOTICE_S)
            alarms = [
                time_s for time_s, said in self._said(visit, from_s) if said.outlook == "at_risk"
            ]
            if visit.ready_s is not None and alarms:
                yield f"{visit.evse_id} left full, and was at risk {_before(visit, alarms[-1])}"

    def errors_s(self) -> list[tuple[str, float]]:
        """How much too late each estimate was, two hours before the vehicle was ready."""
        errors_s = []
        for visit in self._visits:
            if visit.ready_s and visit.ready_s - AHEAD_S > visit.arrival_s + NOTICE_S:
                _, said = next(self._said(visit, visit.ready_s - AHEAD_S), (0, Said("", None)))
                errors_s.append((visit.evse_id, (said.ready_s or math.inf) - visit.ready_s))
        return errors_s

    def bad_estimates(self) -> Iterator[str]:
        errors_s = self.errors_s()
        misses = [(name, error_s) for name, error_s in errors_s if abs(error_s) > WITHIN_S]
        if len(errors_s) - len(misses) < HOLDING_SHARE * len(errors_s):
            for name, error_s in misses:
                how = "missing" if math.isinf(error_s) else f"{error_s / 60:+.0f} min out"
                yield f"{name}'s estimate was {how}"

    def _said(self, visit: Visit, from_s: float) -> Iterator[tuple[float, Said]]:
        """From the look that stood at `from_s`, until the vehicle left."""
        for look in self._looks[max(bisect_right(self._times_s, from_s) - 1, 0) :]:
            if look.time_s >= visit.departure_s:
                return
            if look.time_s >= visit.arrival_s and visit.evse_id in look.said:
                yield look.time_s, look.said[visit.evse_id]


def _before(visit: Visit, time_s: float) -> str:
    return f"{(visit.departure_s - time_s) / 60:.0f} min before"
