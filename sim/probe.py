"""An outsider's view of one site's topics. It shares no code with the daemon's MQTT adapter."""

import json
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from sim.processes import wait_until


@dataclass(frozen=True, slots=True)
class Heard:
    topic: str
    """Under `flexdepot/v1/<site>/`."""
    payload: bytes
    retained: bool
    at_s: float
    """By `time.monotonic`."""

    @property
    def body(self) -> Any:
        """The JSON, the text of a CSV topic, or None for an empty payload."""
        parse = bytes.decode if self.topic.endswith("/csv") else json.loads
        return parse(self.payload) if self.payload else None


class Probe:
    """Publishes JSON, and records what it hears. Topics are relative to the site."""

    def __init__(self, port: int, site: str = "depot", topics: Sequence[str] = ("#",)) -> None:
        self.heard: list[Heard] = []
        self.latest: dict[str, Heard] = {}
        self._port = port
        self._prefix = f"flexdepot/v1/{site}/"
        self._filters = [(self._prefix + topic, 1) for topic in topics]
        self._ready = threading.Event()
        self.client = paho.Client(CallbackAPIVersion.VERSION2)
        self.client.reconnect_delay_set(1, 1)
        self.client.on_connect = self._connected
        self.client.on_subscribe = lambda *_: self._ready.set()
        self.client.on_disconnect = lambda *_: self._ready.clear()
        self.client.on_message = self._received

    def __enter__(self) -> Self:
        self.client.connect_async("127.0.0.1", self._port)
        self.client.loop_start()
        self.wait_connected()
        return self

    def __exit__(self, *_: object) -> None:
        self.client.disconnect()
        self.client.loop_stop()

    def wait_connected(self) -> None:
        wait_until(self._ready.is_set, "the probe to connect")

    def publish(
        self, topic: str, body: object, *, qos: int = 1, retain: bool = False
    ) -> paho.MQTTMessageInfo:
        """Bytes go as they are, and anything else as JSON."""
        payload = body if isinstance(body, bytes) else json.dumps(body, default=str)
        return self.client.publish(self._prefix + topic, payload, qos, retain)

    def send(self, topic: str, body: object, *, retain: bool = False) -> None:
        """Publish, and wait until the broker has the message."""
        self.wait_connected()
        self.publish(topic, body, retain=retain).wait_for_publish(30)

    def bodies(self, topic: str) -> list[Any]:
        """All that was heard on the topics that match a filter."""
        return [item.body for item in self.heard if paho.topic_matches_sub(topic, item.topic)]

    def wait(
        self, topic: str, condition: Callable[[Any], object] = bool, timeout_s: float = 30
    ) -> Any:
        """The latest body on one topic, once it meets the condition."""

        def met() -> Heard | None:
            item = self.latest.get(topic)
            return item if item and condition(item.body) else None

        try:
            return wait_until(met, f"a fitting message on {topic}", timeout_s).body
        except TimeoutError as error:
            error.add_note(f"The latest was {self.latest.get(topic)}")
            raise

    def _connected(self, *_: object) -> None:
        if self._filters:
            self.client.subscribe(self._filters)
        else:
            self._ready.set()

    def _received(self, _client: object, _userdata: object, message: paho.MQTTMessage) -> None:
        topic = message.topic.removeprefix(self._prefix)
        item = Heard(topic, bytes(message.payload), bool(message.retain), time.monotonic())
        self.heard.append(item)
        self.latest[topic] = item
