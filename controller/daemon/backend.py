"""What the HTTP server and the links may ask of the daemon. Any thread may call it."""

import io
import math
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, tzinfo
from typing import Generic, TypeVar

from controller.control import SiteView
from controller.control.view import Concern
from controller.daemon.health import Health
from controller.daemon.loop import Loop
from controller.daemon.reloader import Reloader
from controller.files import SiteFiles, read_roster, read_site_series, write_csv, write_sessions
from controller.history import History, Kind, Span, history_of
from controller.links import Links
from controller.metrics import Metrics
from controller.site.messages import GridReading, Inbound, UtilityOrders
from controller.site.messages.bridge import ChargerAnswer, ChargerCommand
from controller.site.rates import Rates
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.store import Store, read_departures, read_history

T = TypeVar("T")

_VIEW_SHARE, _CONCERNS_SHARE = 0.1, 0.02
"""The most of the control thread's time that each takes."""
_UNRESPONSIVE_S = 10.0
"""A view does not wait for a control loop that has been silent for this long."""


class _Look(Generic[T]):
    """Something that only the control thread can see, and the last sight of it."""

    def __init__(
        self, loop: Loop, health: Health, look: Callable[[float], T], share: float
    ) -> None:
        self._loop, self._health, self._look, self._share = loop, health, look, share
        self._lock = threading.Lock()
        self._seen, self._due_s = look(loop.clock.now_s()), -math.inf

    def get(self) -> T:
        """The last sight, if another is not yet due or the control thread does not answer."""
        with self._lock, suppress(TimeoutError):
            if time.monotonic() >= self._due_s and self._health.silent_s < _UNRESPONSIVE_S:
                self._loop.call(self._refresh)
        return self._seen

    def outdate(self) -> None:
        self._due_s = -math.inf

    def _refresh(self) -> None:
        started_s, used_s = time.monotonic(), time.thread_time()
        self._seen = self._look(self._loop.clock.now_s())
        self._due_s = started_s + (time.thread_time() - used_s) / self._share


class Backend:
    def __init__(self, loop: Loop, store: Store, metrics: Metrics, reloader: Reloader) -> None:
        self._loop, self._store, self._metrics, self._reloader = loop, store, metrics, reloader
        self._health = Health(loop, store, reloader)
        self._view = _Look(loop, self._health, loop.controller.view, _VIEW_SHARE)
        self._concerns = _Look(loop, self._health, loop.controller.concerns, _CONCERNS_SHARE)
        self.links = Links(self, loop.clock, read_site_series)
        loop.intake.decode_meter = self.links.decode_meter
        metrics.watch(self.view)
        metrics.loop_silent.set_function(lambda: self._health.silent_s)
        metrics.ready.set_function(lambda: not self.readiness())

    def view(self) -> SiteView:
        view = self._view.get()
        concerns = [*self._health.concerns(), *view.concerns, *self.links.concerns()]
        return replace(view, concerns=concerns)

    def concerns(self) -> list[Concern]:
        """Those of the view but the links', at far less cost."""
        return [*self._health.concerns(), *self._concerns.get()]

    def submit(self, message: Inbound | UtilityOrders) -> None:
        """Returns once the message is handled. Raises Refused or TimeoutError."""
        self._loop.call(lambda: self._loop.submit(message))
        if not isinstance(message, GridReading):
            self._view.outdate()

    def command(self, command: ChargerCommand, timeout_s: float) -> ChargerAnswer:
        return self._loop.connection.carry_out(command, timeout_s)

    def roster(self) -> Sequence[RosterLine]:
        return self._reloader.files.roster

    def read_roster(self, name: str, data: bytes) -> tuple[Sequence[RosterLine], list[str]]:
        file = read_roster(name, data=data)
        return file.lines, list(file.messages())

    def replace_roster(self, data: bytes) -> None:
        self._reloader.replace_roster(data)

    def history(self, kind: Kind, day: date | None) -> History:
        loop, settings = self._loop, self._reloader.settings
        now_s = loop.clock.now_s()
        span = Span.of(kind, day, settings) if day else Span.latest(kind, now_s, settings)
        intervals, present = loop.call(
            lambda: (list(self._store.state.intervals), loop.controller.present_stays(now_s))
        )
        ended = read_departures(self._store.path, span.start_s, span.end_s)
        rates = Rates(settings, self._reloader.files.tariff)
        return history_of(span, rates, intervals, ended, present, now_s)

    def as_csv(self, header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
        text = io.StringIO(newline="")
        write_csv(text, header, rows)
        return text.getvalue()

    def history_csv(self, from_s: float, to_s: float, zone: tzinfo) -> str:
        text = io.StringIO(newline="")
        write_sessions(text, read_history(self._store.path, from_s, to_s), zone)
        return text.getvalue()

    def metrics(self) -> bytes:
        return self._metrics.text()

    def health(self) -> list[str]:
        return self._health.fatal()

    def readiness(self) -> list[str]:
        return self._health.unready()

    def reconfigure(self, settings: Settings, files: SiteFiles) -> None:
        self._loop.call(lambda: self._loop.reconfigure(settings, files))
        self.links.configure(settings)
        self._view.outdate()
