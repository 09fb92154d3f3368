"""A broker inside this process, for trying things out. It keeps nothing across a restart."""

import asyncio
import errno
import os
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from controller.errors import InputError

_STOP_S = 1.0


class _Subscriptions(dict[str, list[tuple[Any, int]]]):
    """amqtt 0.12 awaits while it walks these, and drops a client if another subscribes then."""

    def __iter__(self) -> Iterator[str]:
        return iter(list(self.keys()))


class _Broker(Broker):  # type: ignore[misc]
    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self._subscriptions = _Subscriptions()

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Any
    ) -> None:
        """amqtt 0.12 also sends a new client what is retained under all others' filters."""
        holders = self._subscriptions.get(subscription[0], [])
        if any(holder.client_id == session.client_id for holder, _ in holders):
            await super()._publish_retained_messages_for_subscription(subscription, session)


@contextmanager
def embedded_broker(port: int) -> Iterator[None]:
    """Serve MQTT 3.1.1 on loopback, with no login, from a thread of its own."""
    started: Future[None] = Future()
    stop: Future[None] = Future()
    thread = threading.Thread(
        target=lambda: asyncio.run(_serve(port, started, stop)), name="broker", daemon=True
    )
    thread.start()
    try:
        started.result()
    except BrokerError as error:
        reason = os.strerror(getattr(error.__cause__, "errno", None) or errno.EINVAL).lower()
        raise InputError(
            f"cannot start the embedded broker on 127.0.0.1:{port}: {reason}. If a broker already "
            f'runs there, set url = "mqtt://127.0.0.1:{port}" under [mqtt]; or choose another '
            "embedded_port."
        ) from None
    try:
        yield
    finally:
        stop.set_result(None)
        thread.join(2 * _STOP_S)


async def _serve(port: int, started: Future[None], stop: Future[None]) -> None:
    try:
        broker = _Broker(
            {
                "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{port}"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {}},
            }
        )
        await broker.start()
    except Exception as error:
        started.set_exception(error)
        return
    started.set_result(None)
    await asyncio.wrap_future(stop)
    with suppress(TimeoutError):
        await asyncio.wait_for(broker.shutdown(), _STOP_S)
