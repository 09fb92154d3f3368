"""What every link is: a turn of work, repeated on a thread of its own."""

import threading
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Protocol

import structlog

from controller.control import Refused, SiteView
from controller.control.view import Concern
from controller.site.messages import GridReading, Prices, UtilityOrders

log = structlog.get_logger()

News = GridReading | Prices | UtilityOrders

FIRST_RETRY_S = 10.0
HUNG_S = 90.0
_HANDOVER_S = 12.0
_MAX_TEXT = 400


class Host(Protocol):
    """What a link may ask of the daemon, from any thread."""

    def submit(self, message: News) -> None:
        """Raises Refused or TimeoutError."""

    def view(self) -> SiteView: ...


class LinkError(ValueError):
    """Trouble, in words that hold no secret. `cause` is one fixed word for it."""

    def __init__(self, cause: str, text: str) -> None:
        super().__init__(text[:_MAX_TEXT])
        self.cause = cause

    def concern(self, subject: str, title: str) -> Concern:
        return Concern("link", subject, self.cause, f"{title}: {self}")


class Link(ABC):
    subject: str
    """Its section in the settings."""
    title: str
    period_s: float
    """The time between turns, by the wall clock."""

    @abstractmethod
    def turn(self, host: Host) -> None:
        """Do a round of work. Raises LinkError for as long as something is wrong."""

    def close(self) -> None:  # noqa: B027 (most links hold nothing open)
        pass


class Worker:
    """Runs a link until it is stopped. It starts once those that it `replaces` are done."""

    def __init__(self, link: Link, host: Host, replaces: Sequence["Worker"]) -> None:
        self._link: Link = link
        self._host = host
        # Trouble stands until a turn shows otherwise, so a reload sounds no false all-clear.
        before = (each._trouble for each in replaces if each._link.subject == link.subject)
        self._trouble: LinkError | None = next(before, None)
        self._busy_since_s: float | None = None
        self._stopped = threading.Event()
        self._thread: threading.Thread = threading.Thread(
            target=self._run,
            args=[[each._thread for each in replaces]],
            name=link.subject,
            daemon=True,
        )
        self._thread.start()

    @property
    def concern(self) -> Concern | None:
        trouble, since_s = self._trouble, self._busy_since_s
        if since_s is not None and time.monotonic() - since_s > HUNG_S:
            trouble = LinkError("hung", f"it has been stuck for over {HUNG_S:g} s")
        return trouble.concern(self._link.subject, self._link.title) if trouble else None

    def stop(self) -> None:
        self._stopped.set()

    def join(self, timeout_s: float) -> None:
        self._thread.join(timeout_s)

    def submit(self, message: News) -> None:
        if self._stopped.is_set():
            raise Refused("the link has been replaced")
        self._host.submit(message)

    def view(self) -> SiteView:
        return self._host.view()

    def _run(self, predecessors: list[threading.Thread]) -> None:
        for thread in predecessors:
            thread.join(_HANDOVER_S)
        retry_s = FIRST_RETRY_S
        while not self._stopped.is_set():
            self._busy_since_s = time.monotonic()
            trouble = self._turn()
            self._busy_since_s = None
            if not self._stopped.is_set():
                _log_change(self._link.subject, self._trouble, trouble)
                self._trouble = trouble
            wait_s = min(retry_s, self._link.period_s) if trouble else self._link.period_s
            retry_s = max(2 * wait_s, FIRST_RETRY_S) if trouble else FIRST_RETRY_S
            self._stopped.wait(wait_s)
        self._link.close()

    def _turn(self) -> LinkError | None:
        try:
            self._link.turn(self)
        except LinkError as error:
            return error
        except Refused as error:
            return LinkError("refused", f"the controller refused its message, since {error}")
        except TimeoutError:
            return LinkError("refused", "the controller was too busy to take its message")
        except Exception as error:
            if not (self._trouble and self._trouble.cause == "internal"):
                # The error's own text could hold an address with its secret.
                where = "".join(traceback.format_tb(error.__traceback__))
                log.error("a link failed", link=self._link.subject, where=where)
            return LinkError(
                "internal", f"an internal error ({type(error).__name__}) is in the log"
            )
        return None


def _log_change(subject: str, old: LinkError | None, new: LinkError | None) -> None:
    if new and not (old and old.cause == new.cause):
        log.warning("a link is in trouble", link=subject, cause=new.cause, reason=str(new))
    elif old and not new:
        log.info("a link works again", link=subject)
