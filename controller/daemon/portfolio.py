"""The portfolio's process: its core, wired to the broker and the clock."""

import signal
import time
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Literal

import structlog

from controller.clock import Clock
from controller.control import Refused
from controller.flex import SolveError
from controller.market.portfolio import Portfolio
from controller.mqtt import BadMessageError, Delivery, Link
from controller.site.messages import (
    Commitment,
    CommitmentAnswer,
    CommitmentStatus,
    Offer,
    Refusal,
    Status,
)
from controller.site.sections.portfolio import PortfolioSettings
from controller.watchdog import Watchdog

log = structlog.get_logger()

_LONGEST_SLEEP_S = 1.0
_SETTLE_S = 1.0
"""After connecting, the time for the broker's retained messages to arrive."""


def run_portfolio(settings: PortfolioSettings) -> None:
    """Run until SIGTERM or SIGINT. It must be called on the main thread."""
    own, clock = settings.portfolio, Clock.from_settings(settings.clock)
    portfolio, watchdog = Portfolio(own), Watchdog()
    inbox: SimpleQueue[Delivery | Literal["online", "stop"]] = SimpleQueue()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: inbox.put("stop"))
    link = Link(
        settings.mqtt,
        own.id,
        "portfolio",
        hears=[Offer, Status, Commitment, CommitmentAnswer, CommitmentStatus],
        sites=[own.id, *own.sites] if own.sites else ["+"],
        will=Status(state="offline"),
        # A bid that waited out an outage would be for an offer that has expired.
        persistent=False,
        on_delivery=inbox.put,
        on_online=lambda: inbox.put("online"),
    )
    with link:
        log.info("started", portfolio=own.id, sites=len(own.sites) or "all")
        while "stop" not in (news := _wait(inbox, clock.wall_s(portfolio.next_step_s))):
            watchdog.feed()
            for item in news:
                if isinstance(item, Delivery):
                    _take(item, portfolio, link, clock.now_s())
            letters = []
            if "online" in news:
                portfolio.next_step_s = clock.now_s() + _SETTLE_S * clock.speed
                letters = [(own.id, Status(state="online")), *portfolio.republish()]
            try:
                letters += portfolio.step(clock.now_s()) if link.online else []
            except SolveError as error:
                log.warning("the refit failed, so the last offer stands", reason=str(error))
            for site, message in letters:
                link.publish(message, site=site)
            if not link.online:
                time.sleep(_LONGEST_SLEEP_S / 10)
    log.info("stopped")


def _wait(
    inbox: SimpleQueue[Delivery | Literal["online", "stop"]], until_wall_s: float
) -> list[Delivery | Literal["online", "stop"]]:
    with suppress(Empty):
        first = inbox.get(timeout=min(max(until_wall_s - time.time(), 0), _LONGEST_SLEEP_S))
        return [first, *(inbox.get() for _ in range(inbox.qsize()))]
    return []


def _take(delivery: Delivery, portfolio: Portfolio, link: Link, now_s: float) -> None:
    try:
        if message := delivery.decode():
            portfolio.handle(delivery.site, message, now_s)
    except (BadMessageError, Refused, SolveError) as error:
        log.warning("refused a message", topic=delivery.topic, reason=str(error))
        link.publish(Refusal(topic=delivery.topic, reason=str(error)))
