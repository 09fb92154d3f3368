"""What is wrong with the daemon itself, told once for probes, the page, metrics and alerts."""

import time
from collections.abc import Iterator

from controller import logs
from controller.control.view import Concern
from controller.daemon.loop import Loop
from controller.daemon.reloader import Reloader
from controller.mqtt.topics import BY_KIND
from controller.site.messages import Event, Limit, Setpoint, Status
from controller.store import Store

STUCK_S = 60.0
_BROKER_GRACE_S = 30.0
"""Nobody needs to hear of a start, or of a broker's restart."""
_LOG_GRACE_S = 5.0
_VITAL = (Setpoint, Status, Event, Limit)
"""Without any of these, the daemon is not in control."""


class Health:
    """Any thread may call it, and it never waits."""

    def __init__(self, loop: Loop, store: Store, reloader: Reloader) -> None:
        self._loop, self._store, self._reloader = loop, store, reloader

    @property
    def silent_s(self) -> float:
        return time.monotonic() - self._loop.turned_s

    def fatal(self) -> list[str]:
        """What only a restart can mend."""
        stuck = f"the control loop has not run for {self.silent_s:.0f} s"
        return [stuck] if self.silent_s > STUCK_S else self._loop.lost_threads

    def unready(self) -> list[str]:
        problems = self.fatal()
        if not (self._loop.in_control and self._loop.connection.online):
            problems.append(self._offline())
        refusals = self._loop.connection.refusals
        problems += [refusals[kind] for kind in _VITAL if kind in refusals]
        return problems + ([self._store.trouble] if self._store.trouble else [])

    def concerns(self) -> list[Concern]:
        """The gravest trouble of each part."""
        found: dict[str, Concern] = {}
        for part, cause, text in self._troubles():
            found.setdefault(part, Concern("daemon", part, cause, text[0].upper() + text[1:]))
        return list(found.values())

    def _troubles(self) -> Iterator[tuple[str, str, str]]:
        for text in self.fatal():
            yield "loop", "stuck", text
        if time.monotonic() - self._loop.controlled_s > _BROKER_GRACE_S and not self.fatal():
            yield "broker", "offline", self._offline()
        if refusals := self._loop.connection.refusals:
            texts = (refusals[kind] for kind in BY_KIND if kind in refusals)
            yield "broker", "refusing", "; ".join(texts)
        if trouble := self._store.trouble:
            yield "store", "failing", f"the state is not being saved: {trouble}"
        if refusal := self._reloader.refusal:
            yield "settings", "refused", f"new settings were refused, and the old stay: {refusal}"
        if keys := self._reloader.waiting:
            yield "settings", "restart", f"these changes need a restart: {', '.join(keys)}"
        if logs.stalled_s() > _LOG_GRACE_S:
            yield "log", "stalled", "nothing reads the log, so its lines will be lost"

    def _offline(self) -> str:
        why = self._loop.connection.why_offline
        return f"not connected to the broker ({why})" if why else "not connected to the broker"
