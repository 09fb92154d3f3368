"""The way to the controller. Events are stored before they leave, and until they have arrived."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Protocol

from controller.ocpp.store import BridgeStore
from controller.site.messages import Event, Message

Letter = tuple[int | None, Message]
"""A message, with its number in the outbox if it has one."""


class Transport(Protocol):
    def publish(self, message: Message, *, on_sent: Callable[[], None] = ...) -> None:
        """Keeps the order and waits out an outage. It may call `on_sent` from any thread."""


class Uplink:
    def __init__(self, store: BridgeStore, transport: Transport) -> None:
        self.is_online = False
        self.results: Counter[str] = Counter()
        """How many setpoints have had each result."""
        self._store = store
        self._transport = transport
        self._loop = asyncio.get_running_loop()
        self._batch: list[Letter] = list(store.unsent)
        self._is_closed = False

    def send(self, message: Message) -> None:
        """Only events wait out an outage. The rest would be stale, and is said afresh."""
        if isinstance(message, Event):
            self._batch.append((self._store.post(message), message))
        elif self.is_online:
            self._batch.append((None, message))

    def go_online(self) -> list[Letter]:
        """Hands back the events that waited, so that something else can go before them."""
        self.is_online = True
        waiting, self._batch = self._batch, []
        return waiting

    def flush(self, waiting: Sequence[Letter] = ()) -> None:
        """Stores what has changed, and only then tells of it."""
        self._store.commit()
        self._batch += waiting
        if not self.is_online:
            return
        batch, self._batch = self._batch, []
        for number, message in batch:
            if number is None:
                self._transport.publish(message)
            else:
                self._transport.publish(message, on_sent=partial(self._receipt, number))

    def close(self) -> None:
        self._is_closed = True
        self._store.close()

    def _receipt(self, number: int) -> None:
        with suppress(RuntimeError):  # The loop has closed. The event is sent again next time.
            self._loop.call_soon_threadsafe(self._forget, number)

    def _forget(self, number: int) -> None:
        if not self._is_closed:
            self._store.sent(number)
