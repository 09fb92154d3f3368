"""Whether a message that the broker kept is older than what is known.

The rule: kept news may add to what is known, but may undo it only if it is shown to be newer.
A queue keeps the order of sending, which shows that. A retained message has no place in that
order. It is older if it has been heard before, or if its `time` lies before the last news of
its subject. News of the present moment must also show that it still holds.
"""

import math
import zlib
from typing import Literal, TypeVar

from controller.site.messages import (
    Commitment,
    Event,
    EvseStatus,
    GridReading,
    Limit,
    Message,
    Prices,
    Reading,
    RegulationSignal,
    Signal,
    VehicleReport,
)
from controller.state.journal import Heard, Journal, Refused
from controller.state.session_book import SessionBook

Route = Literal["live", "queued", "repeated", "retained"]
"""How a message came. A repeated one was queued, and may have been taken before."""
M = TypeVar("M", bound=Message)

MAX_SUBJECTS = 100_000
MAX_DIGESTS = 100
"""How many messages on one subject are known again."""
_LIVE = "live/"
_NOTHING = Heard(-math.inf, ())


class Stale(Refused):
    """The message is older than what is known, or cannot be shown to be newer."""


class Order:
    def __init__(self, journal: Journal, book: SessionBook, fresh_s: float) -> None:
        self._journal, self._state = journal, journal.state
        self._book, self._fresh_s = book, fresh_s

    def sift(self, message: M, route: Route, now_s: float) -> M | None:
        """What is news in the message, or None if it is the last one again. Raises Stale."""
        if route == "live":
            return message
        _check_still_holds(message, route, self._fresh_s, now_s)
        if route == "queued":
            return message
        if isinstance(message, EvseStatus):
            # The rest of a status is true until the next, however old it is.
            is_old = message.vacant and not self._is_newer(message)
            return message.model_copy(update={"vacant": False}) if is_old else message
        if route == "repeated":
            # All that followed it comes again too, so it undoes nothing for good.
            return message
        subject, digest = _subject(message) or "", _digest(message)
        digests = self._heard(message).digests
        if digests[-1:] == (digest,):
            # Live signals are not stored, so the last one is news again after a restart.
            return message if subject.startswith(_LIVE) else None
        if digest in digests:
            raise Stale("this retained message was heard before, and newer ones have followed it")
        if not self._is_newer(message):
            raise Stale("this retained message could undo a later one; publish it again")
        return message

    def note(self, message: Message, now_s: float) -> None:
        """Remember a message that has been taken."""
        if (subject := _subject(message)) is None:
            return
        heard, changes = self._state.heard, self._journal.changes.heard
        last = heard.pop(subject, _NOTHING)
        digests = last.digests
        if not isinstance(message, EvseStatus):
            digest = _digest(message)
            digests = (*(each for each in digests if each != digest), digest)[-MAX_DIGESTS:]
        time_s = _time_s(message)
        heard[subject] = changes[subject] = Heard(time_s or max(last.time_s, now_s), digests)
        if len(heard) > MAX_SUBJECTS:
            oldest = next(iter(heard))
            del heard[oldest]
            changes[oldest] = None

    def _heard(self, message: Message) -> Heard:
        return self._state.heard.get(_subject(message) or "", _NOTHING)

    def _is_newer(self, message: Message) -> bool:
        """By its time. Without one, only if it undoes nothing."""
        known_s, undoes = self._heard(message).time_s, False
        match message:
            case Event(type="update") | Commitment():
                return False
            case Event(type="plug_in") | EvseStatus():
                if occupant := self._book.on_evse.get(message.evse_id):
                    known_s = max(known_s, occupant.event_time_s or occupant.arrival_s)
                    undoes = True
            case Limit():
                undoes = any(_relaxes(message, each) for each in self._state.orders.limits)
        time_s = _time_s(message)
        return not undoes if time_s is None else time_s > known_s


def _check_still_holds(message: Message, route: Route, fresh_s: float, now_s: float) -> None:
    match message:
        case Signal(power_kw=float(), valid_until=until) | RegulationSignal(valid_until=until):
            if until is None or until.timestamp() <= now_s:
                raise Stale("a live signal that the broker kept needs a valid_until in the future")
        case Reading(time=read) | GridReading(time=read):
            if read is None or abs(now_s - read.timestamp()) > fresh_s:
                raise Stale(f"a retained reading needs a time in the last {fresh_s:g} s")
        case Event(type="plug_in", departure=leaves) if route == "retained" and leaves:
            if leaves.timestamp() <= now_s:
                raise Stale("a retained plug_in whose departure has passed is stale")


def _subject(message: Message) -> str | None:
    """What the message is news of, where a later one can undo it."""
    match message:
        case Event(type="plug_in" | "plug_out") | EvseStatus(vacant=True):
            return f"evse/{message.evse_id}"
        case Event(type="booking"):
            return f"booking/{message.evse_id}"
        case VehicleReport():
            return f"vehicle/{message.vehicle_id}"
        case Limit() | Prices() | Signal(power_kw=tuple()):
            return type(message).__name__.lower()
        case Signal() | RegulationSignal():
            return f"{_LIVE}{type(message).__name__.lower()}"
    return None


def _time_s(message: Message) -> float | None:
    dated = isinstance(message, Event | EvseStatus | VehicleReport) and message.time
    return dated.timestamp() if dated else None


def _digest(message: Message) -> int:
    # Without the defaults, so that a release that adds a field still knows the message.
    return zlib.crc32(message.model_dump_json(exclude_defaults=True).encode())


def _relaxes(new: Limit, old: Limit) -> bool:
    same_span = (new.start, new.end) == (old.start, old.end)
    return same_span and (new.power_kw is None or new.power_kw > (old.power_kw or 0))
