"""Slow work, off the control thread."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

T = TypeVar("T")


def in_background(name: str, work: Callable[[], T], on_done: Callable[[], None]) -> Future[T]:
    result: Future[T] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)
        on_done()

    # Not a pool, whose threads would make the process wait for a solver before it can stop.
    threading.Thread(target=run, name=name, daemon=True).start()
    return result
