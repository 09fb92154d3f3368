"""How a vehicle answers its setpoints, as far as believed readings show."""

from controller.state.meters.vehicle_meter import IDLE_KW
from controller.state.sessions import Session

START_KW_PER_PHASE = 3.7
"""No vehicle needs more than 16 A to start."""
_LEAST_UPTAKE = 0.9
_RETRY_S = 1800.0


def excess_kw(session: Session, power_kw: float, now_s: float) -> float:
    """The power, if it is more than any recent setpoint allows, and else 0."""
    allowed_kw = max(session.grant.power_kw, session.held_kw(now_s), 0.0)
    if now_s - session.cut_s < session.lag_s and not session.has_overdrawn:
        allowed_kw = max(allowed_kw, session.before_cut_kw)
    # Meters and nominal voltages are off by a few per cent.
    return power_kw if power_kw > 1.1 * allowed_kw + 0.3 else 0.0


def judge(session: Session, power_kw: float, now_s: float) -> None:
    session.draw_kw = power_kw
    session.overdraw_kw = excess_kw(session, power_kw, now_s)
    session.has_overdrawn |= session.overdraw_kw > 0
    if power_kw < 0.5 * session.before_cut_kw and not session.overdraw_kw:
        session.has_overdrawn = False
    settled_kw = session.settled_kw(now_s)
    if settled_kw is not None or session.overdraw_kw:
        session.expected_kw = power_kw
    if session.grant.power_kw < 0:
        lagging = power_kw > 0.9 * session.grant.power_kw + 0.3
        session.feeds_kw = max(-power_kw, 0.0) if lagging else None
    if power_kw >= IDLE_KW and session.grant.power_kw > 0:
        _note_draw(session, now_s)

    meter, offered_kw = session.meter, session.steady_kw(now_s)
    if meter.follows and meter.share < 0.8:
        _note_share(session, meter.share, meter.follows)
    if offered_kw > 0 and power_kw < min(0.8, 0.87 * session.uptake) * offered_kw - 0.3:
        if session.takes_kw is None or (power_kw < IDLE_KW and not session.idle):
            session.takes_s = now_s
        session.takes_kw = max(power_kw, 0.0)
        if session.idle:
            session.refused_kw = max(session.refused_kw, offered_kw)
        else:
            point = session.counted_kwh, power_kw
            is_new = session.slowing is None or power_kw > session.slowing[0][1]
            session.slowing = (
                (session.slowing[0] if session.slowing and not is_new else point),
                point,
            )
    elif session.takes_kw is not None and power_kw > 1.1 * session.takes_kw + 0.15:
        session.takes_kw = session.slowing = None
    if settled_kw and settled_kw >= 1 and session.takes_kw is None:
        share = power_kw / settled_kw
        if share >= min(_LEAST_UPTAKE, session.uptake) and not session.request.discharge_kw:
            session.uptake = min(share, 1.0)


def forget_stale(session: Session, now_s: float) -> None:
    """Give a vehicle that held back a new chance, and a silent one the benefit of the doubt."""
    if session.takes_kw is not None and not session.idle and now_s - session.takes_s > _RETRY_S:
        session.takes_kw = None
    if now_s - (session.read_s or now_s) > _RETRY_S and session.suspended_s is None:
        session.takes_kw, session.overdraw_kw = None, 0.0


def _note_draw(session: Session, now_s: float) -> None:
    grant_kw = session.grant.power_kw
    if session.idle and session.refused_kw < grant_kw <= 3 * START_KW_PER_PHASE:
        # It woke at the first offer above those that it refused.
        session.least_kw = grant_kw
    if session.settled_kw(now_s) is not None:
        session.drew_at_kw = min(session.drew_at_kw or grant_kw, grant_kw)
    session.refused_kw, session.was_paused = 0.0, False
    session.drew_kw = max(session.drew_kw, session.draw_kw)


def _note_share(session: Session, share: float, follows: int) -> None:
    """A vehicle that takes the same part of different offers is not tapering."""
    phases = next((count for count in (1, 2) if 0.85 < share * 3 / count < 1.05), None)
    if phases and not session.phases:
        session.phases = phases
    elif follows > 1:
        session.uptake, session.takes_kw, session.slowing = share, None, None
