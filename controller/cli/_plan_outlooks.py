"""Will each vehicle of a planned file be ready? The answer in the daemon's words."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.flex import Array, Batteries
from controller.site.records import Stay
from controller.site.stays import as_batteries
from controller.state.readiness import Outlook, met_kwh

_NOISE_KWH = 1e-4


@dataclass(frozen=True, slots=True)
class Verdict:
    stay: Stay
    outlook: Outlook
    cause: str | None = None
    """A key of `readiness.CAUSES`."""
    short_kwh: float = 0.0
    ready_s: float | None = None
    """When it has what it needs, if that is within the plan."""


def verdicts(
    stays: Sequence[Stay], fleet: Batteries, power_kw: Array, edges_s: Array
) -> list[Verdict]:
    """One for each of the stays, which `fleet` and `power_kw` have in the same order."""
    need_kwh = np.array([stay.energy_kwh for stay in stays])
    short_kwh = np.zeros(len(stays))
    doubts = np.flatnonzero(abs(need_kwh - fleet.min_kwh[:, -1]) > 1e-6)
    short_kwh[doubts] = _short_kwh([stays[row] for row in doubts.tolist()], edges_s[0])
    short = np.flatnonzero(short_kwh)
    unlimited = [replace(stays[row], power_limits=()) for row in short.tolist()]
    held_back = set(short[_short_kwh(unlimited, edges_s[0]) == 0].tolist())
    # A battery that discharges on the way is ready only once it stays above its need.
    lacks = np.cumsum(power_kw * fleet.period_h, axis=1) < need_kwh[:, None] - _NOISE_KWH
    periods = np.where(lacks.any(axis=1), len(edges_s) - lacks[:, ::-1].argmax(axis=1), 1)
    found = []
    for row, (stay, period) in enumerate(zip(stays, periods.tolist(), strict=True)):
        if short_kwh[row] > met_kwh(stay.energy_kwh):
            cause = "limit" if row in held_back else "time"
            found.append(Verdict(stay, "at_risk", cause, float(short_kwh[row])))
        elif stay.energy_kwh <= 0:
            found.append(Verdict(stay, "ready", None, float(short_kwh[row])))
        else:
            ready_s = min(edges_s[period], stay.departure_s) if period < len(edges_s) else None
            found.append(Verdict(stay, "on_time", None, float(short_kwh[row]), ready_s))
    return found


def _short_kwh(stays: Sequence[Stay], start_s: float) -> Array:
    """By how much each request is missed, even with the time after the last period."""
    end_s = max((stay.departure_s for stay in stays), default=start_s + 1)
    whole = as_batteries(stays, np.array([start_s, end_s]))
    least_kwh = np.array([stay.energy_kwh for stay in stays])
    # A request to discharge can be impossible too.
    most_kwh = np.fmax(least_kwh, np.array([stay.max_energy_kwh for stay in stays], float))
    short_kwh = np.maximum(least_kwh - whole.max_kwh[:, 0], whole.min_kwh[:, 0] - most_kwh)
    return np.asarray(short_kwh.round(6).clip(0))
