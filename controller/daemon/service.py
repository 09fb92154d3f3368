"""The daemon's life: open everything, run until told to stop, and close it again."""

import logging
import os
import signal
from contextlib import ExitStack
from pathlib import Path
from typing import get_args

import structlog

from controller.control import Controller
from controller.daemon.backend import Backend
from controller.daemon.loop import Loop
from controller.daemon.reloader import POLL_S, Reloader
from controller.daemon.watch import Watch
from controller.daemon.worker import repeating
from controller.files import SiteFiles
from controller.interpreter import favour_short_waits
from controller.metrics import Metrics
from controller.mqtt.topics import BY_KIND
from controller.site.messages import Inbound
from controller.site.settings import Settings
from controller.store import Store
from controller.web import serve

log = structlog.get_logger()


def run(config: Path | None) -> None:
    """Control the site until SIGTERM or SIGINT. It must be called on the main thread.

    At SIGHUP, the settings are read again from `config`.
    """
    favour_short_waits()
    reloader = Reloader(config)
    settings = reloader.settings
    with ExitStack() as stack:
        store = stack.enter_context(Store(settings.store.path))
        metrics = Metrics(settings.site.id, [BY_KIND[kind].name for kind in get_args(Inbound)])
        controller = Controller(settings, store.state, reloader.files.roster, reloader.files.tariff)
        loop = Loop(settings, controller, store, metrics)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: loop.stop())
        if settings.mqtt.url is None:
            # Imported late, since it is slow to load and a production site never needs it.
            from controller.mqtt.broker import embedded_broker

            stack.enter_context(embedded_broker(settings.mqtt.embedded_port))
        backend = Backend(loop, store, metrics, reloader)
        reconfigure_page = stack.enter_context(serve(settings, backend))

        def apply(new: Settings, files: SiteFiles) -> None:
            backend.reconfigure(new, files)
            reconfigure_page(new)

        reloader.apply = apply
        backend.links.configure(settings)
        stack.callback(backend.links.close)
        watch, on_bug = Watch(backend, loop.clock), metrics.internal_errors.inc
        stack.enter_context(repeating("watch", watch.turn, watch.period_s, on_bug))
        stack.enter_context(repeating("reload", reloader.turn, POLL_S, on_bug))
        log.info(
            "started",
            site=settings.site.id,
            page=f"http://{settings.http.listen}",
            broker=settings.mqtt.url or "embedded, on {}:{}".format(*settings.mqtt.address),
            store=str(store.path),
        )
        loop.run()
    log.info("stopped")
    if loop.solving:
        # Native code that returns into an interpreter that is shutting down aborts the process.
        logging.shutdown()
        os._exit(0)
