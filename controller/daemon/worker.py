"""Slow work, off the control thread."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TypeVar

import structlog

from controller.logs import Throttle

log = structlog.get_logger()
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


@contextmanager
def repeating(
    name: str, turn: Callable[[], None], pause_s: float, on_bug: Callable[[], None]
) -> Iterator[None]:
    """Call `turn` after each pause, on a thread that no bug ends."""
    stop, complaints = threading.Event(), Throttle(per_s=1 / 60, burst=3)

    def run() -> None:
        while not stop.wait(pause_s):
            try:
                turn()
            except Exception:
                on_bug()
                if complaints.allows():
                    log.exception("a thread failed, and goes on", thread=name)

    threading.Thread(target=run, name=name, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
