"""Messages on their way to the broker, in a safe order."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
import structlog

from controller.flex import Array
from controller.mqtt import Link
from controller.mqtt.topics import BY_KIND
from controller.site.messages import ClearSetpoint, Message, Setpoint

log = structlog.get_logger()

# Few are under way at once, so that a newer setpoint can replace one that still waits, and so
# that a large fleet does not overflow its subscribers' queues at the broker.
_UNDER_WAY = 16
_ROUNDING = 1e-6
_NO_LOAD = np.zeros(1)
_Queue = OrderedDict[object, tuple[Message, Array]]


class Outbox:
    """Decreases leave first, then new sessions' setpoints and other news, and increases last.

    The latest setpoints fit the limits together, so once every decrease is out, any order is safe.
    A new session need not wait for that. It may use the room that waiting increases leave free,
    or that the decreases before it have freed.
    """

    def __init__(
        self,
        link: Link,
        added_load: Callable[[Setpoint, float], Array],
        is_open: Callable[[], bool],
    ) -> None:
        self._link, self._added_load, self._is_open = link, added_load, is_open
        self._lock = threading.Lock()
        self._queues: list[_Queue] = [OrderedDict() for _ in range(3)]
        self._lower, self._news, self._higher = self._queues
        self._sent: dict[str, Setpoint] = {}
        self._taken: dict[str, Setpoint] = {}
        """Each EVSE's last setpoint that was handed to the link, and that the broker took."""
        self._owed: dict[object, Message] = {}
        """The newest message of each slot, until the broker has taken it."""
        self._unsent_load: Array = _NO_LOAD
        """What the waiting decreases and increases will add to each limit's load."""
        self._freed_load: Array = _NO_LOAD
        """How far each limit's load has fallen since decreases began to wait."""
        self._under_way: set[object] = set()
        self._sending = False

    def resume(self, found: Mapping[str, Setpoint]) -> None:
        """Start again from what the broker holds. What was under way is owed again."""
        with self._lock:
            self._taken |= found
            self._under_way.clear()
            for queue in self._queues:
                queue.clear()
            self._unsent_load = self._freed_load = _NO_LOAD

    def rewire(self) -> None:
        """The circuits have changed, so the waiting messages' loads no longer compare.

        Without them, decreases simply go first.
        """
        with self._lock:
            for queue in self._queues:
                queue.update({slot: (message, _NO_LOAD) for slot, (message, _) in queue.items()})
            self._unsent_load = self._freed_load = _NO_LOAD

    def put(self, messages: Iterable[Message], retry: bool = False) -> None:
        """With `retry`, what the broker has lost or refused is sent again too."""
        newest = {_slot(message): message for message in messages}
        with self._lock:
            if retry and self._is_idle:
                self._sent, newest = dict(self._taken), self._owed | newest
            self._owed |= newest
            for slot, message in newest.items():
                place, load = self._sort(message)
                for queue in self._queues:
                    if slot in queue:
                        self._count(queue, -queue[slot][1])
                        if queue is not place:
                            del queue[slot]
                place[slot] = message, load
                self._count(place, load)
                if (
                    place is self._lower
                    and isinstance(message, Setpoint)
                    and self._is_first(message)
                ):
                    place.move_to_end(slot, last=False)
        self.send()

    @property
    def empty(self) -> bool:
        return not any(self._queues)

    @property
    def has_refused(self) -> bool:
        return self._is_idle and bool(self._owed)

    @property
    def _is_idle(self) -> bool:
        return self.empty and not self._under_way

    def send(self) -> None:
        """Hand the link what it has room for. One thread does so at a time, to keep the order."""
        with self._lock:
            if self._sending:
                return
            self._sending = True
        while entry := self._next():
            settle = partial(self._settle, *entry)
            try:
                self._link.publish(
                    entry[-1], on_sent=partial(settle, True), on_refused=partial(settle, False)
                )
            except Exception:
                # One message that cannot be encoded must not hold up the rest.
                log.exception("a message could not be published")
                settle(False)

    def _sort(self, message: Message) -> tuple[_Queue, Array]:
        if not isinstance(message, Setpoint):
            return self._lower if isinstance(message, ClearSetpoint) else self._news, _NO_LOAD
        sent = self._sent.get(message.evse_id)
        sent_kw = sent.power_kw if sent else 0.0
        rising = self._news if self._is_first(message) else self._higher
        place = self._lower if message.power_kw < sent_kw else rising
        return place, self._added_load(message, sent_kw)

    def _is_first(self, setpoint: Setpoint) -> bool:
        sent = self._sent.get(setpoint.evse_id)
        return sent is None or sent.session_id != setpoint.session_id

    def _count(self, queue: _Queue, load: Array) -> None:
        if queue is not self._news:
            self._unsent_load = self._unsent_load + load

    def _next_queue(self) -> _Queue:
        if self._lower and self._news:
            _, load = next(iter(self._news.values()))
            fits = (self._unsent_load * load > -_ROUNDING) | (load <= self._freed_load)
            return self._news if fits.all() else self._lower
        return self._lower or self._news or self._higher

    def _next(self) -> tuple[object, object, Message] | None:
        with self._lock:
            queue = self._next_queue()
            if not queue or len(self._under_way) >= _UNDER_WAY or not self._is_open():
                self._sending = False
                return None
            slot, (message, load) = queue.popitem(last=False)
            self._count(queue, -load)
            self._freed_load = self._freed_load - load if self._lower else _NO_LOAD
            self._under_way.add(ticket := object())
            _record(self._sent, message)
            return ticket, slot, message

    def _settle(self, ticket: object, slot: object, message: Message, taken: bool) -> None:
        with self._lock:
            self._under_way.discard(ticket)
            if taken:
                _record(self._taken, message)
            if self._owed.get(slot) is message and (taken or not BY_KIND[type(message)].retain):
                del self._owed[slot]
        self.send()


def _record(setpoints: dict[str, Setpoint], message: Message) -> None:
    if isinstance(message, Setpoint):
        setpoints[message.evse_id] = message
    elif isinstance(message, ClearSetpoint):
        setpoints.pop(message.evse_id, None)


def _slot(message: Message) -> object:
    """Retained messages on one topic share a slot, since only the newest matters."""
    topic = BY_KIND[type(message)]
    if not topic.retain:
        return object()
    return topic.path, topic.id_field and getattr(message, topic.id_field)
