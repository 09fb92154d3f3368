"""Offers, made from the newest plan once it is in force, so that no setpoint waits for one."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial

from controller.control import Controller, Plan
from controller.daemon.worker import in_background
from controller.market.offers import Proposal, make_offer
from controller.site.settings import Settings

_REST = 5.0
"""After an offer, rest this many times as long as it took."""
_LONGEST_REST_S = 30.0


class Offerer:
    def __init__(
        self,
        settings: Settings,
        controller: Controller,
        wake: Callable[[], None],
        complain: Callable[[str, BaseException], None],
    ) -> None:
        self._settings, self._controller = settings, controller
        self._wake, self._complain = wake, complain
        self._waiting: Plan | None = None
        self._job: Future[Proposal] | None = None
        self._started_s = self._rested_s = self._reconfigured_s = 0.0

    def reconfigure(self, settings: Settings) -> None:
        self._settings, self._waiting, self._reconfigured_s = settings, None, time.monotonic()

    @property
    def solving(self) -> bool:
        return self._job is not None and not self._job.done()

    def offer(self, plan: Plan) -> None:
        self._waiting = plan if self._settings.offers.enabled else None

    def turn(self) -> None:
        now_s = time.monotonic()
        if self._job and self._job.done():
            job, self._job = self._job, None
            self._rested_s = now_s + min(_REST * (now_s - self._started_s), _LONGEST_REST_S)
            if error := job.exception():
                self._complain("no offer could be made", error)
            elif self._started_s >= self._reconfigured_s:
                self._controller.adopt_offer(job.result())
        if self._waiting and not self._job and now_s >= self._rested_s:
            plan, self._waiting = self._waiting, None
            self._started_s = now_s
            self._job = in_background(
                "offer", partial(make_offer, plan, self._settings), self._wake
            )
