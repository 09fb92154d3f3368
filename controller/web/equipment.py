"""The chargers and circuits, as the API tells them."""

import math
from collections.abc import Mapping
from dataclasses import replace

from controller.control import SiteView
from controller.control.view import BoundView, EvseView, VehicleView
from controller.site.circuits import Wiring
from controller.site.sections.electrical import LINES, ROOT_CIRCUIT
from controller.web import models
from controller.web.replies import natural


def evses(view: SiteView, wiring: Wiring, troubles: Mapping[str, str]) -> list[models.Evse]:
    """All that are listed, report a status or hold a vehicle."""
    statuses = {each.evse_id: each for each in view.evses}
    vehicles = {each.evse_id: each for each in view.vehicles if not each.booked}
    heard = statuses.keys() | vehicles.keys()
    # A plain MQTT charger may go by its bare id, in place of `cp1.1`.
    listed = {each for each in wiring.evse_ids if each.removesuffix(".1") not in heard}
    found = []
    for evse_id in sorted(heard | listed, key=natural):
        charger, vehicle = wiring.charger(evse_id), vehicles.get(evse_id)
        number = evse_id.removeprefix(charger.id)[1:] if charger else ""
        found.append(
            models.Evse(
                evse_id=evse_id,
                charger_id=charger.id if charger else None,
                connector=int(number) if number else None,
                circuit=charger.circuit if charger else None,
                state=_state(statuses.get(evse_id), vehicle),
                trouble=troubles.get(evse_id),
                vehicle_id=vehicle.vehicle_id if vehicle else None,
                power_kw=vehicle.draw_kw if vehicle else 0.0,
            )
        )
    return found


def _state(status: EvseView | None, vehicle: VehicleView | None) -> models.EvseState:
    if status and not status.online:
        return "offline"
    if status and (status.fault or status.state in ("faulted", "unavailable")):
        return "out_of_order"
    is_taken = status and status.state not in (None, "available")
    return "in_use" if vehicle or is_taken else "free"


def circuits(view: SiteView, wiring: Wiring, voltage_v: float) -> list[models.Bound]:
    """The limits in force: a cap lowers the site's own, or stands in for it."""
    bounds = [each for each in view.bounds if each.name != ROOT_CIRCUIT]
    if view.limit_kw is not None:
        drawn, granted = (view.assumed_other_kw + kw for kw in (view.fleet_kw, view.setpoints_kw))
        capped = BoundView(ROOT_CIRCUIT, ROOT_CIRCUIT, None, "kW", math.inf, drawn, granted)
        own = next((each for each in view.bounds if each.name == ROOT_CIRCUIT), capped)
        bounds.insert(0, replace(own, limit=view.limit_kw))

    own_kw: dict[str, float] = {}
    for each in bounds:
        free = each.limit - max(each.drawn, each.granted)
        free_kw = free * len(LINES) * voltage_v / 1000 if each.line else free
        own_kw[each.circuit] = min(free_kw, own_kw.get(each.circuit, math.inf))

    def headroom_kw(circuit: str) -> float:
        parent = wiring.circuits[circuit].parent
        return min(own_kw.get(circuit, math.inf), headroom_kw(parent) if parent else math.inf)

    return [
        models.Bound(
            circuit=each.circuit,
            line=each.line,
            unit=each.unit,
            limit=each.limit,
            drawn=each.drawn,
            granted=each.granted,
            headroom_kw=headroom_kw(each.circuit),
        )
        for each in bounds
        # Just after a reload, the view and the settings may differ.
        if each.circuit in wiring.circuits
    ]
