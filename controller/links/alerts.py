"""Alerts for one address, sent through Apprise.

Each address remembers what it has been told, and is sent the difference from what is so. So a
failed delivery is tried again with the latest news, and a reload or a restart repeats nothing.
"""

import hashlib
import time
from collections.abc import Callable
from typing import Literal

import structlog
from pydantic import TypeAdapter, ValidationError

from controller.control import SiteView
from controller.control.view import Concern
from controller.errors import InputError
from controller.links.extras import require
from controller.links.notices import GATHER_S, Cases, Key, key_of, wording
from controller.links.worker import FIRST_RETRY_S, Host, Link, LinkError
from controller.site.settings import Settings

log = structlog.get_logger()

_LOOK_S = 1.0
_LONGEST_RETRY_S = 300.0
_MOST_UNTOLD = 1000
_BURST = 5
_SPACING_S = 60.0
"""After a burst of messages, further ones are this far apart."""
_TOLD = TypeAdapter(list[Concern])


class Address:
    """One of `alerts.urls`. It is named by its place in the list, since it holds secrets."""

    def __init__(self, settings: Settings, index: int) -> None:
        require("alerts", "alerts.urls")
        from apprise import Apprise

        url = settings.alerts.urls[index].get_secret_value()
        service = Apprise.instantiate(url)
        if service is None:
            raise InputError(
                f"alerts.urls: number {index + 1} is not an address that Apprise takes"
            )
        self.name = f"Alert address {index + 1} ({service.service_name})"
        self.digest = hashlib.sha256(url.encode()).hexdigest()[:16]
        self._apprise = Apprise(service)

    def send(self, title: str, body: str, kind: Literal["warning", "success", "info"]) -> None:
        # As text, so that a vehicle's name is never taken for markup.
        if not self._apprise.notify(body, title, notify_type=kind, body_format="text"):
            raise LinkError("undelivered", "a message could not be delivered")


class AlertLink(Link):
    def __init__(
        self, settings: Settings, index: int, monotonic_s: Callable[[], float] = time.monotonic
    ) -> None:
        self._address = Address(settings, index)
        self.subject, self.title = f"alerts.{index + 1}", self._address.name
        self.period_s = max(_LOOK_S / settings.clock.speed, 0.1)
        self._settings = settings
        # Not the site's clock, which may step.
        self._now_s: Callable[[], float] = lambda: monotonic_s() * settings.clock.speed
        store = settings.store.path
        self._path = store.with_name(f"{store.name}.alerts") / f"{self._address.digest}.json"
        self._cases: Cases | None = None
        self._told: dict[Key, Concern] = {}
        self._untold: dict[Key, Concern] = {}
        self._owed_since_s: float | None = None
        self._next_s = self._free_s = self._now_s()
        self._retry_s = FIRST_RETRY_S
        self._failure: LinkError | None = None

    def turn(self, host: Host) -> None:
        view, now_s = host.view(), self._now_s()
        if self._cases is None:
            self._told = self._recall()
            self._cases = Cases(self._settings.alerts.settle_s, self._told.values(), now_s)
        concerns = [each for each in view.concerns if self._is_wanted(each)]
        current = self._cases.update(concerns, now_s)
        if len(self._untold) < _MOST_UNTOLD:
            self._untold |= {key: each for key, each in current.items() if key not in self._told}
        if not self._untold and current.keys() == self._told.keys():
            self._owed_since_s, self._failure = None, None
        else:
            self._owed_since_s = now_s if self._owed_since_s is None else self._owed_since_s
            is_ripe = self._cases.is_calm(now_s) or now_s - self._owed_since_s >= GATHER_S
            if is_ripe and now_s >= self._next_s:
                self._tell(current, view, now_s)
        if self._failure:
            raise self._failure.with_traceback(None)

    def _is_wanted(self, concern: Concern) -> bool:
        is_own = key_of(concern) == ("link", self.subject)
        return concern.kind not in self._settings.alerts.ignore and not is_own

    def _tell(self, current: dict[Key, Concern], view: SiteView, now_s: float) -> None:
        new = [concern for key, concern in current.items() if key not in self._told]
        ended = [each for key, each in self._told.items() if key not in current]
        here = {
            name
            for each in view.vehicles
            for name in (each.vehicle_id, each.evse_id, each.session_id)
        }
        left = [each for each in ended if each.kind == "at_risk" and each.subject not in here]
        over = [each for each in ended if each.kind != "at_risk" or each.subject in here]
        missed = [each for key, each in self._untold.items() if key not in current]
        try:
            title, body = wording(view.site_id, new, over, left, missed)
            self._address.send(title, body, "warning" if new else "success")
        except LinkError as error:
            self._failure, self._next_s = error, now_s + self._retry_s
            self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
            return
        log.info("sent an alert", link=self.subject, title=title)
        self._told, self._untold, self._owed_since_s = current, {}, None
        self._failure, self._retry_s = None, FIRST_RETRY_S
        self._free_s = max(self._free_s, now_s) + _SPACING_S
        self._next_s = self._free_s - (_BURST - 1) * _SPACING_S
        self._remember()

    def _recall(self) -> dict[Key, Concern]:
        try:
            told = _TOLD.validate_json(self._path.read_bytes())
        except (OSError, ValidationError):
            return {}
        return {key_of(each): each for each in told if self._is_wanted(each)}

    def _remember(self) -> None:
        try:
            self._path.parent.mkdir(exist_ok=True)
            draft = self._path.with_suffix(".new")
            draft.write_bytes(_TOLD.dump_json(list(self._told.values())))
            draft.replace(self._path)
        except OSError as error:
            log.warning("cannot note the alerts sent, so a restart repeats them", reason=str(error))
