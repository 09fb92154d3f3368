"""The daemon at the broker: making sure that it is alone, and then its two connections.

Events and all that the daemon publishes use a persistent session. Meter readings have a
connection of their own, so that no number of them can hold up an event.
"""

import math
import secrets
import threading
import time
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import partial
from typing import get_args

import structlog

from controller.daemon.inbox import Inbox
from controller.daemon.operations import Operations
from controller.daemon.survey import Survey, decoded
from controller.mqtt import Delivery, Link
from controller.site.messages import (
    Claim,
    Event,
    GridReading,
    Inbound,
    Message,
    Reading,
    Setpoint,
    Status,
)
from controller.site.messages.bridge import ChargerAnswer, ChargerCommand
from controller.site.settings import Settings

log = structlog.get_logger()

_READINGS = (Reading, GridReading)
_QUICK_ANSWER_S = 0.9
_SLOW_ANSWER_S = 3.0
"""Longer than a daemon takes to find a broker that has come back."""
_POLL_S = 0.02


class Connection:
    """Connects from a thread of its own. `on_change` is called when an attribute has changed."""

    def __init__(self, settings: Settings, inbox: Inbox, on_change: Callable[[], None]) -> None:
        self.link: Link | None = None
        """The persistent session, once no other daemon has claimed the site."""
        self.generation = 0
        """Rises whenever the broker may have lost what we retain there, or another changed it."""
        self.surveyed = 0
        """The generation for which `found` holds."""
        self.found: dict[str, Setpoint] = {}
        """The setpoints that the broker held, by EVSE."""
        self.rival: Claim | None = None
        """The daemon that this one must give way to."""
        self._inbox, self._on_change = inbox, on_change
        self._new_link = partial(Link, settings.mqtt, settings.site.id)
        self._embedded = settings.mqtt.url is None
        self._claim = Claim(
            instance=secrets.token_hex(4), started=datetime.now(UTC), in_control=False
        )
        self._echo_due_s, self._challenged_until_s = math.inf, -math.inf
        self._operations = Operations()
        self._meters = self._new_link(
            f"meters-{self._claim.instance}",
            hears=[*_READINGS, Claim, *Operations.hears],
            persistent=False,
            on_delivery=self._hear_meters,
            on_online=self._meters_online,
        )
        self.hear_grid_on(settings.meter.topic)
        self._closing, self._in_doubt = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._connect, name="connect", daemon=True)

    @property
    def online(self) -> bool:
        return bool(self.link and self.link.online and self._meters.online and not self.rival)

    @property
    def why_offline(self) -> str:
        return self._meters.why_offline or (self.link.why_offline if self.link else "")

    @property
    def refusals(self) -> dict[type[Message], str]:
        refusals = self._meters.refusals | (self.link.refusals if self.link else {})
        # A broker may refuse in silence. Then our own claim does not come back.
        if self.online and time.monotonic() > self._echo_due_s:
            kind = Claim if self._inbox.has_heard else Event
            refusals.setdefault(kind, "the broker drops messages: check its access rules")
        return refusals

    @property
    def died(self) -> bool:
        """Nothing would take control again after the next loss of the broker."""
        return bool(self._thread.ident) and not (self._thread.is_alive() or self._ended())

    def start(self) -> None:
        self._meters.start()
        self._thread.start()

    def close(self, taken: Iterable[Message]) -> None:
        """What this daemon has `taken` from the site's queue goes back there, for a rival."""
        self._closing.set()
        self._in_doubt.set()
        self._thread.join()
        if self.rival:
            for message in taken:
                self._meters.publish(message)
        if self.link:
            self.link.close(send_will=self.rival is None)
        self._meters.close()

    def hear_grid_on(self, topic: str | None) -> None:
        self._meters.redirect(GridReading, topic)

    def carry_out(self, command: ChargerCommand, timeout_s: float) -> ChargerAnswer:
        return self._operations.carry_out(self._meters, command, timeout_s)

    def _connect(self) -> None:
        was_away = not self._wait(lambda: self._meters.online, _QUICK_ANSWER_S)
        self._wait(lambda: self._meters.online)
        # A live daemon gets the time to answer. A status of online proves nothing: a broker that
        # restarts sends no wills.
        if self._survey(math.inf) or was_away:
            self._wait(lambda: False, _SLOW_ANSWER_S)
        if self._ended():
            return
        self._claim = self._claim.model_copy(update={"in_control": True})
        self._meters.publish(self._claim)
        self.surveyed = self.generation + 1
        link = self._open_session(mqtt5=not self._embedded)
        if self._is_shut_out(link):
            log.info("the broker does not take MQTT 5, so 3.1.1 is used")
            link.close()
            link = self._open_session(mqtt5=False)
        self.link = link
        self._on_change()
        while not self._ended() and self._in_doubt.wait():
            self._in_doubt.clear()
            # Another daemon may have been in control meanwhile.
            if self._wait(lambda: self.online) and self.surveyed != (generation := self.generation):
                self._survey(_SLOW_ANSWER_S)
                self.surveyed = generation
                self._on_change()

    def _is_shut_out(self, link: Link) -> bool:
        """A broker that does not know MQTT 5 may say so, hang up, or never answer."""
        while self._wait(lambda: self._meters.online) and not (link.online or self._ended()):
            if not self._wait(lambda: link.online or not self._meters.online, _SLOW_ANSWER_S):
                return not self._ended()
        return False

    def _survey(self, timeout_s: float) -> bool:
        """Read the setpoints into `found`. Returns whether the site's status is online."""
        survey = Survey()
        with self._new_link(
            f"survey-{self._claim.instance}",
            hears=Survey.hears,
            persistent=False,
            max_qos=0,
            on_delivery=survey.hear,
        ) as link:
            if self._wait(lambda: link.online, timeout_s):
                self._wait(survey.quiet_from_now())
        self.found, is_online = survey.read()
        return is_online

    def _open_session(self, mqtt5: bool) -> Link:
        link = self._new_link(
            "daemon",
            hears=[kind for kind in get_args(Inbound) if kind not in _READINGS],
            will=Status(state="offline"),
            manual_ack=True,
            mqtt5=mqtt5,
            resend=False,
            on_delivery=self._inbox.put_message,
            on_online=self._renew,
            on_offline=self._renew,
        )
        link.start()
        return link

    def _renew(self) -> None:
        self.generation += 1
        self._in_doubt.set()
        self._on_change()

    def _meters_online(self) -> None:
        self._echo_due_s = time.monotonic() + _SLOW_ANSWER_S
        self._meters.publish(self._claim)
        self._on_change()

    def _hear_meters(self, delivery: Delivery) -> None:
        if delivery.kind in _READINGS:
            self._inbox.put_reading(delivery)
        elif delivery.kind is not Claim:
            self._operations.hear(decoded(delivery))
        elif not delivery.retained and (other := decoded(delivery)):
            self._hear_claim(other)

    def _hear_claim(self, other: Claim) -> None:
        if other.instance == self._claim.instance:
            self._echo_due_s = math.inf
            return
        if _rank(other) > _rank(self._claim):
            log.warning("another daemon was started for this site, and is told to stop")
            self._meters.publish(self._claim)
            if other.in_control:
                self._renew()
        elif self._claim.in_control and time.monotonic() > self._challenged_until_s:
            # The claim may be the echo of a daemon that has ended. A live one answers ours.
            self._challenged_until_s = time.monotonic() + _SLOW_ANSWER_S
            self._meters.publish(self._claim)
        else:
            self.rival = other
            self._on_change()

    def _ended(self) -> bool:
        return self._closing.is_set() or self.rival is not None

    def _wait(self, condition: Callable[[], bool], timeout_s: float = math.inf) -> bool:
        deadline_s = time.monotonic() + timeout_s
        while not condition() and not self._ended() and time.monotonic() < deadline_s:
            self._closing.wait(_POLL_S)
        return condition()


def _rank(claim: Claim) -> tuple[bool, datetime, str]:
    return not claim.in_control, claim.started, claim.instance
