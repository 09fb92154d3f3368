"""One connection to the broker, which keeps itself up and speaks in messages."""

import math
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, Self

import structlog
from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from controller.certificates import load_certificate
from controller.errors import InputError
from controller.logs import Throttle
from controller.mqtt import topics
from controller.mqtt.client import Client
from controller.mqtt.receipts import Expected, PacketLimit, Receipts
from controller.site.messages import Message
from controller.site.settings import MqttSettings

log = structlog.get_logger()

_MAX_RETRY_S = 2
_GOODBYE_S = 2.0
_USUAL_WINDOW = 20
_WIDEST_WINDOW = 65_535
_FRAMING_BYTES = 10


def _nothing(*_: object) -> None:
    pass


@dataclass(frozen=True, slots=True)
class Delivery:
    """A message as it arrived. It is not yet parsed, so that a flood can be thinned cheaply."""

    topic: str
    payload: bytes
    site: str
    kind: type[Message]
    retained: bool
    """The broker had it in store when we subscribed, so it may be of any age."""
    ack: Callable[[], None] = _nothing
    """With `manual_ack`, call it on every path: the broker stalls when `window` are owed."""
    repeated: bool = False
    """The broker has sent it before, and had no acknowledgement."""
    cut_bytes: int = 0
    """How much of an oversized payload was not kept."""
    foreign: bool = False
    """It came on a topic given to `redirect`, in a form that `decode` does not know."""

    def decode(self) -> Message | None:
        """Raises BadMessageError. None means that a retained message was cleared."""
        if self.cut_bytes:
            size = len(self.payload) + self.cut_bytes
            raise topics.too_large(size, topics.BY_KIND[self.kind].max_bytes)
        return topics.decode(self.topic, self.payload)


class Link:
    """Connects in the background, and again after every loss.

    The client id is `flexdepot-<site>-<role>`. A `persistent` link asks the broker to keep its
    QoS 1 messages while it is away. It hears the kinds in `hears`, from its own site or from
    `sites` (`+` for all). `on_online` is called once the subscriptions are in place. Callbacks
    run on the network thread and must be quick; what they raise is logged. Methods are
    thread-safe.

    With `mqtt5`, the broker sends QoS 1 messages without waiting for acknowledgements, so that a
    burst cannot overflow its queue. In return, at most 20 of ours may be under way.
    Without `resend`, what was under way when a connection ended is forgotten.
    """

    def __init__(
        self,
        settings: MqttSettings,
        site: str,
        role: str,
        *,
        hears: Collection[type[Message]] = (),
        sites: Collection[str] = (),
        will: Message | None = None,
        persistent: bool = True,
        manual_ack: bool = False,
        max_qos: int = 1,
        mqtt5: bool = False,
        resend: bool = True,
        on_delivery: Callable[[Delivery], None] = _nothing,
        on_online: Callable[[], None] = _nothing,
        on_offline: Callable[[], None] = _nothing,
    ) -> None:
        self._settings = settings
        self._site = site
        self._sites = set(sites or [site])
        self._kinds = {topics.BY_KIND[kind].kind for kind in hears}
        self._will = will
        self._persistent, self._manual_ack = persistent, manual_ack
        self._max_qos, self._mqtt5, self._resend = max_qos, mqtt5, resend
        self._redirected: dict[type[Message], str] = {}
        self._subscribing: dict[int | None, list[tuple[str, type[Message]]]] = {}
        self._subscribing_lock = threading.Lock()
        self.window = _WIDEST_WINDOW if mqtt5 else _USUAL_WINDOW
        """How many acknowledgements may be owed before the broker stops sending."""
        self._on_delivery, self._on_online, self._on_offline = on_delivery, on_online, on_offline
        self.online = False
        self.why_offline = ""
        self._refusals: dict[str, tuple[type[Message], str]] = {}
        self._closing = False
        self._connection = 0
        self._receipts = Receipts()
        self._packet_limit = PacketLimit()
        self._complaints = Throttle(per_s=1 / 60, burst=2)
        self._refusal_lines = Throttle(per_s=1 / 60, burst=10)
        self._log = log.bind(broker="{}:{}".format(*settings.address), role=role)

        self._client = client = Client(
            CallbackAPIVersion.VERSION2,
            client_id=f"flexdepot-{site}-{role}",
            clean_session=None if mqtt5 else not persistent,
            protocol=paho.MQTTv5 if mqtt5 else paho.MQTTv311,
            manual_ack=True,
        )
        client.max_payload_bytes = max(
            (topics.BY_KIND[kind].max_bytes for kind in hears), default=0
        )
        client.reconnect_delay_set(1, _MAX_RETRY_S)
        client.max_inflight_messages_set(_USUAL_WINDOW if mqtt5 else 0)
        if settings.username:
            password = settings.password and settings.password.get_secret_value()
            client.username_pw_set(settings.username, password or None)
        if settings.uses_tls:
            client.tls_set_context(_tls_context(settings))
        if will:
            client.will_set(*topics.encode(site, will))
        client.on_socket_open = self._guarded(self._opened)
        client.on_connect = self._guarded(self._connected)
        client.on_connect_fail = self._guarded(self._unreachable)
        client.on_subscribe = self._guarded(self._subscribed)
        client.on_disconnect = self._guarded(self._disconnected)
        client.on_message = self._guarded(self._received)
        client.on_publish = self._guarded(self._published)

    @property
    def refusals(self) -> dict[type[Message], str]:
        """The kinds that the broker will not take or give, each with a sentence that says so."""
        return dict(self._refusals.copy().values())

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> None:
        """Returns at once, whether or not the broker is there."""
        options: dict[str, Any] = {"keepalive": self._settings.keepalive_s}
        if self._mqtt5:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = self.window
            properties.SessionExpiryInterval = 0xFFFFFFFF if self._persistent else 0
            options |= {"clean_start": not self._persistent, "properties": properties}
        self._client.connect_async(*self._settings.address, **options)
        self._client.loop_start()

    def close(self, *, send_will: bool = True) -> None:
        """Send what is pending and the will, which a broker drops at a clean goodbye."""
        if self.online:
            if self._will and send_will:
                self.publish(self._will)
            self._receipts.wait(_GOODBYE_S)
        self._closing = True
        self._client.disconnect()
        # paho joins its thread, which a broker that has stopped reading could hold up.
        stopper = threading.Thread(target=self._client.loop_stop, daemon=True)
        stopper.start()
        stopper.join(_GOODBYE_S)

    def publish(
        self,
        message: Message,
        *,
        site: str | None = None,
        on_sent: Callable[[], None] = _nothing,
        on_refused: Callable[[], None] = _nothing,
    ) -> None:
        """While offline, QoS 1 messages wait in memory and QoS 0 messages are dropped.

        `on_sent` is called when the broker has taken the message, and `on_refused` if it will not.
        """
        packet = topics.encode(site or self._site, message)
        if not (packet.qos or self._client.is_connected()):
            return
        kind = topics.BY_KIND[type(message)].kind
        size_bytes = len(packet.topic.encode()) + len(packet.payload) + _FRAMING_BYTES

        def settle(refusal: str | None) -> None:
            if refusal:
                self._refused(packet.topic, kind, f"the broker refuses {packet.topic}: {refusal}")
                on_refused()
            else:
                self._refusals.pop(packet.topic, None)
                self._packet_limit.took(size_bytes)
                on_sent()

        if not self._packet_limit.allows(size_bytes):
            settle(f"a packet of {size_bytes} bytes is too large for it")
            return
        info = self._client.publish(*packet)
        if info.rc == MQTTErrorCode.MQTT_ERR_QUEUE_SIZE:
            self._complain("too many messages wait for the broker, so new ones are dropped")
        else:
            self._receipts.expect(info.mid, Expected(packet.qos, size_bytes, settle))

    def redirect(self, kind: type[Message], topic: str | None) -> None:
        """Hear one of the kinds on any topic, in place of its own. None undoes that."""
        before = self._filters(kind)
        self._redirected = {k: t for k, t in (self._redirected | {kind: topic}).items() if t}
        if self._filters(kind) != before and self._client.is_connected():
            self._client.unsubscribe(before)
            self._refusals.pop(before[0], None)
            self._subscribe([kind])

    def _guarded(self, callback: Callable[..., None]) -> Callable[..., None]:
        """An exception would end paho's thread, and leave it claiming to be connected."""

        def guarded(_client: object, _userdata: object, *arguments: object) -> None:
            try:
                callback(*arguments)
            except Exception:
                self._complain("an MQTT callback failed", exc_info=True)

        return guarded

    def _complain(self, event: str, **details: object) -> None:
        if not self._closing and self._complaints.allows():
            self._log.warning(event, **details)

    def _fail(self, event: str, reason: object) -> None:
        self.why_offline = f"{event}: {reason}"
        self._complain(event, reason=str(reason))

    def _refused(self, name: str, kind: type[Message], text: str) -> None:
        if name not in self._refusals and self._refusal_lines.allows():
            self._log.error(text)
        self._refusals[name] = kind, text

    def _opened(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _unreachable(self) -> None:
        # paho calls this while it handles the error, and passes nothing.
        self._fail("cannot reach the broker, and will keep trying", sys.exception())

    def _connected(self, _flags: object, reason: ReasonCode, properties: Properties) -> None:
        if reason.is_failure:
            self._fail("the broker refused the login", reason)
            return
        self._packet_limit.stated_bytes = getattr(properties, "MaximumPacketSize", math.inf)
        if not self._resend:
            self._client.drop_out_messages()
            self._receipts.forget(up_to_qos=1)
        if self._kinds:
            self._subscribe(self._kinds)
        else:
            self._go_online()

    def _filters(self, kind: type[Message]) -> list[str]:
        if topic := self._redirected.get(kind):
            return [topic]
        return [topics.BY_KIND[kind].filter(site) for site in sorted(self._sites)]

    def _subscribe(self, kinds: Collection[type[Message]]) -> None:
        wanted = sorted(
            ((name, kind) for kind in kinds for name in self._filters(kind)), key=itemgetter(0)
        )
        with self._subscribing_lock:
            _, mid = self._client.subscribe(
                [(name, min(topics.BY_KIND[kind].qos, self._max_qos)) for name, kind in wanted]
            )
            self._subscribing[mid] = wanted

    def _subscribed(self, mid: int, reasons: list[ReasonCode], _properties: object) -> None:
        with self._subscribing_lock:
            wanted = self._subscribing.pop(mid)
        for (name, kind), reason in zip(wanted, reasons, strict=True):
            if reason.is_failure:
                self._refused(name, kind, f"the broker refuses a subscription to {name}: {reason}")
            else:
                self._refusals.pop(name, None)
        if not self.online:
            self._go_online()

    def _go_online(self) -> None:
        self._log.info("connected to the broker")
        self.online, self.why_offline = True, ""
        self._on_online()

    def _published(self, mid: int, reason: ReasonCode, _properties: object) -> None:
        self._receipts.arrived(mid, str(reason).lower() if reason.is_failure else None)

    def _disconnected(self, _flags: object, reason: ReasonCode, _properties: object) -> None:
        self._connection += 1
        if self.online:
            self._packet_limit.hung_up(self._receipts.largest_bytes)
        self._receipts.forget(up_to_qos=0)
        if not self.online:
            self._complain("the broker closed the connection: check the login and TLS settings")
            return
        self.online = False
        if not self._closing:
            self._log.warning("lost the broker, and will reconnect", reason=str(reason))
        self._on_offline()

    def _received(self, message: paho.MQTTMessage) -> None:
        ack = partial(self._ack, self._connection, message.mid, message.qos)
        handed_over = False
        try:
            if place := self._place(message.topic):
                delivery = Delivery(
                    message.topic,
                    bytes(message.payload),
                    *place,
                    retained=bool(message.retain),
                    ack=ack if self._manual_ack else _nothing,
                    repeated=bool(message.dup),
                    cut_bytes=self._client.cut_bytes,
                    foreign=message.topic in self._redirected.values(),
                )
                self._on_delivery(delivery)
                handed_over = self._manual_ack
        finally:
            if not handed_over:
                ack()

    def _place(self, name: str) -> tuple[str, type[Message]] | None:
        """The site and the kind. An older session may deliver more than was asked for."""
        for kind, topic in self._redirected.items():
            if name == topic:
                return self._site, kind
        address = topics.locate(name)
        if address and self._sites & {address.site, "+"}:
            kind = address.topic.kind
            if kind in self._kinds and kind not in self._redirected:
                return address.site, kind
        return None

    def _ack(self, connection: int, mid: int, qos: int) -> None:
        # On a later connection the same number may stand for another message.
        if qos and connection == self._connection:
            self._client.ack(mid, qos)


def _tls_context(settings: MqttSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(f"mqtt.ca_file: cannot use {settings.ca_file}: {error}") from None
    if settings.cert_file:
        load_certificate(context, "mqtt", settings.cert_file, settings.key_file)
    return context
