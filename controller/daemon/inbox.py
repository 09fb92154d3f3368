"""Messages on their way from the network threads to the control thread."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable

from controller.mqtt import Delivery
from controller.site.messages import GridReading

# Events and readings come on two connections. These waits restore the order in which they were
# sent: a plug-in before its first reading, and the last reading before its plug-out.
_MESSAGE_WAIT_S = 0.01
_READING_WAIT_S = 0.03

MAX_BYTES = 32 << 20
MAX_READINGS_PER_TOPIC = 64
_OVERHEAD_BYTES = 600
_BATCH = 1000


class Inbox:
    """Readings queue apart from all else, and only they are dropped in a flood."""

    def __init__(self, wake: Callable[[], None], on_drop: Callable[[], None]) -> None:
        self.readings_held_s = 0.0
        """Until then, by `time.monotonic`, readings wait for a backlog of events."""
        self.has_heard = False
        self._wake, self._on_drop = wake, on_drop
        self._room = threading.Condition()
        self._messages: deque[tuple[float, Delivery]] = deque()
        self._readings: dict[str, tuple[float, deque[Delivery]]] = {}
        self._grid: deque[Delivery] = deque(maxlen=MAX_READINGS_PER_TOPIC)
        self._message_bytes = self._reading_bytes = 0

    def put_message(self, delivery: Delivery) -> None:
        """When full, this holds up the network thread, and so the broker."""
        self.has_heard = True
        with self._room:
            self._room.wait_for(lambda: self._message_bytes < MAX_BYTES)
            self._message_bytes += _size(delivery)
            self._messages.append((time.monotonic() + _MESSAGE_WAIT_S, delivery))
            if len(self._messages) == 1:
                self._wake()

    def put_reading(self, delivery: Delivery) -> None:
        with self._room:
            if delivery.kind is GridReading:
                self._grid.append(delivery)
                self._wake()
                return
            if self._reading_bytes >= MAX_BYTES:
                self._on_drop()
                return
            if not self._readings:
                self._wake()
            due_s = time.monotonic() + _READING_WAIT_S
            _, queue = self._readings.setdefault(delivery.topic, (due_s, deque()))
            queue.append(delivery)
            self._reading_bytes += _size(delivery)
            if len(queue) > MAX_READINGS_PER_TOPIC:
                self._reading_bytes -= _size(queue.popleft())
                self._on_drop()

    @property
    def due_s(self) -> float:
        """When there will be something to take, by `time.monotonic`."""
        with self._room:
            reading_s, _ = next(iter(self._readings.values()), (math.inf, None))
            # Lateness gathers readings into batches, where each would wake the thread.
            reading_s = max(reading_s + _READING_WAIT_S, self.readings_held_s)
            return min(reading_s, self._messages[0][0] if self._messages else math.inf)

    def take_messages(self, now_s: float) -> list[Delivery]:
        batch: list[Delivery] = []
        with self._room:
            while self._messages and self._messages[0][0] <= now_s and len(batch) < _BATCH:
                batch.append(self._messages.popleft()[1])
            self._message_bytes -= sum(map(_size, batch))
            self._room.notify()
        return batch

    def take_readings(self, now_s: float) -> list[Delivery]:
        """The vehicles' readings come first, since the grid meter's are judged by them."""
        batch: list[Delivery] = []
        if now_s < self.readings_held_s:
            return batch
        with self._room:
            while self._readings and len(batch) < _BATCH:
                topic, (due_s, _) = next(iter(self._readings.items()))
                if due_s > now_s and not self._grid:
                    break
                batch += self.take_topic(topic)
            batch += self._grid
            self._grid.clear()
        return batch

    def take_topic(self, topic: str) -> list[Delivery]:
        """One EVSE's readings, ahead of their turn."""
        with self._room:
            _, queue = self._readings.pop(topic, (0.0, deque()))
            self._reading_bytes -= sum(map(_size, queue))
        return list(queue)


def _size(delivery: Delivery) -> int:
    return len(delivery.topic) + len(delivery.payload) + _OVERHEAD_BYTES
