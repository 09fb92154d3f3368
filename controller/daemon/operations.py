"""Commands for the bridge's chargers, paired with their answers. The control thread has no part."""

from concurrent.futures import Future
from typing import Any

from controller.mqtt import Link
from controller.site.messages import BridgeStatus
from controller.site.messages.bridge import ChargerAnswer, ChargerCommand


class Operations:
    hears = (BridgeStatus, ChargerAnswer)

    def __init__(self) -> None:
        self._bridge_online = False
        self._waiting: dict[str, Future[ChargerAnswer]] = {}

    def hear(self, message: Any) -> None:
        if isinstance(message, BridgeStatus):
            self._bridge_online = message.state == "online"
        elif isinstance(message, ChargerAnswer) and (answer := self._waiting.pop(message.id, None)):
            answer.set_result(message)

    def carry_out(self, link: Link, command: ChargerCommand, timeout_s: float) -> ChargerAnswer:
        """Raises TimeoutError if the bridge does not answer."""
        if not (link.online and self._bridge_online):
            why = "the bridge is offline" if link.online else "not connected to the broker"
            return ChargerAnswer(id=command.id, status="not_sent", detail=why)
        answer = self._waiting[command.id] = Future()
        try:
            link.publish(command)
            return answer.result(timeout_s)
        finally:
            self._waiting.pop(command.id, None)
