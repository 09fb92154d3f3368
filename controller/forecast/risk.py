"""Meeting `control.deliver_percent` where stays and needs are uncertain.

Two things make a vehicle leave short: it waited for a lower price, or for room under the peak.
How long it may wait, and how high the peak must be, are both found by replaying past stays.
"""

from dataclasses import dataclass, replace

import numpy as np

from controller.flex import Array
from controller.forecast.arrivals import Arrivals

_SPARE_S = 3600.0
"""On JPL, ranking by this much spare time misses a tenth less than by a quarter of it, or twice."""
_STEP_S = 900.0


def chance_short(left_s: Array, lacking_kwh: Array, max_kw: Array | float) -> Array:
    """The chance that a vehicle has no time to spare, by outcomes along the last axis.

    Outcomes in which it would have left or filled up by now are ruled out. One bad one is added,
    so that a vehicle that has outlasted them all comes first.
    """
    possible = (left_s > 0) & (lacking_kwh > 0)
    pressed = possible & (lacking_kwh * 3600 > max_kw * (left_s - _SPARE_S))
    return np.asarray((pressed.sum(axis=-1) + 1) / (possible.sum(axis=-1) + 1))


@dataclass(frozen=True)
class Rehearsal:
    """N past stays, each with what similar ones would have led the controller to expect."""

    stays: Arrivals
    departures_s: Array
    energies_kwh: Array
    """[N, K] outcomes. A row repeats a firm figure, and is padded with NaN."""
    spare_kwh: float
    """How much of their energy they may miss in all."""

    def head_start_s(self) -> float:
        """How long before its worst outcome demands it a vehicle must stop waiting for prices."""
        stays = self.stays
        busy_s = self.energies_kwh * 3600 / stays.max_kw[:, None]
        latest_s = np.nanmin(self.departures_s - busy_s, axis=1)
        heads_s = np.arange(-12 * 3600, 24 * 3600, _STEP_S)
        start_s = np.clip(latest_s - heads_s[:, None], stays.arrival_s, stays.departure_s)
        got_kwh = stays.max_kw * (stays.departure_s - start_s) / 3600
        enough = (stays.energy_kwh - got_kwh).clip(0).sum(axis=1) <= self.spare_kwh + 1e-6
        return float(heads_s[enough].min(initial=np.inf))

    def extra_kw(self, edges_s: Array, room_kw: Array) -> float:
        """The least power to add to `room_kw`, if the vehicle most at risk is served first."""
        stays = self.stays
        hours = (stays.departure_s - stays.arrival_s) / 3600
        rated = replace(stays, energy_kwh=stays.max_kw * hours)
        # With room for every rating at once, nothing is missed.
        most_kw = rated.even_kw().values.max(initial=0) - min(room_kw.min(), 0)
        extras_kw = most_kw * np.linspace(0, 1, 16) ** 3
        missed_kwh = self._missed_kwh(edges_s, (room_kw + extras_kw[:, None]).clip(0))
        missed_kwh = np.minimum.accumulate(missed_kwh - missed_kwh[-1]).clip(0).round(6)
        enough = int(np.argmax(missed_kwh <= self.spare_kwh))
        # Between two trials, the root of the shortfall falls nearly on a line.
        pair = [enough, max(enough - 1, 0)]
        return float(np.interp(self.spare_kwh**0.5, missed_kwh[pair] ** 0.5, extras_kw[pair]))

    def _missed_kwh(self, edges_s: Array, caps_kw: Array) -> Array:
        """For each of several [T] caps at once."""
        stays = self.stays
        got_kwh = np.zeros((len(caps_kw), len(stays)))
        for start_s, end_s, cap_kw in zip(edges_s, edges_s[1:], caps_kw.T, strict=False):
            here = np.flatnonzero((stays.arrival_s < end_s) & (start_s < stays.departure_s))
            from_s, max_kw = np.maximum(stays.arrival_s[here], start_s), stays.max_kw[here]
            hours = (np.minimum(stays.departure_s[here], end_s) - from_s) / 3600
            take_kwh = np.minimum(max_kw * hours, stays.energy_kwh[here] - got_kwh[:, here])
            cap_kwh = cap_kw * (end_s - start_s) / 3600
            if len(full := np.flatnonzero(take_kwh.sum(axis=1) > cap_kwh)):
                left_s = self.departures_s[here] - from_s[:, None]
                lacking_kwh = self.energies_kwh[here] - got_kwh[full[:, None], here, None]
                chance = chance_short(left_s, lacking_kwh, max_kw[:, None])
                # Among equal chances, the earliest departure comes first.
                soonest_s = np.broadcast_to(np.nanmin(left_s, axis=1), chance.shape)
                ranked = full[:, None], np.lexsort((soonest_s, -chance))
                ahead_kwh = take_kwh[ranked].cumsum(axis=1) - take_kwh[ranked]
                take_kwh[ranked] = (cap_kwh[full, None] - ahead_kwh).clip(0, take_kwh[ranked])
            got_kwh[:, here] += take_kwh
        return np.asarray((stays.energy_kwh - got_kwh).sum(axis=1))
