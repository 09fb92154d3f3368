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
    price_per_kwh: float | None = None
    late_kwh: float = 0.0
    """What readings in this interval showed to be missing from the one before."""
    amends: bool = False
    """It replaces the last record with this start."""


@dataclass
class Billing:
    """The billing interval under way."""

    period_start_s: float = 0.0
    settled_kw: float = 0.0
    last_kw: float = 0.0
    """These three are the peak in a store whose intervals leave out late readings."""
    interval_start_s: float = 0.0
    fleet_kwh: float = 0.0
    other_kwh: float = 0.0
    metered_s: float = 0.0
    """For how much of the interval the grid meter was fresh."""
    late_kwh: float = 0.0
    length_s: float | None = None
    billed_from_s: float = 0.0
    """Earlier intervals are there to learn from, and set no peak."""
