"""Taking over from whoever last set the chargers: an earlier run, or a second daemon."""

from collections.abc import Mapping
from contextlib import suppress

from controller.site.messages import Event, Setpoint
from controller.state.fleet import Fleet
from controller.state.journal import Journal, Refused
from controller.state.sessions import Grant


def take_over(
    journal: Journal, fleet: Fleet, found: Mapping[str, Setpoint], least_seq: int, now_s: float
) -> list[Setpoint]:
    """Agree with the setpoints at the broker, by EVSE. Returns those whose session was unknown.

    From here on, no setpoint has a lower `seq` than one that its charger may have seen.
    """
    state = journal.state
    unknown = [each for each in found.values() if _admit(fleet, each, state.seq, now_s)]
    state.seq = max([state.seq, least_seq, *(each.seq for each in found.values())])
    for evse_id, session in fleet.book.on_evse.items():
        there, grant = found.get(evse_id), session.grant
        if there and there.session_id == session.session_id and there.seq >= grant.seq:
            if there.seq == grant.seq:
                continue
            until_s = there.valid_until.timestamp()
            session.give(Grant(there.seq, there.power_kw, until_s, there.limited_by), now_s, now_s)
        elif grant.seq:
            grant.seq = state.seq = state.seq + 1
        fleet.book.touch(session)
    journal.changes.seq = state.seq
    fleet.vacated.update(found.keys() - fleet.book.on_evse.keys())
    return unknown


def _admit(fleet: Fleet, setpoint: Setpoint, last_seq: int, now_s: float) -> bool:
    """A plug-out clears the setpoint, so one that is newer than the store has a vehicle on it."""
    if occupant := fleet.book.on_evse.get(setpoint.evse_id):
        is_news = occupant.session_id != setpoint.session_id
        is_news &= 0 < occupant.grant.seq < setpoint.seq
    else:
        # To a new store every setpoint is newer, however long ago its vehicle left.
        is_news = 0 < last_seq < setpoint.seq or setpoint.valid_until.timestamp() > now_s
    if is_news:
        with suppress(Refused):
            event = Event(type="plug_in", evse_id=setpoint.evse_id, session_id=setpoint.session_id)
            return fleet.on_event(event, now_s)
    return False
