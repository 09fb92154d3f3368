"""The control thread. It alone touches the controller and the store."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

import structlog

from controller.clock import Clock
from controller.control import Controller
from controller.daemon.connection import Connection
from controller.daemon.inbox import Inbox
from controller.daemon.intake import Intake
from controller.daemon.outbox import Outbox
from controller.daemon.pace import Pace
from controller.daemon.replanner import Replanner
from controller.daemon.saver import LAZY_S, Saver
from controller.daemon.windows import Windows
from controller.errors import InputError
from controller.files import SiteFiles
from controller.logs import Throttle
from controller.metrics import Metrics
from controller.mqtt import Link
from controller.site.messages import (
    Event,
    GridReading,
    Inbound,
    Message,
    Refusal,
    Setpoint,
    Status,
    UtilityOrders,
)
from controller.site.settings import Settings
from controller.store import Store

log = structlog.get_logger()
T = TypeVar("T")

_LONGEST_SLEEP_S = 1.0
_ANSWER_S = 10.0
_FLUSH_S = 2.0
_RETRY_S = 2.0
"""How often what the broker refused is offered to it again."""


class Loop:
    """`run` belongs to one thread. `stop`, `call` and the attributes are for all."""

    def __init__(
        self, settings: Settings, controller: Controller, store: Store, metrics: Metrics
    ) -> None:
        self.turned_s = time.monotonic()
        """When the loop last went round without an error."""
        self.controlled_s = self.turned_s
        """When it last did so in control."""
        self.clock = Clock.from_settings(settings.clock)
        self.controller = controller
        self._site_id, self._state, self._metrics = settings.site.id, store.state, metrics
        # A SimpleQueue, since a signal handler may put into it.
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._inbox = Inbox(self._wake, metrics.dropped.inc)
        self.connection = Connection(settings, self._inbox, self._wake)
        self.intake = Intake(controller, self._inbox, metrics, self._refuse)
        self._saver = Saver(controller, store, metrics)
        self._replanner = Replanner(settings, controller, metrics, self._wake)
        self._windows = Windows(self.clock, settings.control.window_s, self._tick)
        self._pace = Pace()
        self._outbox: Outbox | None = None
        self._seen_generation = self._announced_generation = 0
        self._retried_s = 0.0
        self._stopping = False
        self._complaints = Throttle(per_s=1 / 60, burst=3)
        metrics.connected.set_function(lambda: self.connection.online)

    @property
    def in_control(self) -> bool:
        connection = self.connection
        online = connection.link is not None and connection.link.online
        return online and self._announced_generation == connection.generation

    @property
    def solving(self) -> bool:
        return self._replanner.solving

    @property
    def lost_threads(self) -> list[str]:
        lost = {
            "the thread that connects to the broker has died": self.connection.died,
            "the solver has hung": self._replanner.hung,
        }
        return [text for text, is_so in lost.items() if is_so]

    def run(self) -> None:
        self.connection.start()
        self._windows.start()
        try:
            while not self._stopping and not self.connection.rival:
                self._sleep()
                self._turn_safely()
        finally:
            self._windows.close()
            self._finish()
        if rival := self.connection.rival:
            raise InputError(
                f"site.id: another daemon already controls the site {self._site_id!r} through "
                f"this broker, since {rival.started.isoformat(timespec='seconds')}"
            )

    def stop(self) -> None:
        self._stopping = True
        self._wake()

    def call(self, function: Callable[[], T]) -> T:
        """Run a function on the control thread. After a TimeoutError, it has not been started."""
        result: Future[T] = Future()

        def job() -> None:
            if result.set_running_or_notify_cancel():
                try:
                    result.set_result(function())
                except Exception as error:
                    result.set_exception(error)

        self._jobs.put(job)
        try:
            return result.result(_ANSWER_S)
        except TimeoutError:
            if result.cancel():
                raise
            return result.result()

    def submit(self, message: Inbound | UtilityOrders) -> None:
        """Handle and store a message that did not come from the broker. For `call`."""
        self.controller.handle(message, self.clock.now_s())
        if isinstance(message, GridReading):
            self._saver.save_within(LAZY_S)
        else:
            self._note(message)
            self._saver.save()

    def reconfigure(self, settings: Settings, files: SiteFiles) -> None:
        """For `call`."""
        self.controller.reconfigure(settings, files.roster, files.tariff, self.clock.now_s())
        self._replanner.reconfigure(settings)
        self._windows.resize(settings.control.window_s)
        self.connection.hear_grid_on(settings.meter.topic)
        if self._outbox:
            self._outbox.rewire()

    def _wake(self) -> None:
        self._jobs.put(None)

    def _tick(self) -> None:
        self._replanner.window_began = True
        self._wake()

    def _refuse(self, refusal: Refusal) -> None:
        if link := self.connection.link:
            link.publish(refusal)

    def _sleep(self) -> None:
        """Until something is due, or another thread has news or a job."""
        due_s = min(self._saver.due_s, self._replanner.due_s, self._step_due_s())
        if self.connection.link:
            due_s = min(due_s, self._inbox.due_s)
        with suppress(Empty):
            job = self._jobs.get(timeout=min(max(due_s - time.monotonic(), 0), _LONGEST_SLEEP_S))
            for each in [job, *(self._jobs.get() for _ in range(self._jobs.qsize()))]:
                if each:
                    each()

    def _turn_safely(self) -> None:
        try:
            self._turn()
            self.turned_s = time.monotonic()
            if self.in_control:
                self.controlled_s = self.turned_s
        except Exception:
            # The plan is the likeliest cause, and the safe allocation needs none.
            self._metrics.internal_errors.inc()
            if self._complaints.allows():
                log.exception("the control loop failed, and goes on without its plan")
            self.controller.abandon_plan()
            time.sleep(_LONGEST_SLEEP_S / 4)

    def _turn(self) -> None:
        if step_s := self._windows.follow_clock():
            log.warning("the system clock has stepped", by_s=round(step_s))
            if step_s > 0:  # The controller sees a step back by itself.
                self.controller.shift_clock(step_s)
            self._replanner.restart_clock()
            self.controller.wants_plan = self.controller.wants_step = True
        if link := self.connection.link:
            self._read(link)
        self._replanner.collect(self.clock.now_s())
        if link and time.monotonic() >= self._step_due_s():
            self._step(link)
        # An offer would slow down a new plan's setpoints on their way out.
        if self._outbox is None or self._outbox.empty:
            self._replanner.tend_offers()
        self._replanner.start_if_due(self.clock.now_s())
        if time.monotonic() >= self._saver.due_s:
            self._saver.save()

    def _read(self, link: Link) -> None:
        if self._seen_generation != self.connection.generation:
            self._seen_generation = self.connection.generation
            self._pace.connected()
        # One instant for both queues, or a reading could overtake its plug-in.
        taken_s = time.monotonic()
        for delivery in self._inbox.take_messages(taken_s):
            self._note(self.intake.take(delivery, self.clock.now_s(), not self.in_control))
            self._saver.owe(delivery.ack, link.window)
        if not self.in_control:
            self._inbox.readings_held_s = self._pace.settled_s(None)
        for delivery in self._inbox.take_readings(taken_s):
            self.intake.take(delivery, self.clock.now_s())
            self._saver.save_within(LAZY_S)

    def _note(self, message: Message | None) -> None:
        self._pace.heard(message)
        if isinstance(message, Event) and message.type in ("plug_in", "plug_out"):
            log.info(message.type, evse=message.evse_id, session=message.session_id)

    def _step_due_s(self) -> float:
        """Nothing is decided while offline, since the controller takes its setpoints as sent."""
        connection, controller = self.connection, self.controller
        plan_s = self._replanner.last_took_s if self._replanner.pending else None
        if not self.in_control:
            noticed = self._seen_generation == connection.generation == connection.surveyed
            return self._pace.settled_s(plan_s) if connection.online and noticed else math.inf
        if controller.wants_step or self._is_retry_due():
            return self._pace.step_s(plan_s)
        timer_s = time.monotonic() + self.clock.wall_s(controller.next_step_s) - time.time()
        return max(timer_s, self._pace.step_s(plan_s))

    def _is_retry_due(self) -> bool:
        has_refused = self._outbox is not None and self._outbox.has_refused
        return has_refused and time.monotonic() > self._retried_s + _RETRY_S

    def _step(self, link: Link) -> None:
        started_s = time.monotonic()
        announcing = self._announced_generation != self._seen_generation
        if self._outbox is None:
            self._outbox = Outbox(link, self.controller.added_load, lambda: self.in_control)
        if announcing:
            self._take_over(self._outbox)
        with self._metrics.step.time():
            decided = self.controller.step(self.clock.now_s())
        self._metrics.setpoints.inc(sum(isinstance(each, Setpoint) for each in decided))
        self._saver.save()
        messages: list[Message] = []
        if announcing:
            messages += [Status(state="online"), *self.controller.republish()]
            self._announced_generation = self._seen_generation
            log.info("in control", site=self._site_id, sessions=len(self._state.sessions))
        if retry := announcing or self._is_retry_due():
            self._retried_s = started_s
        self._outbox.put([*messages, *decided], retry)
        self._pace.stepped(started_s)

    def _take_over(self, outbox: Outbox) -> None:
        found = self.connection.found
        outbox.resume(found)
        # The wall clock rises even if the store and the broker have both lost their state.
        least_seq = int(1000 * time.time())
        for each in self.controller.take_over(found, least_seq, self.clock.now_s()):
            log.warning(
                "the store is behind a setpoint", evse=each.evse_id, session=each.session_id
            )

    def _finish(self) -> None:
        """Setpoints are left to expire, so that a quick restart interrupts no charging."""
        self._saver.save()
        deadline_s = time.monotonic() + _FLUSH_S
        while self._outbox and not self._outbox.empty and self.connection.online:
            if time.monotonic() > deadline_s:
                break
            time.sleep(0.01)
        self.connection.close(self.intake.taken)
