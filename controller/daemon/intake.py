"""From a delivery to the controller, or to the error topic with a reason."""

from collections.abc import Callable
from typing import cast

import structlog

from controller.control import Controller, Refused, State
from controller.daemon.inbox import Inbox
from controller.logs import Throttle
from controller.metrics import Metrics
from controller.mqtt import BadMessageError, Delivery
from controller.mqtt.topics import BY_KIND
from controller.site.messages import (
    Commitment,
    Event,
    GridReading,
    Inbound,
    Limit,
    Message,
    Reading,
    Refusal,
    RegulationSignal,
    Signal,
)
from controller.site.settings import Settings

log = structlog.get_logger()

ERRORS_PER_S = 20
ERROR_BURST = 500
_MAX_TOPIC_LENGTH = 512


def topic_label(kind: type[Message]) -> str:
    return BY_KIND[kind].path.replace("/+", "")


class Intake:
    def __init__(
        self,
        settings: Settings,
        controller: Controller,
        state: State,
        inbox: Inbox,
        metrics: Metrics,
        publish: Callable[[Refusal], None],
    ) -> None:
        self._fresh_s = settings.meter.stale_s
        self._controller, self._state, self._inbox = controller, state, inbox
        self._metrics, self._publish = metrics, publish
        self._errors = Throttle(ERRORS_PER_S, ERROR_BURST)
        self._complaints = Throttle(per_s=1, burst=20)

    def take(self, delivery: Delivery, now_s: float, queued: bool = False) -> Inbound | None:
        """The message, if it was used. `queued` means that it was sent while we were away."""
        self._metrics.messages.labels(topic_label(delivery.kind)).inc()
        try:
            message = cast(Inbound | None, delivery.decode())
            if message is None:
                return None
            if reason := self._staleness(message, delivery.retained, queued, now_s):
                self._refuse(delivery, "stale", reason)
                return None
            if isinstance(message, Event) and message.type == "plug_out":
                self._count_last_readings(delivery, now_s)
            self._controller.handle(message, now_s)
        except BadMessageError as error:
            self._refuse(delivery, "malformed", str(error))
        except Refused as error:
            self._refuse(delivery, "refused", str(error))
        except Exception as error:
            # It is acknowledged like any other, or it would come back after every restart.
            self._metrics.internal_errors.inc()
            self._refuse(delivery, "internal", "an internal error, which is in the log", error)
        else:
            return message
        return None

    def _count_last_readings(self, plug_out: Delivery, now_s: float) -> None:
        for reading in self._inbox.take_topic(plug_out.topic.removesuffix("event") + "meter"):
            self.take(reading, now_s)

    def _staleness(self, message: Inbound, retained: bool, queued: bool, now_s: float) -> str:
        """Why a message that the broker had kept may no longer be true, if it may not."""
        match message:
            case (
                Signal(power_kw=float(), valid_until=until) | RegulationSignal(valid_until=until)
            ) if retained or queued:
                if until is None or until.timestamp() <= now_s:
                    return "a live signal that the broker kept needs a valid_until in the future"
            case Reading(time=read) | GridReading(time=read) if retained:
                if read is None or abs(now_s - read.timestamp()) > self._fresh_s:
                    return f"a retained reading needs a time in the last {self._fresh_s:g} s"
            case Event(type="update") if retained:
                return "a retained update is stale, since it could undo a later one"
            case Commitment() if retained:
                return "a retained commitment is stale, since it could undo a later one"
            case Event(type="plug_in", departure=leaves) if retained and leaves:
                if leaves.timestamp() <= now_s:
                    return "a retained plug_in whose departure has passed is stale"
            case Limit() if retained and self._relaxes(message):
                return "a retained limit cannot raise or lift the one in force; publish it again"
        return ""

    def _relaxes(self, limit: Limit) -> bool:
        return any(
            (each.start, each.end) == (limit.start, limit.end)
            and (limit.power_kw is None or limit.power_kw > (each.power_kw or 0))
            for each in self._state.orders.limits
        )

    def _refuse(
        self, delivery: Delivery, kind: str, reason: str, error: Exception | None = None
    ) -> None:
        self._metrics.refused.labels(kind).inc()
        topic = delivery.topic[:_MAX_TOPIC_LENGTH]
        if self._errors.allows():
            self._publish(Refusal(topic=topic, reason=reason))
        if self._complaints.allows():
            log.warning("refused a message", topic=topic, reason=reason, exc_info=error)
