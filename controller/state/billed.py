"""What the store keeps of the bill. Times are Unix seconds."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Interval:
    """The mean power of one billing interval."""

    start_s: float
    length_s: float
    fleet_kw: float
    other_kw: float | None
    """None if the grid meter was silent."""


@dataclass
class Billing:
    period_start_s: float = 0.0
    settled_kw: float = 0.0
    last_kw: float = 0.0
    """The mean of the interval before this one, which late readings may still correct."""
    interval_start_s: float = 0.0
    fleet_kwh: float = 0.0
    other_kwh: float = 0.0
    metered_s: float = 0.0
    """For how much of the interval the grid meter was fresh."""

    @property
    def peak_kw(self) -> float:
        return max(self.settled_kw, self.last_kw)
