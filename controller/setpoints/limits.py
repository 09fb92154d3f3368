"""The limits that setpoints must keep at this instant, each with its name."""

import math

import numpy as np

from controller.flex import Array
from controller.setpoints.allocation import Limits
from controller.setpoints.claims import FleetClaims
from controller.state.site import SiteState


def limits_now(
    site: SiteState, load_per_kw: Array, fleet: FleetClaims, other_load: Array, external_kw: float
) -> tuple[Limits, list[str]]:
    """The limits as chargers are told, as those in trouble act, and after an outage."""
    stuck_kw, reserved_kw = fleet.stuck_kw, fleet.reserved_kw
    room = site.wiring.limits - other_load
    told, names = Limits.of(load_per_kw, room), site.wiring.bound_names
    if external_kw < math.inf:
        told, names = (
            told & Limits.of(fleet.loss[None], np.array([external_kw])),
            [*names, "external_limit"],
        )
    limits, trial_kw = told, site.grid.meter.cap_kw(fleet.now_s)
    if np.isfinite(stuck_kw).any():
        limits, names = limits & Limits.of(told.load_per_kw, told.room, stuck_kw), names * 2
    standing = site.chargers.standing_load()
    vacant = standing - load_per_kw @ reserved_kw.clip(0)
    reserve_room = room - vacant.clip(0)
    if standing.any():
        limits &= Limits.of(load_per_kw, reserve_room, np.maximum(reserved_kw, stuck_kw))
        names = names + site.wiring.bound_names
    if trial_kw < math.inf:
        limits, names = limits & Limits.total(len(stuck_kw), trial_kw), [*names, "meter_check"]
    return limits, names
