"""A regular look at the site: concerns go to the log, and a sign of life to the watchdog."""

import structlog

from controller.clock import Clock
from controller.control.view import Concern
from controller.daemon.backend import Backend
from controller.logs import Throttle
from controller.watchdog import Watchdog

log = structlog.get_logger()

_PERIOD_S = 5.0
"""By the site's clock, within these bounds by the wall's."""
_WALL_PERIOD_S = (0.02, 1.0)


class Watch:
    def __init__(self, backend: Backend, clock: Clock) -> None:
        self._backend, self._watchdog = backend, Watchdog()
        shortest_s, longest_s = _WALL_PERIOD_S
        self.period_s = min(max(_PERIOD_S / clock.speed, shortest_s), longest_s)
        self._told: dict[tuple[str, str], Concern] = {}
        self._lines = Throttle(per_s=20, burst=500)

    def turn(self) -> None:
        if not self._backend.health():
            self._watchdog.feed()
        concerns = self._backend.concerns()
        # Links log their own.
        open_now: dict[tuple[str, str], Concern] = {
            (each.kind, each.subject): each for each in concerns if each.kind != "link"
        }
        # In a storm, the rest are told in later turns, and vehicles go last.
        for key in sorted(open_now.keys() | self._told.keys(), key=_urgency):
            new, old = open_now.get(key), self._told.get(key)
            if (new and new.cause) == (old and old.cause):
                continue
            if not self._lines.allows():
                break
            if new:
                log.warning(new.text, **_fields(new))
                self._told[key] = new
            else:
                log.info("all clear", **_fields(self._told.pop(key)))


def _urgency(key: tuple[str, str]) -> tuple[bool, tuple[str, str]]:
    return key[0] not in ("meter", "daemon"), key


def _fields(concern: Concern) -> dict[str, str]:
    return {"concern": concern.kind, "subject": concern.subject, "cause": concern.cause}
