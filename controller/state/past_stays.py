"""A session as the site's history keeps it."""

from controller.site.records import Stay
from controller.state.billing import BillingRecord
from controller.state.chargers import Chargers
from controller.state.readiness import parting
from controller.state.vehicles import Vehicle


def as_stay(
    vehicle: Vehicle, chargers: Chargers, billing: BillingRecord, left_s: float, now_s: float
) -> Stay:
    needed_kwh, cause = parting(vehicle, chargers, left_s, now_s)
    session, expected, battery = vehicle.session, vehicle.expected, vehicle.battery
    is_told = not (vehicle.need_is_guessed or session.request.discharge_kw)
    percent = battery.percent(session.unsure_kwh) if session.charge.first else None
    return Stay(
        session.session_id,
        session.arrival_s,
        left_s,
        session.delivered_kwh(now_s),
        vehicle.rated_kw,
        session.evse_id,
        session.request.vehicle_id,
        None if expected.departure_from in ("history", "default") else expected.departure_s,
        expected.energy_kwh if is_told else None,
        expected.priority,
        storage=vehicle.storage(now_s) if session.request.stationary else None,
        soc_percent=None if session.request.discharge_kw else percent,
        booked_arrival_s=vehicle.booked_arrival_s,
        needed_kwh=needed_kwh,
        short_cause=cause,
        energy_cost=billing.energy_cost(session, now_s),
    )
