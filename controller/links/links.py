"""The links that the settings ask for, kept running across reloads."""

import threading
import time
from collections.abc import Callable, Iterator
from functools import partial

from controller.clock import Clock
from controller.control.view import Concern
from controller.links.alerts import Address, AlertLink
from controller.links.extras import require
from controller.links.meter import TopicMeter
from controller.links.modbus import ModbusMeter
from controller.links.prices import PriceLink, ReadSeries
from controller.links.utility import UtilityLink
from controller.links.vtn import Vtn
from controller.links.worker import Host, Link, Worker
from controller.site.messages import GridReading
from controller.site.settings import Settings

_CLOSE_S = 1.0


def check_links(settings: Settings) -> None:
    """Raises InputError if `Links.configure` would. It contacts nobody."""
    if settings.meter.modbus:
        require("modbus", "meter.modbus")
    if settings.openadr.url:
        Vtn(settings.openadr, settings.site.id)
    for index in range(len(settings.alerts.urls)):
        Address(settings, index)


class Links:
    """Any thread may call it, and nothing but `close` waits for a link."""

    def __init__(self, host: Host, clock: Clock, read_series: ReadSeries) -> None:
        self._host, self._clock, self._read_series = host, clock, read_series
        self._configuring = threading.Lock()
        self._running: dict[str, tuple[object, Worker]] = {}
        """By subject: what each link was made from, and its worker."""
        self._settings = Settings()
        self._meter = TopicMeter(self._settings.meter)

    def configure(self, settings: Settings) -> None:
        """Start, stop or replace the links whose settings have changed, or none on an error."""
        with self._configuring:
            check_links(settings)
            if settings.meter != self._settings.meter:
                self._meter = TopicMeter(settings.meter, self._clock.speed)
            self._settings = settings
            old, wanted = self._running, list(self._wanted(settings))
            running = {
                subject: old[subject]
                for subject, basis, _ in wanted
                if subject in old and old[subject][0] == basis
            }
            made = [(basis, make()) for subject, basis, make in wanted if subject not in running]
            replaced = {name: each for name, (_, each) in old.items() if name not in running}
            for worker in replaced.values():
                worker.stop()
            for basis, link in made:
                # An alert address may have moved in the list while a message was on its way.
                section = link.subject.partition(".")[0]
                before = [each for name, each in replaced.items() if name.startswith(section)]
                running[link.subject] = basis, Worker(link, self._host, before)
            self._running = running

    def decode_meter(self, payload: bytes) -> GridReading:
        """A message on `meter.topic`. Raises LinkError, a ValueError."""
        return self._meter.decode(payload)

    def concerns(self) -> list[Concern]:
        found = [self._meter.concern] if self._settings.meter.topic else []
        found += [worker.concern for _, worker in self._running.values()]
        return [concern for concern in found if concern]

    def close(self) -> None:
        with self._configuring:
            workers, self._running = [worker for _, worker in self._running.values()], {}
        for worker in workers:
            worker.stop()
        deadline_s = time.monotonic() + _CLOSE_S
        for worker in workers:
            worker.join(max(deadline_s - time.monotonic(), 0))

    def _wanted(self, settings: Settings) -> Iterator[tuple[str, object, Callable[[], Link]]]:
        """Each link's subject, the settings that it rests on, and how to make it."""
        meter, prices, alerts = settings.meter, settings.prices, settings.alerts
        if meter.modbus:
            yield "meter", meter, partial(ModbusMeter, meter, self._clock.speed)
        if prices.url or prices.file:
            zone = settings.site.zone
            make = partial(PriceLink, prices, zone, self._clock, self._read_series)
            yield "prices", (prices, zone), make
        if settings.openadr.url:
            # It reads events by these. For its own plans it takes the newest settings.
            terms = settings.openadr, settings.site.limit_kw, prices.max_per_kwh
            yield "openadr", terms, partial(UtilityLink, lambda: self._settings)
        for index, url in enumerate(alerts.urls):
            basis = url, alerts.ignore, alerts.settle_s
            yield f"alerts.{index + 1}", basis, partial(AlertLink, settings, index)
