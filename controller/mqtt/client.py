"""paho's client, made so that no packet and no bug ends its thread.

A broker delivers a message again until it is acknowledged. So one that breaks the connection
would break every later connection too.
"""

from typing import Any

import structlog
from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.properties import VariableByteIntegers

log = structlog.get_logger()

_CHUNK_BYTES = 1 << 16
_HEADER_BYTES = 1 << 17
"""Room for the longest topic, and for properties."""


class Client(paho.Client):
    max_payload_bytes = 1 << 28
    """What a payload has beyond about this much is read and thrown away."""
    cut_bytes = 0
    """In `on_message`: how much of this payload was thrown away."""

    def loop_forever(self, *arguments: Any, **options: Any) -> MQTTErrorCode:
        while True:
            try:
                return super().loop_forever(*arguments, **options)
            except Exception:
                log.exception("the MQTT client failed, and connects again")
                self._loop_rc_handle(MQTTErrorCode.MQTT_ERR_CONN_LOST)

    def _sock_recv(self, bufsize: int) -> bytes:
        del self._in_packet["packet"][self.max_payload_bytes + _HEADER_BYTES :]
        return super()._sock_recv(min(bufsize, _CHUNK_BYTES))

    def _handle_publish(self) -> MQTTErrorCode:
        packet = self._in_packet["packet"]
        self.cut_bytes = self._in_packet["remaining_length"] - len(packet)
        if self.protocol == paho.MQTTv5:
            # None of the properties is used, and paho hangs up on some that brokers pass on.
            has_id = bool(self._in_packet["command"] & 0b110)
            start = 2 + int.from_bytes(packet[:2]) + 2 * has_id
            size, width = VariableByteIntegers.decode(packet[start : start + 4])  # type: ignore[no-untyped-call]
            packet[start : start + width + size] = b"\0"
        return super()._handle_publish()
