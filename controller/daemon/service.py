"""The daemon's life: open everything, run until told to stop, and close it again."""

import gc
import importlib
import logging
import os
import signal
import sys
import threading
from contextlib import ExitStack
from typing import get_args

import structlog

from controller.control import Controller
from controller.daemon.backend import Backend
from controller.daemon.intake import topic_label
from controller.daemon.loop import Loop
from controller.files import read_roster, read_tariff
from controller.metrics import Metrics
from controller.site.messages import Inbound
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.store import Store
from controller.web import serve

log = structlog.get_logger()

# The network threads give up the interpreter at every read, and by default wait 5 ms to get it
# back from a busy thread.
_SWITCH_INTERVAL_S = 0.0005
# With the default of 700, a large site's steps set off full collections, which stop every thread.
_GC_THRESHOLD = 50_000
_WARM_UP_S = 3.0


def run(settings: Settings) -> None:
    """Control the site until SIGTERM or SIGINT. It must be called on the main thread."""
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    gc.set_threshold(_GC_THRESHOLD)
    gc.freeze()
    roster = _roster(settings)
    tariff = read_tariff(settings.billing.tariff) if settings.billing.tariff else None
    with ExitStack() as stack:
        store = stack.enter_context(Store(settings.store.path))
        metrics = Metrics(settings.site.id, map(topic_label, get_args(Inbound)))
        loop = Loop(settings, Controller(settings, store.state, roster, tariff), store, metrics)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: loop.stop())
        if settings.mqtt.url is None:
            # Imported late, since it is slow to load and a production site never needs it.
            from controller.mqtt.broker import embedded_broker

            stack.enter_context(embedded_broker(settings.mqtt.embedded_port))
        stack.enter_context(serve(settings, Backend(loop, store, metrics)))
        log.info(
            "started",
            site=settings.site.id,
            page=f"http://{settings.http.listen}",
            broker=settings.mqtt.url or "embedded, on {}:{}".format(*settings.mqtt.address),
            store=str(store.path),
        )
        # Learning from history first needs it on the control thread, which it would hold up.
        warming = threading.Timer(_WARM_UP_S, importlib.import_module, ["sklearn.neighbors"])
        warming.daemon = True
        warming.start()
        stack.callback(warming.cancel)
        loop.run()
    log.info("stopped")
    if loop.solving or warming.is_alive():
        # Native code that returns into an interpreter that is shutting down aborts the process.
        logging.shutdown()
        os._exit(0)


def _roster(settings: Settings) -> list[RosterLine]:
    if settings.vehicles.roster is None:
        return []
    file = read_roster(settings.vehicles.roster)
    if file.skipped or file.warnings:
        log.warning("check the roster", skipped=dict(file.skipped), warnings=list(file.warnings))
    return list(file.lines)
