"""`flexdepot bridge`: OCPP chargers on one side, the controller's MQTT topics on the other."""

import asyncio
import signal
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
import structlog

from controller import logs
from controller.errors import InputError
from controller.files import config_option, load_settings
from controller.interpreter import favour_short_waits
from controller.mqtt import BadMessageError, Delivery, Link
from controller.ocpp import Bridge
from controller.ocpp.backoff import wait_for
from controller.ocpp.monitor import Monitor, Snapshot
from controller.site.messages.bridge import ChargerCommand
from controller.site.reload import reloadable
from controller.site.settings import Settings
from controller.watchdog import Watchdog

log = structlog.get_logger()

_BEAT_S = 1.0


@click.command("bridge")
@config_option
@click.option("--log-level", type=click.Choice(logs.LEVELS), default="info", show_default=True)
def command(config: Path | None, log_level: str) -> None:
    """Connect OCPP 1.6J and 2.0.1 chargers to the controller.

    SIGHUP reloads the settings.
    """
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until there is something to reload.
    settings = load_settings(config)
    logs.configure(log_level)
    favour_short_waits()
    asyncio.run(_run(settings, config))


class _News:
    """Takes one message from the broker in each turn of the loop.

    A new plan brings hundreds of setpoints at once, and a charger's call must not wait for all.
    """

    def __init__(self) -> None:
        self.waiting: deque[Callable[[], None]] = deque()

    def add(self, action: Callable[[], None]) -> None:
        self.waiting.append(action)
        if len(self.waiting) == 1:
            asyncio.get_running_loop().call_soon(self._take)

    def _take(self) -> None:
        if len(self.waiting) > 1:
            asyncio.get_running_loop().call_soon(self._take)
        if self.waiting:
            self.waiting.popleft()()


async def _run(settings: Settings, config: Path | None) -> None:
    loop = asyncio.get_running_loop()
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    complaints = logs.Throttle(per_s=1, burst=10)

    news = _News()

    def post(action: Callable[[], None]) -> None:
        loop.call_soon_threadsafe(news.add, action)

    def deliver(delivery: Delivery) -> None:
        try:
            # A command that the broker has kept is from another time.
            is_stale = delivery.retained and delivery.kind is ChargerCommand
            if not is_stale and (message := delivery.decode()):
                post(partial(bridge.hear, message))
        except BadMessageError as error:
            if complaints.allows():
                log.warning("ignored a message", topic=delivery.topic, reason=str(error))

    # A queue at the broker would hold only stale setpoints and late commands.
    link = Link(
        settings.mqtt,
        settings.site.id,
        "bridge",
        hears=Bridge.hears,
        will=Bridge.will,
        persistent=False,
        on_delivery=deliver,
        on_online=lambda: post(bridge.broker_found),
        on_offline=lambda: post(bridge.broker_lost),
    )
    bridge, monitor = Bridge(settings, link), Monitor()
    async with bridge:
        loop.add_signal_handler(signal.SIGHUP, _reload, bridge, config)
        link.start()
        try:
            with monitor.serve(settings.ocpp.metrics_listen):
                await _beat(bridge, link, monitor, stop)
        finally:
            bridge.broker_lost()
            await asyncio.to_thread(link.close)
            news.waiting.clear()


async def _beat(bridge: Bridge, link: Link, monitor: Monitor, stop: asyncio.Event) -> None:
    watchdog = Watchdog()
    while not stop.is_set():
        watchdog.feed()
        bridge.tell_status()
        unready = [] if link.online else [link.why_offline or "the broker is not connected"]
        unready += [*link.refusals.copy().values(), *filter(None, [bridge.store_problem])]
        monitor.snapshot = Snapshot(bridge.figures(), unready)
        await wait_for(stop, _BEAT_S)


def _reload(bridge: Bridge, config: Path | None) -> None:
    try:
        settings, waiting = reloadable(bridge.settings, load_settings(config), Bridge.fixed)
        bridge.reload(settings)
    except InputError as error:
        bridge.reload_problem = f"the bridge refused its new settings, and keeps the old: {error}"
        log.error("refused the new settings, and the old ones stay", reason=str(error))
        return
    log.info("reloaded the settings", chargers=len(settings.chargers))
    bridge.reload_problem = None
    if waiting:
        bridge.reload_problem = f"the bridge needs a restart for {', '.join(waiting)}"
        log.warning("some settings change only at a restart", keys=waiting)
