"""Messages on their way to the broker, in a safe order."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable

import numpy as np

from controller.flex import Array
from controller.mqtt import Link
from controller.mqtt.topics import BY_KIND
from controller.site.messages import ClearSetpoint, Message, Setpoint

# Few are under way at once, so that a newer setpoint can replace one that still waits, and so
# that a large fleet does not overflow its subscribers' queues at the broker.
_UNDER_WAY = 16
_ROUNDING = 1e-6
_NO_LOAD = np.zeros(1)
_Queue = OrderedDict[object, tuple[Message, Array]]


class Outbox:
    """Decreases leave first, then new sessions' setpoints and other news, and increases last.

    The latest setpoints fit the limits together, so once every decrease is out, any order is safe.
    A new session need not wait for that: it may use the room that waiting increases leave free.
    """

    def __init__(
        self,
        link: Link,
        added_load: Callable[[Setpoint, float], Array],
        published: Iterable[Setpoint] = (),
    ) -> None:
        self._link, self._added_load = link, added_load
        self._lock = threading.Lock()
        self._queues: list[_Queue] = [OrderedDict() for _ in range(3)]
        self._lower, self._news, self._higher = self._queues
        self._sent = {setpoint.evse_id: setpoint for setpoint in published}
        self._unsent_load: Array = _NO_LOAD
        """What the waiting decreases and increases will add to each limit's load."""
        self._under_way = 0
        self._sending = False

    def put(self, messages: Iterable[Message]) -> None:
        with self._lock:
            for message in messages:
                slot, (place, load) = _slot(message), self._sort(message)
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

    def send(self) -> None:
        """Hand the link what it has room for. One thread does so at a time, to keep the order."""
        with self._lock:
            if self._sending:
                return
            self._sending = True
        while message := self._next():
            try:
                self._link.publish(message, on_sent=self._arrived)
            except Exception:
                with self._lock:
                    self._under_way, self._sending = self._under_way - 1, False
                raise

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
            return self._news if (self._unsent_load * load > -_ROUNDING).all() else self._lower
        return self._lower or self._news or self._higher

    def _next(self) -> Message | None:
        with self._lock:
            queue = self._next_queue()
            if not queue or self._under_way >= _UNDER_WAY or not self._link.online:
                self._sending = False
                return None
            _, (message, load) = queue.popitem(last=False)
            self._count(queue, -load)
            self._under_way += 1
            if isinstance(message, Setpoint):
                self._sent[message.evse_id] = message
            elif isinstance(message, ClearSetpoint):
                self._sent.pop(message.evse_id, None)
            return message

    def _arrived(self) -> None:
        with self._lock:
            self._under_way -= 1
        self.send()


def _slot(message: Message) -> object:
    """Retained messages on one topic share a slot, since only the newest matters."""
    topic = BY_KIND[type(message)]
    if not topic.retain:
        return object()
    return topic.path, topic.id_field and getattr(message, topic.id_field)
