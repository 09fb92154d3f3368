"""A session's energy register, read through resets, dropouts and late readings."""

from dataclasses import dataclass

_RESET_FRACTION = 0.1


@dataclass(slots=True)
class Register:
    """Energy since plug-in. It never goes down, and no kWh counts twice."""

    last_kwh: float = 0.0
    offset_kwh: float = 0.0
    """What had been counted when the register last started again."""
    before_reset_kwh: float = 0.0

    @property
    def total_kwh(self) -> float:
        return self.offset_kwh + self.last_kwh

    def read(self, energy_kwh: float) -> bool:
        """Take a reading. False means that it was an old one, and was ignored."""
        low_kwh = _RESET_FRACTION * self.before_reset_kwh
        if self.last_kwh < low_kwh and energy_kwh >= self.before_reset_kwh:
            # Straight back to where it was: that was a dropout, not a reset.
            self.offset_kwh = max(self.offset_kwh - self.before_reset_kwh, 0.0)
            self.before_reset_kwh = 0.0
        elif energy_kwh < _RESET_FRACTION * self.last_kwh:
            self.before_reset_kwh = self.last_kwh
            self.offset_kwh += self.last_kwh - max(energy_kwh, 0.0)
        elif energy_kwh < self.last_kwh:
            return False
        self.last_kwh = max(energy_kwh, 0.0)
        return True
