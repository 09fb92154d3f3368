"""Store first, acknowledge after."""

import math
import time
from collections import deque
from collections.abc import Callable

import structlog

from controller.control import Changes, Controller
from controller.logs import Throttle
from controller.metrics import Metrics
from controller.store import Store

log = structlog.get_logger()

LAZY_S = 0.5
"""The longest that a meter reading stays unsaved."""
_RETRY_S = 1.0


class Saver:
    def __init__(self, controller: Controller, store: Store, metrics: Metrics) -> None:
        self.due_s = math.inf
        """When to call `save` next, by `time.monotonic`."""
        self._controller, self._store, self._metrics = controller, store, metrics
        self._owed: deque[Callable[[], None]] = deque()
        self._failing = False
        self._reminders = Throttle(per_s=1 / 300)
        self._overflows = Throttle(per_s=1 / 300)
        metrics.store_ok.set_function(lambda: store.trouble is None)
        self._report()

    def owe(self, ack: Callable[[], None], window: int) -> None:
        """Call `ack` once all that was handled so far is on disk."""
        self._owed.append(ack)
        self.save_within(0)
        # A broker that is owed a whole window sends nothing more, not even a lower limit.
        while self._failing and len(self._owed) >= window:
            self._owed.popleft()()
            if self._overflows.allows():
                log.error("acknowledging events that are not stored, so as to hear new ones")

    def save_within(self, seconds: float) -> None:
        self.due_s = min(self.due_s, time.monotonic() + seconds)

    def save(self) -> None:
        self.due_s = math.inf
        changes = self._controller.take_changes()
        if self._failing or changes != Changes():
            with self._metrics.save.time():
                self._store.save(changes)
            self._report()
        while self._owed and not self._failing:
            self._owed.popleft()()

    def _report(self) -> None:
        was_failing, self._failing = self._failing, self._store.trouble is not None
        if self._failing:
            self.save_within(_RETRY_S)
            if self._reminders.allows() or not was_failing:
                log.error("the state is not being saved", reason=self._store.trouble)
        elif was_failing:
            log.info("the state is being saved again")
