"""What the vehicles together can be drawing at the grid meter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.flex import Array
from controller.state.vehicles import Vehicle


@dataclass(frozen=True)
class Draws:
    """The arrays hold kW, and then the amperes on each line."""

    metered: Array
    """The least, if those without a believed meter draw nothing."""
    least: Array
    most: Array
    expected: Array
    drawn_kw: float
    granted_kw: float
    surprises_kw: float
    is_wanted: bool
    """Some vehicle would take more."""

    @classmethod
    def of(cls, vehicles: Sequence[Vehicle], surprises_kw: float, now_s: float) -> Self:
        rows = []
        for vehicle in vehicles:
            session = vehicle.session
            grant_kw, held_kw = session.grant.power_kw, session.held_kw(now_s)
            is_cut = now_s - session.cut_s < session.lag_s
            # What is not reserved for a vehicle must count as other load, or it counts nowhere.
            reserved_kw = max(grant_kw, held_kw, session.overdraw_kw, 0)
            expected_kw = min(session.expected_kw, reserved_kw)
            most_kw = min(session.draw_kw, max(reserved_kw, session.before_cut_kw * is_cut))
            least_kw = min(most_kw, expected_kw) if is_cut else most_kw
            if (session.read_s or 0) <= session.raised_s:
                least_kw = min(least_kw, session.steady_kw(now_s))
            if now_s - session.raised_s < session.lag_s:
                most_kw = max(most_kw, grant_kw)
            sure_kw = least_kw if session.metered else min(least_kw, 0)
            most_kw = max(most_kw, held_kw)
            rows.append((sure_kw, least_kw, most_kw, session.draw_kw, expected_kw, grant_kw))
        table = np.reshape(rows, (-1, 6))
        loads = np.reshape([vehicle.outlet.meter_per_kw for vehicle in vehicles], (-1, 4))
        metered, least, most, drawn, expected = table[:, :5].T @ loads
        is_wanted = any(each.session.grant.limited_by != "complete" for each in vehicles)
        granted_kw = float(table[:, 5].sum())
        return cls(metered, least, most, expected, drawn[0], granted_kw, surprises_kw, is_wanted)

    @property
    def expected_kw(self) -> float:
        return float(self.expected[0])

    @property
    def is_metered(self) -> bool:
        return bool(self.metered[0] >= 0.8 * self.least[0])
