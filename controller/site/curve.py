"""A charging curve: the most power that a battery takes as it fills."""

from dataclasses import dataclass

import numpy as np

from controller.flex import Array

_STEPS = 64
_LEAST_KW = 0.05
"""A curve that ends at 0 kW would never be finished."""


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight between its points and level beyond them. Energy is metered, since plug-in."""

    energy_kwh: Array
    max_kw: Array

    def at_kw(self, energy_kwh: float) -> float:
        return float(np.interp(energy_kwh, self.energy_kwh, self.max_kw))

    def path(self, from_kwh: float, to_kwh: float, offer_kw: float) -> tuple[Array, Array]:
        """The seconds and the energies that it passes through, on a steady offer."""
        energy_kwh = np.linspace(from_kwh, max(to_kwh, from_kwh), _STEPS + 1)
        middles_kwh = (energy_kwh[:-1] + energy_kwh[1:]) / 2
        power_kw = np.minimum(np.interp(middles_kwh, self.energy_kwh, self.max_kw), offer_kw)
        steps_s = np.diff(energy_kwh) * 3600 / power_kw.clip(_LEAST_KW)
        return np.concatenate([[0], steps_s.cumsum()]), energy_kwh
