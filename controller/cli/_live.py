"""`flexdepot check --live` and `--send-alert`: try each link once, beside a running daemon."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from datetime import datetime
from functools import partial
from queue import Empty, SimpleQueue

import click
import numpy as np

from controller import logs
from controller.clock import Clock
from controller.files import read_site_series
from controller.links import LinkError
from controller.links.alerts import Address
from controller.links.meter import TopicMeter
from controller.links.modbus import ModbusMeter
from controller.links.prices import PriceLink
from controller.links.vtn import Vtn
from controller.mqtt import BadMessageError, Delivery, Link
from controller.site.messages import GridReading
from controller.site.settings import Settings

_CONNECT_S = 5.0


def try_links(settings: Settings, *, live: bool, send_alert: bool) -> bool:
    """Print what each link gives, and say whether all of them work."""
    attempts, works = list(_attempts(settings, live, send_alert)), True
    if attempts:
        logs.configure("critical")  # Each failure is told below, in one line.
    for name, attempt in attempts:
        try:
            click.echo(f"{name}: {attempt()}")
        except (LinkError, BadMessageError) as error:
            click.echo(f"{name}: failed: {error}", err=True)
            works = False
    return works


def _attempts(
    settings: Settings, live: bool, send_alert: bool
) -> Iterator[tuple[str, Callable[[], str]]]:
    has_prices = settings.prices.url or settings.prices.file
    if live and has_prices:
        yield "Prices", partial(_prices, settings)
    if live and settings.openadr.url:
        yield "Utility", partial(_utility, settings)
    if send_alert and not settings.alerts.urls:
        raise click.UsageError("--send-alert needs an address in alerts.urls")
    for index in range(len(settings.alerts.urls) if send_alert else 0):
        address = Address(settings, index)
        yield address.name, partial(_alert, address, settings.site.id)
    # A meter on the site's own topic needs no settings, and a site may have no meter at all.
    if live and (settings.meter.model_fields_set or not (has_prices or settings.openadr.url)):
        yield "Meter", partial(_meter, settings)


def _meter(settings: Settings) -> str:
    if settings.meter.modbus:
        with closing(ModbusMeter(settings.meter)) as meter:
            reading = meter.read()
    else:
        reading = _hear(settings)
    way = "exporting" if reading.power_kw < 0 else "importing"
    currents = (f", L{n} {amperes:.1f} A" for n, amperes in enumerate(reading.currents_a or (), 1))
    return f"{way} {abs(reading.power_kw):.2f} kW{''.join(currents)}"


def _hear(settings: Settings) -> GridReading:
    """The next reading. A retained one says nothing of whether the meter is alive."""
    meter, heard = settings.meter, SimpleQueue[Delivery]()
    role = f"check-{secrets.token_hex(4)}"
    link = Link(
        settings.mqtt,
        settings.site.id,
        role,
        hears=[GridReading],
        persistent=False,
        on_delivery=heard.put,
    )
    link.redirect(GridReading, meter.topic)
    topic = meter.topic or "the site's own `meter` topic"
    click.echo(f"Waiting up to {meter.stale_s:g} s for a reading on {topic}", err=True)
    started_s = time.monotonic()
    with link:
        while (waited_s := time.monotonic() - started_s) < meter.stale_s:
            if link.refusals or (waited_s > _CONNECT_S and not link.online):
                break
            with suppress(Empty):
                if (delivery := heard.get(timeout=0.2)).retained:
                    continue
                decode = TopicMeter(meter).decode
                reading = decode(delivery.payload) if meter.topic else delivery.decode()
                if isinstance(reading, GridReading):
                    return reading
        if link.refusals or not link.online:
            reason = link.refusals.get(GridReading) or link.why_offline or "no broker answers"
            embedded = "" if settings.mqtt.url else "; the embedded one needs `flexdepot run`"
            raise LinkError("unreachable", reason + embedded)
    raise LinkError("silent", f"nothing came on {topic} within meter.stale_s")


def _prices(settings: Settings) -> str:
    clock, zone = Clock.from_settings(settings.clock), settings.site.zone
    link = PriceLink(settings.prices, zone, clock, read_site_series)
    series = link.read()
    link.check_reach(series)
    now_s, until = clock.now_s(), datetime.fromtimestamp(link.reach_s(series), zone)
    ahead = series.values[series.edges_s[1:] > now_s]
    return (
        f"{series.at(now_s):.4g} per kWh now, and {np.nanmin(ahead):.4g} to "
        f"{np.nanmax(ahead):.4g} until {until:%a %H:%M}"
    )


def _utility(settings: Settings) -> str:
    Vtn(settings.openadr, settings.site.id).query()
    return "the server answers"


def _alert(address: Address, site_id: str) -> str:
    address.send(f"{site_id}: test", "Alerts from flexdepot will come here.", "info")
    return "sent"
