"""The one place that decides what a vehicle draws and has had, whatever its charger says."""

import math

from controller.site.messages import EvseStatus, Reading
from controller.state.journal import Refused
from controller.state.meters import conduct
from controller.state.meters.trust import LAG_S, Fault
from controller.state.meters.vehicle_meter import IDLE_KW, OVER_RATING, Offered
from controller.state.sessions import Session
from controller.state.vehicles import Vehicle

_SET_CLOCK_S = 3600.0
"""A longer step between two readings' times is the charger's clock being set."""
_CREDIBLE = 3.2
"""A rating may have been given for one phase of three. No more than that is kept free."""
_SILENT_PERIODS, _SILENT_S = 4, 180.0
_CARRYING_A, _CHARGING_A = 1.0, 4.0
_MOST_LOSS = 1.5
_NOT_DRAWING = ("suspended_ev", "suspended_evse", "finishing", "faulted")


def take(vehicle: Vehicle, reading: Reading, now_s: float) -> None:
    """Take what can be believed of a reading, or raise Refused if that is nothing."""
    session, meter = vehicle.session, vehicle.session.meter
    span_s = _span_s(session, reading, now_s)
    if span_s is None:
        return
    session.count(now_s)
    _refuse_absurd(vehicle, reading, now_s)
    two_way = bool(session.request.discharge_kw)
    offered = Offered(
        session.settled_kw(now_s), session.grant.power_kw, vehicle.hardware_kw, two_way
    )
    power_kw, energy_kwh = reading.power_kw, reading.energy_kwh
    if power_kw is not None:
        meter.hear_power(power_kw, _by_currents_kw(vehicle, reading), offered, now_s)
    is_read = energy_kwh is not None and _count_energy(vehicle, reading, span_s, offered, now_s)
    meter.remember(power_kw, energy_kwh, span_s)
    session.heard_s = session.read_s = now_s
    session.reading_time_s = reading.time.timestamp() if reading.time else None
    session.changes = 0

    if meter.energy.jumped and meter.energy.held and not power_kw:
        # The whole meter has dropped out for a moment.
        return
    if power_kw is not None and meter.power.held and not meter.power.jumped:
        _believe(session, power_kw, now_s)
        _note_wiring(session, reading, vehicle.rated_kw)
    elif is_read:
        _believe_register(session, now_s)
    elif not (meter.power.held and (power_kw is not None or meter.energy.held)):
        session.go_blind()
    if power_kw is not None and not meter.power.held and not is_read:
        # Power that is seen stays reserved, unless it cannot be real or the register denies it.
        credible = power_kw <= _CREDIBLE * vehicle.hardware_kw
        session.overdraw_kw = credible * conduct.excess_kw(session, power_kw, now_s)


def take_status(session: Session, status: EvseStatus, now_s: float) -> None:
    """Many chargers send no readings while nothing flows, so their word for that counts."""
    is_suspended = status.online and status.state in _NOT_DRAWING
    if is_suspended and status.state == "faulted" and not session.idle:
        # No plan need make it an offer to see that it takes nothing, and it has not filled up.
        session.takes_kw, session.takes_s, session.was_paused = 0.0, now_s, True
    if is_suspended == (session.suspended_s is not None):
        return
    session.count(now_s)
    session.suspended_s = now_s if is_suspended else None
    if is_suspended:
        conduct.judge(session, 0.0, now_s)
        session.expected_kw = 0.0
    elif session.idle and status.state == "charging":
        conduct.judge(session, session.uptake * max(session.grant.power_kw, 0), now_s)
    else:
        if session.read_s is None:
            # No reading will ever show that it draws again.
            session.takes_kw = None
        session.expect_grant()


def review(session: Session, now_s: float) -> None:
    """What time alone shows: that a suspended vehicle has refused an offer, or a meter is gone."""
    if session.suspended_s is not None:
        conduct.judge(session, 0.0, now_s)
    elif session.meter.power.fault != "silent" and is_silent(session, now_s):
        _distrust(session, "silent", now_s)


def condemn(session: Session, now_s: float) -> None:
    """Another witness has shown that the whole meter is frozen."""
    _distrust(session, "frozen", now_s)
    session.meter.energy.contradict("frozen", now_s)


def is_silent(session: Session, now_s: float) -> bool:
    """A meter that used to report has stopped, while its vehicle should be drawing."""
    meter = session.meter
    if not (meter.period_s and meter.power.held and abs(session.draw_kw) >= IDLE_KW):
        return False
    since_s = max(session.read_s or now_s, session.switched_s, session.resumed_s)
    return now_s - since_s > max(_SILENT_PERIODS * meter.period_s, _SILENT_S)


def _span_s(session: Session, reading: Reading, now_s: float) -> float | None:
    """The time since the last reading, or None if this one is no newer."""
    meter, span_s = session.meter, max(now_s - (session.read_s or session.arrival_s), 0.0)
    if not reading.time or session.reading_time_s is None:
        return span_s
    step_s = reading.time.timestamp() - session.reading_time_s
    if step_s == 0 and (reading.power_kw, reading.energy_kwh) == (meter.said_kw, meter.said_kwh):
        meter.repeats += 1
        if meter.repeats > 2 and span_s > LAG_S:
            _distrust(session, "frozen", now_s)
        return None
    # Readings that waited out an outage come at once, and only their times tell them apart.
    return None if -_SET_CLOCK_S < step_s < 0 else max(span_s, step_s * (step_s < _SET_CLOCK_S))


def _refuse_absurd(vehicle: Vehicle, reading: Reading, now_s: float) -> None:
    session, meter = vehicle.session, vehicle.session.meter
    if (reading.energy_kwh or 0) < -0.1 and not session.request.discharge_kw:
        _distrust(session, "reversed", now_s)
        raise Refused("energy_kwh is negative, but the vehicle has no discharge_kw")
    if abs(reading.power_kw or 0) > 10 * max(vehicle.most_kw, 10):
        meter.power.jump(now_s)
        if not meter.power.held:
            _distrust(session, "scaled", now_s)
        raise Refused("power_kw is over ten times the EVSE's rating; is it in watts?")


def _distrust(session: Session, fault: Fault, now_s: float) -> None:
    session.count(now_s)
    session.meter.power.contradict(fault, now_s)
    session.go_blind()
    if fault != "silent":
        session.overdraw_kw = 0.0


def _by_currents_kw(vehicle: Vehicle, reading: Reading) -> float | None:
    outlet = vehicle.outlet
    if not (reading.currents_a and outlet.kw_per_a):
        return None
    currents_a = sorted(map(abs, reading.currents_a))
    is_single = outlet.charger and outlet.charger.phases == 1
    return (currents_a[-1] if is_single else sum(currents_a)) * outlet.kw_per_a / outlet.phases


def _count_energy(
    vehicle: Vehicle, reading: Reading, span_s: float, offered: Offered, now_s: float
) -> bool:
    """Returns whether the count now stands at the register."""
    session, meter, register = vehicle.session, vehicle.session.meter, vehicle.session.register
    power_kw, energy_kwh = reading.power_kw, reading.energy_kwh or 0.0
    seen_kw = max(abs(power_kw or 0.0) * meter.power.held, session.overdraw_kw)
    most_kw = OVER_RATING * max(vehicle.most_kw, seen_kw)
    was_held, before_kwh = meter.energy.held, register.total_kwh
    verdict = register.read(energy_kwh, span_s, most_kw, session.counted_kwh, offered.two_way)
    if verdict == "taken" and power_kw == meter.said_kw == 0:
        register.excuse(span_s)
    if verdict == "jumped":
        meter.energy.jump(now_s)
    elif meter.energy.fault == "frozen" and energy_kwh == meter.said_kwh:
        if session.draw_kw:
            meter.energy.contradict("frozen", now_s)
    elif verdict == "taken":
        meter.energy.agree(now_s, power_kw is None or meter.energy.fault == "frozen")
    elif not session.draw_kw:
        meter.energy.agree(now_s, proven=False)
    if power_kw is not None:
        drift_kwh = meter.weigh(power_kw, energy_kwh, span_s, session.changes, offered, now_s)
        if drift_kwh and verdict == "taken":
            session.counted_kwh = max(register.total_kwh - drift_kwh, 0.0)
    is_back = meter.energy.held and not was_held
    if is_back and not 0.85 <= register.total_kwh / (session.counted_kwh or 1e-9) <= 1:
        register.restate(session.counted_kwh)
    if verdict != "taken" or not meter.energy.held:
        return False
    if offered.two_way:
        session.fed_kwh += max(session.counted_kwh - register.total_kwh, 0) * (
            register.total_kwh < before_kwh
        )
    # What was drawn beyond the setpoint is unsure, and so is what was wrongly counted as that.
    gap_kwh = register.total_kwh - session.counted_kwh
    excess_kw = conduct.excess_kw(session, power_kw or 0.0, now_s)
    if (excess_kw if gap_kwh > 0 else session.overdraw_kw) and not offered.two_way:
        session.unsure_kwh = max(session.unsure_kwh + gap_kwh, 0.0)
    session.counted_kwh = register.total_kwh
    return True


def _believe(session: Session, power_kw: float, now_s: float) -> None:
    session.blind = False
    if session.suspended_s is not None and abs(power_kw) >= 3 * IDLE_KW:
        if now_s - session.suspended_s < LAG_S:
            # It may have been read before the status changed.
            session.overdraw_kw = conduct.excess_kw(session, power_kw, now_s)
            return
        session.suspended_s = None
    conduct.judge(session, power_kw, now_s)


def _believe_register(session: Session, now_s: float) -> None:
    """Without a power that can be believed, the register's rise under one setpoint gives it."""
    if not session.meter.power.held and not session.blind and session.rate_from is None:
        session.go_blind()
        session.overdraw_kw = 0.0
    session.blind = False
    if session.rate_from and session.rate_from[0] > max(session.raised_s, session.cut_s):
        span_s, rise_kwh = now_s - session.rate_from[0], session.counted_kwh - session.rate_from[1]
        size_kw = max(abs(session.grant.power_kw), abs(session.draw_kw))
        is_fine = size_kw * span_s / 3600 >= 10 * session.meter.resolution_kwh
        if span_s < (30 if is_fine else 300):
            return
        _believe(session, rise_kwh * 3600 / span_s, now_s)
    session.rate_from = now_s, session.counted_kwh


def _note_wiring(session: Session, reading: Reading, rated_kw: float) -> None:
    """A vehicle may start on fewer lines than it ends on, so these only grow."""
    session.rate_from = None
    currents_a = [abs(each) for each in reading.currents_a or ()]
    if session.meter.currents.held:
        if max(currents_a, default=0) >= _CHARGING_A:
            carrying = {index for index, amps in enumerate(currents_a) if amps > _CARRYING_A}
            session.terminals = tuple(sorted({*session.terminals, *carrying}))
        phases = max(session.phases or 0, reading.phases or 0, len(session.terminals))
        session.phases = phases or None
    if reading.inlet_kw and reading.power_kw and reading.power_kw > 0.1 * rated_kw:
        loss = min(max(reading.inlet_kw / reading.power_kw, 1.0), _MOST_LOSS)
        if not 0 <= session.loss - loss < 0.02:
            session.loss = math.ceil(100 * loss - 1e-6) / 100
