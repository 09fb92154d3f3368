"""A battery's state of charge: checked when reported, and carried forward by the meter."""

from dataclasses import dataclass, field
from typing import Literal

from controller.state.meters.trust import Trust

Witness = Literal["person", "vehicle", "guess"]

_MISS_PERCENT = 5.0
"""A report and the meter that are this far apart contradict each other."""
_LEARN_PERCENT = 5.0
"""A rise of this much tells the capacity, though reports are whole percent."""


@dataclass(frozen=True, slots=True)
class Report:
    percent: float
    put_kwh: float
    """What had gone into the battery since plug-in by then."""


@dataclass(slots=True)
class Charge:
    last: Report | None = None
    """The newest report that was believed."""
    anchor: Report | None = None
    """The charge to carry forward, which may be finer than a report in whole percent."""
    first: Report | None = None
    """The oldest from which the charge has moved steadily with the meter."""
    odd: Report | None = None
    is_guess: bool = False
    """It is from a booking or from before plug-in, and gives way to any report."""
    trust: Trust = field(default_factory=Trust)

    @property
    def capacity_kwh(self) -> float | None:
        """As this session has shown it."""
        if (
            not (self.first and self.last)
            or self.last.percent - self.first.percent < _LEARN_PERCENT
        ):
            return None
        rise_kwh = self.last.put_kwh - self.first.put_kwh
        return 100 * rise_kwh / (self.last.percent - self.first.percent) if rise_kwh > 0 else None

    def take(
        self, report: Report, witness: Witness, capacity_kwh: float | None, now_s: float
    ) -> None:
        last, odd = self.last, self.odd
        if witness != "vehicle" or last is None or self.is_guess:
            self._start(report, is_guess=witness == "guess")
        elif report.percent == last.percent:
            # A report in whole percent says most at the moment it changes.
            if report.percent < 99 and abs(_miss(last, report, capacity_kwh)) > _MISS_PERCENT:
                self.trust.contradict("frozen", now_s)
        elif _follows(last, report, capacity_kwh) and not (odd and odd.percent == report.percent):
            self.last, self.odd = report, None
            self.anchor = _refined(self.anchor or last, report, capacity_kwh)
            self.trust.agree(now_s)
        elif odd and _follows(odd, report, capacity_kwh):
            # A lower charge is the safe one to believe. A higher one must move with the meter.
            if 0 < report.percent < last.percent or report.percent - odd.percent >= 2:
                self._start(report)
            elif abs(_miss(odd, report, capacity_kwh)) > 2:
                self.trust.contradict("frozen", now_s)
            else:
                self.trust.agree(now_s, proven=False)
        else:
            self.odd = report
            self.trust.jump(now_s)

    def _start(self, report: Report, is_guess: bool = False) -> None:
        self.last, self.odd, self.is_guess = report, None, is_guess
        self.anchor = report
        self.first = None if is_guess else report
        self.trust = Trust()


def _refined(anchor: Report, report: Report, capacity_kwh: float | None) -> Report:
    """A whole percent may be rounded or cut off. The meter stands while it agrees with either."""
    if report.percent % 1 or report.percent == 100:
        return report
    ahead = min(max(-_miss(anchor, report, capacity_kwh), -1.0), 0.5)
    return Report(report.percent + ahead, report.put_kwh)


def _miss(earlier: Report, later: Report, capacity_kwh: float | None) -> float:
    """By how many points the later report is above what the meter would have it."""
    if capacity_kwh is None:
        return 0.0
    return later.percent - earlier.percent - 100 * (later.put_kwh - earlier.put_kwh) / capacity_kwh


def _follows(earlier: Report, later: Report, capacity_kwh: float | None) -> bool:
    rise, put_kwh = later.percent - earlier.percent, later.put_kwh - earlier.put_kwh
    if capacity_kwh is None:
        # No vehicle's battery is smaller than 10 kWh.
        return -_MISS_PERCENT + min(put_kwh, 0) * 10 < rise < _MISS_PERCENT + max(put_kwh, 0) * 10
    # The capacity may be wrong by half.
    return (
        abs(_miss(earlier, later, capacity_kwh)) < _MISS_PERCENT + 100 * abs(put_kwh) / capacity_kwh
    )
