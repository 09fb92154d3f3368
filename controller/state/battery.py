"""A vehicle's battery: its size, its charge, and the most power that it takes as it fills."""

import math
from dataclasses import dataclass

import numpy as np

from controller.site.curve import Curve
from controller.state.meters.charge import Report, Witness
from controller.state.sessions import Session, Slowing

_UNKNOWN_LOSS = 0.9
"""Without reports, a stationary battery is counted low, and so charged until it refuses."""
_MOST_DRIFT = 30.0
"""One that refuses further than this many points from its end has a fault instead."""
_LEAST_SHARE = 0.08
"""A learned curve is not carried on below this share of the rating."""


@dataclass(frozen=True, slots=True)
class Battery:
    session: Session
    capacity_kwh: float
    is_sized: bool
    """False if the capacity is a guess."""
    efficiency: float
    target_percent: float

    @property
    def charging_efficiency(self) -> float:
        session, charge = self.session, self.session.charge
        is_reported = charge.last is not None and not charge.is_guess
        if session.request.stationary and session.metered and not is_reported:
            return min(self.efficiency, _UNKNOWN_LOSS / self.efficiency)
        return self.efficiency

    def put_kwh(self, delivered_kwh: float) -> float:
        """What has gone into it since plug-in, net of losses."""
        session = self.session
        fed_kwh = session.fed_kwh + max(session.counted_kwh - delivered_kwh, 0.0)
        taken_kwh = delivered_kwh - session.unsure_kwh + fed_kwh
        return self.charging_efficiency * taken_kwh - fed_kwh / self.efficiency

    def percent(self, delivered_kwh: float) -> float | None:
        """The last charge that was believed, carried forward by the meter."""
        if (last := self._anchor) is None:
            return None
        rise_percent = 100 * (self.put_kwh(delivered_kwh) - last.put_kwh) / self.capacity_kwh
        return min(max(last.percent + rise_percent, 0.0), 100.0)

    def metered_kwh(self, percent: float) -> float | None:
        """The energy since plug-in at which a battery that only charges stands at `percent`."""
        if (last := self._anchor) is None:
            return None
        return (last.put_kwh + (percent - last.percent) / 100 * self.capacity_kwh) / self.efficiency

    def take(self, percent: float | None, witness: Witness, now_s: float) -> float | None:
        """Take a report, or a reading without one. Returns by how many points that was news."""
        session, charge = self.session, self.session.charge
        if percent is None and session.request.stationary:
            percent, witness = self._shown_percent(now_s), "guess"
        if percent is None:
            return None
        delivered_kwh = session.delivered_kwh(now_s)
        before = None if charge.is_guess else self.percent(delivered_kwh)
        report = Report(percent, self.put_kwh(delivered_kwh))
        charge.take(report, witness, self.capacity_kwh if self.is_sized else None, now_s)
        return math.inf if before is None else abs(before - (self.percent(delivered_kwh) or 0.0))

    def given_curve(self, points: tuple[tuple[float, float], ...], need_kwh: float) -> Curve:
        """Without a charge, the need is taken to end at the target."""
        percents, max_kw = np.array(points).T
        target_kwh = self.metered_kwh(self.target_percent)
        per_percent_kwh = self.capacity_kwh / 100 / self.efficiency
        below_kwh = (self.target_percent - percents) * per_percent_kwh
        return Curve((need_kwh if target_kwh is None else target_kwh) - below_kwh, max_kw)

    def _shown_percent(self, now_s: float) -> float | None:
        """A battery that reports no charge shows it where it refuses to go further."""
        session, percent = self.session, self.percent(self.session.delivered_kwh(now_s)) or 0.0
        if session.charge.first:
            return None
        if session.idle and session.grant.power_kw > 0 and 100 - _MOST_DRIFT < percent < 100:
            return 100.0
        floor = 100 * (session.request.min_stored_kwh or 0) / self.capacity_kwh
        is_spent = session.feeds_kw == 0 and (session.settled_kw(now_s) or 0) < 0
        return floor if is_spent and floor < percent < floor + _MOST_DRIFT else None

    @property
    def _anchor(self) -> Report | None:
        last, stored_kwh = self.session.charge.anchor, self.session.request.stored_kwh
        if last is None and stored_kwh is not None:
            return Report(100 * stored_kwh / self.capacity_kwh, 0.0)
        return last


def learned_curve(slowing: Slowing, from_kwh: float, rated_kw: float) -> Curve:
    """The line through two points at which it held back, with their energy `from_kwh` on."""
    (first_kwh, first_kw), (last_kwh, last_kw) = slowing
    max_kw = np.array([max(rated_kw, first_kw), min(_LEAST_SHARE * rated_kw, last_kw)])
    per_kw = (last_kwh - first_kwh) / (first_kw - last_kw)
    return Curve(from_kwh + first_kwh + (first_kw - max_kw) * per_kw, max_kw)
