"""What to offer a vehicle that draws less than its setpoint, so as to see if it would take more."""

import math
from typing import NamedTuple

from controller.state.meters.conduct import START_KW_PER_PHASE
from controller.state.vehicles import SAFE_HASTE, Vehicle

_LEAST_KW = 1.0
_RUNG = 4 / 3
"""Each offer that is tried is this much above the last: 6, 8, 10.7, 14.2 A."""
_CALL_S, _CALL_EVERY_S = 120.0, 900.0
"""Even where there is no room to spare, an idle vehicle gets a chance to wake this often."""


class Probe(NamedTuple):
    takes_kw: float
    """What to count on."""
    offer_kw: float
    is_trial: bool
    """Others make room for it. Else it gets only the room that they leave."""
    until_s: float


def probe(vehicle: Vehicle, max_kw: float, now_s: float) -> Probe:
    session, meter, until_s = vehicle.session, vehicle.session.meter, math.inf
    takes_kw = session.takes_kw or 0.0
    offer_kw = max(1.25 * takes_kw + 0.3, _LEAST_KW, vehicle.min_kw)
    if not session.idle:
        takes_kw = min(max(takes_kw, vehicle.min_kw), max_kw)
        # Another offer shows whether it has slowed down, or only takes a share of each.
        is_untried = meter.follows is None and meter.share_of_kw < 1.1 * offer_kw
        is_trial = (meter.follows == 1 or is_untried) and 0 < meter.share < 0.8
        offer_kw = max(offer_kw, _RUNG * meter.share_of_kw * is_trial)
    elif is_trial := (starting_kw := _starting_kw(vehicle)) > 0:
        takes_kw, offer_kw = 0.0, max(offer_kw, starting_kw)
    else:
        takes_kw, delivered_kwh = 0.0, session.delivered_kwh(now_s)
        # One reading of 0 may be a dropout, so even a vehicle that seems full gets one chance.
        if now_s - session.takes_s < _CALL_S or not vehicle.has_filled(delivered_kwh):
            # It could still finish, if it woke or if only its meter is stuck.
            left_h = max(vehicle.expected.leaves_s(now_s) - now_s, 60) / 3600
            pace_kw = max(SAFE_HASTE * vehicle.need_kwh(delivered_kwh) / left_h, offer_kw)
            idle_s = (now_s - session.takes_s) % _CALL_EVERY_S
            is_trial = idle_s < _CALL_S
            until_s = now_s - idle_s + (_CALL_S if idle_s < _CALL_S else _CALL_EVERY_S)
            if not is_trial:
                offer_kw *= _RUNG ** math.ceil(math.log(pace_kw / offer_kw, _RUNG))
    offer_kw = math.floor(min(offer_kw, max_kw) / vehicle.step_kw + 1e-6) * vehicle.step_kw
    return Probe(takes_kw, offer_kw * (offer_kw >= vehicle.min_kw - 1e-6), is_trial, until_s)


def _starting_kw(vehicle: Vehicle) -> float:
    """The next offer to try on an idle vehicle that may have been offered too little, or 0."""
    session, step_kw = vehicle.session, vehicle.step_kw
    top_kw = min(vehicle.rated_kw, START_KW_PER_PHASE * vehicle.outlet.phases)
    top_kw = min(top_kw, session.drew_at_kw or math.inf)
    if session.has_tapered or session.refused_kw > top_kw - 1.01 * step_kw:
        return 0.0
    return min(max(_RUNG * session.refused_kw, session.refused_kw + step_kw) + step_kw / 2, top_kw)
