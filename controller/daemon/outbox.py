"""Messages on their way to the broker, in a safe order."""

import threading
from collections import OrderedDict
from collections.abc import Iterable

from controller.mqtt import Link
from controller.mqtt.topics import BY_KIND
from controller.site.messages import ClearSetpoint, EvseMessage, Message, Setpoint

# Few are under way at once, so that a newer setpoint can replace one that still waits, and so
# that a large fleet does not overflow its subscribers' queues at the broker.
_UNDER_WAY = 16


class Outbox:
    """Decreases leave first, then new sessions' setpoints, then the rest.

    The latest setpoints fit the limits together, so once every decrease is out, any order is safe.
    """

    def __init__(self, link: Link, published: Iterable[Setpoint] = ()) -> None:
        self._link = link
        self._lock = threading.Lock()
        self._queues: list[OrderedDict[object, Message]] = [OrderedDict() for _ in range(3)]
        self._sent = {setpoint.evse_id: setpoint for setpoint in published}
        self._under_way = 0
        self._sending = False

    def put(self, messages: Iterable[Message]) -> None:
        with self._lock:
            for message in messages:
                topic = _slot(message)
                place = self._queues[self._rank(message)]
                for queue in self._queues:
                    if queue is not place:
                        queue.pop(topic, None)
                place[topic] = message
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

    def _rank(self, message: Message) -> int:
        if isinstance(message, ClearSetpoint):
            return 0
        if not isinstance(message, Setpoint):
            return 1
        sent = self._sent.get(message.evse_id)
        if sent and message.power_kw < sent.power_kw:
            return 0
        return 2 if sent and sent.session_id == message.session_id else 1

    def _next(self) -> Message | None:
        with self._lock:
            queue = next(filter(None, self._queues), None)
            if queue is None or self._under_way >= _UNDER_WAY or not self._link.online:
                self._sending = False
                return None
            _, message = queue.popitem(last=False)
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
    return topic.path, message.evse_id if isinstance(message, EvseMessage) else None
