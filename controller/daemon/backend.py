"""What the HTTP server may ask of the daemon. Any thread may call it."""

import io
import math
import threading
import time
from contextlib import suppress
from datetime import tzinfo

from controller.control import SiteView
from controller.daemon.loop import Loop
from controller.files import write_sessions
from controller.metrics import Metrics
from controller.site.messages import Inbound
from controller.store import Store, read_history

STUCK_S = 60.0
_VIEW_SHARE = 0.1
"""The most of the control thread's time that goes into views."""


class Backend:
    def __init__(self, loop: Loop, store: Store, metrics: Metrics) -> None:
        self._loop, self._store, self._metrics = loop, store, metrics
        self._viewing = threading.Lock()
        self._view = loop.controller.view(loop.clock.now_s())
        self._stale_s = -math.inf
        metrics.watch(self.view)

    def view(self) -> SiteView:
        """If the control thread does not answer, this is the last view that it gave."""
        with self._viewing, suppress(TimeoutError):
            if time.monotonic() >= self._stale_s and not self.health():
                self._loop.call(self._refresh)
        return self._view

    def submit(self, message: Inbound) -> None:
        """Returns once the message is handled. Raises Refused or TimeoutError."""
        self._loop.call(lambda: self._loop.submit(message))
        self._stale_s = -math.inf

    def history_csv(self, from_s: float, to_s: float, zone: tzinfo) -> str:
        text = io.StringIO(newline="")
        write_sessions(text, read_history(self._store.path, from_s, to_s), zone)
        return text.getvalue()

    def metrics(self) -> bytes:
        return self._metrics.text()

    def health(self) -> list[str]:
        """What only a restart can mend."""
        silent_s = time.monotonic() - self._loop.turned_s
        return [f"the control loop has not run for {silent_s:.0f} s"] if silent_s > STUCK_S else []

    def readiness(self) -> list[str]:
        problems = self.health()
        if not self._loop.in_control:
            problems.append("not connected to the broker")
        if self._store.trouble:
            problems.append(self._store.trouble)
        return problems

    def _refresh(self) -> None:
        started_s = time.monotonic()
        self._view = self._loop.controller.view(self._loop.clock.now_s())
        self._stale_s = started_s + (time.monotonic() - started_s) / _VIEW_SHARE
