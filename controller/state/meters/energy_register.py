"""A session's energy register, read through resets, dropouts, jumps and late readings."""

from dataclasses import dataclass
from typing import Literal

_RESET_FRACTION = 0.1
_SLACK_KWH = 1.05
"""Some registers count whole kWh."""
_LATE_S = 120.0
_SLOWEST_S = 900.0


@dataclass(slots=True)
class Register:
    """Energy since plug-in. No kWh counts twice, and none that the charger could not deliver."""

    last_kwh: float = 0.0
    """The last value that was believed."""
    offset_kwh: float = 0.0
    odd_kwh: float | None = None
    """A value that did not follow from the last. If the next follows from it, a new run began."""
    unread_s: float = 0.0
    """For how long it had not moved, or not been believed, when the last value came."""

    @property
    def total_kwh(self) -> float:
        return self.offset_kwh + self.last_kwh

    def read(
        self, energy_kwh: float, span_s: float, most_kw: float, estimate_kwh: float, two_way: bool
    ) -> Literal["taken", "ignored", "jumped"]:
        """Take a value, `span_s` after the one before. A new run starts from `estimate_kwh`."""

        def follows(from_kwh: float, since_s: float) -> bool:
            rise_kwh = abs(energy_kwh - from_kwh) if two_way else energy_kwh - from_kwh
            return 0 <= rise_kwh <= _SLACK_KWH + most_kw * since_s / 3600

        self.unread_s += span_s
        odd_kwh, last_kwh = self.odd_kwh, self.last_kwh
        if odd_kwh is not None and abs(energy_kwh - odd_kwh) < abs(energy_kwh - last_kwh):
            if energy_kwh == odd_kwh:
                return "ignored"
        elif follows(last_kwh, self.unread_s):
            # Some registers are brought up to date only every quarter-hour.
            self.unread_s = min(self.unread_s, _SLOWEST_S) if energy_kwh == last_kwh else 0.0
            self.last_kwh, self.odd_kwh = energy_kwh, None
            return "taken"
        elif _RESET_FRACTION * last_kwh <= energy_kwh < last_kwh and self.unread_s < _LATE_S:
            return "ignored"
        if odd_kwh is None or not follows(odd_kwh, span_s):
            self.odd_kwh = energy_kwh
            return "jumped"
        total_kwh = estimate_kwh if two_way else self.total_kwh + energy_kwh - odd_kwh
        self.last_kwh, self.odd_kwh, self.unread_s = energy_kwh, None, 0.0
        self.restate(max(total_kwh, estimate_kwh))
        return "taken"

    def excuse(self, span_s: float) -> None:
        """Nothing flowed in this span, so it has nothing to catch up on for it."""
        self.unread_s = max(self.unread_s - span_s, 0.0)

    def restate(self, total_kwh: float) -> None:
        self.offset_kwh = total_kwh - self.last_kwh
