"""From a delivery to the controller, or to the error topic with a reason."""

from collections import deque
from collections.abc import Callable
from typing import cast

import structlog

from controller.control import Controller, Refused
from controller.daemon.inbox import Inbox
from controller.logs import Throttle
from controller.metrics import Metrics
from controller.mqtt import BadMessageError, Delivery
from controller.mqtt.topics import BY_KIND
from controller.site.messages import (
    Event,
    GridReading,
    Inbound,
    Limit,
    Message,
    Prices,
    Refusal,
    Signal,
)
from controller.state.order import Route, Stale

log = structlog.get_logger()

ERRORS_PER_S = 20
ERROR_BURST = 500
_MAX_TOPIC_LENGTH = 512
_REMEMBERED_BYTES = 1 << 20


class Intake:
    def __init__(
        self,
        controller: Controller,
        inbox: Inbox,
        metrics: Metrics,
        publish: Callable[[Refusal], None],
    ) -> None:
        self.decode_meter: Callable[[bytes], GridReading] | None = None
        """For a grid meter with a topic and a payload of its own. It raises ValueError."""
        self._controller, self._inbox = controller, inbox
        self._metrics, self._publish = metrics, publish
        self._errors = Throttle(ERRORS_PER_S, ERROR_BURST)
        self._complaints = Throttle(per_s=1, burst=20)
        self._lasting: deque[tuple[Message, int]] = deque()
        self._lasting_bytes = 0

    @property
    def taken(self) -> list[Message]:
        """The latest messages of lasting effect, which another daemon would not get again."""
        return [message for message, _ in self._lasting]

    def take(self, delivery: Delivery, now_s: float, queued: bool = False) -> Inbound | None:
        """The message, if it was used. `queued` means that it was sent while we were away."""
        self._metrics.messages.labels(BY_KIND[delivery.kind].name).inc()
        try:
            message = self._decode(delivery)
            if message is None:
                return None
            if isinstance(message, Event) and message.type == "plug_out":
                self._count_last_readings(delivery, now_s)
            self._controller.handle(message, now_s, _route(delivery, queued))
        except BadMessageError as error:
            self._refuse(delivery, "malformed", str(error))
        except Stale as error:
            self._refuse(delivery, "stale", str(error))
        except Refused as error:
            self._refuse(delivery, "refused", str(error))
        except Exception as error:
            # It is acknowledged like any other, or it would come back after every restart.
            self._metrics.internal_errors.inc()
            self._refuse(delivery, "internal", "an internal error, which is in the log", error)
        else:
            self._remember(message, delivery)
            return message
        return None

    def _count_last_readings(self, plug_out: Delivery, now_s: float) -> None:
        for reading in self._inbox.take_topic(plug_out.topic.removesuffix("event") + "meter"):
            self.take(reading, now_s)

    def _decode(self, delivery: Delivery) -> Inbound | None:
        if not (delivery.foreign and self.decode_meter):
            return cast(Inbound | None, delivery.decode())
        try:
            return self.decode_meter(delivery.payload)
        except ValueError as error:
            raise BadMessageError(str(error)) from None

    def _remember(self, message: Inbound, delivery: Delivery) -> None:
        is_profile = isinstance(message, Signal) and isinstance(message.power_kw, tuple)
        if (is_profile or isinstance(message, Event | Limit | Prices)) and not delivery.retained:
            self._lasting.append((message, len(delivery.payload)))
            self._lasting_bytes += len(delivery.payload)
            while self._lasting_bytes > _REMEMBERED_BYTES:
                self._lasting_bytes -= self._lasting.popleft()[1]

    def _refuse(
        self, delivery: Delivery, kind: str, reason: str, error: Exception | None = None
    ) -> None:
        self._metrics.refused.labels(kind).inc()
        topic = delivery.topic[:_MAX_TOPIC_LENGTH]
        if self._errors.allows():
            self._publish(Refusal(topic=topic, reason=reason))
        if self._complaints.allows():
            log.warning("refused a message", topic=topic, reason=reason, exc_info=error)


def _route(delivery: Delivery, queued: bool) -> Route:
    if delivery.retained:
        return "retained"
    return "repeated" if delivery.repeated else "queued" if queued else "live"
