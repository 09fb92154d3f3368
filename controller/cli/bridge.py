"""`flexdepot bridge`: OCPP chargers on one side, the controller's MQTT topics on the other."""

import asyncio
import signal
from pathlib import Path

import click
import structlog

from controller import logs
from controller.files import config_option, load_settings
from controller.mqtt import BadMessageError, Delivery, Link
from controller.ocpp import Bridge
from controller.site.settings import Settings

log = structlog.get_logger()


@click.command("bridge")
@config_option
@click.option("--log-level", type=click.Choice(logs.LEVELS), default="info", show_default=True)
def command(config: Path | None, log_level: str) -> None:
    """Connect OCPP 1.6J and 2.0.1 chargers to the controller."""
    settings = load_settings(config)
    logs.configure(log_level)
    asyncio.run(_run(settings))


async def _run(settings: Settings) -> None:
    loop = asyncio.get_running_loop()
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop.set)
    complaints = logs.Throttle(per_s=1, burst=10)

    def deliver(delivery: Delivery) -> None:
        try:
            if message := delivery.decode():
                loop.call_soon_threadsafe(bridge.hear, message)
        except BadMessageError as error:
            if complaints.allows():
                log.warning("ignored a message", topic=delivery.topic, reason=str(error))

    def found() -> None:
        loop.call_soon_threadsafe(bridge.broker_found)

    def lost() -> None:
        loop.call_soon_threadsafe(bridge.broker_lost)

    # All that the bridge hears is retained, so a queue at the broker would hold only stale copies.
    link = Link(
        settings.mqtt,
        settings.site.id,
        "bridge",
        hears=Bridge.hears,
        will=Bridge.will,
        persistent=False,
        on_delivery=deliver,
        on_online=found,
        on_offline=lost,
    )
    bridge = Bridge(settings, link)
    async with bridge:
        link.start()
        try:
            await stop.wait()
        finally:
            await asyncio.to_thread(link.close)
            bridge.broker_lost()
