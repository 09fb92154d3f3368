"""The bridge's /metrics, /healthz and /readyz, on a thread that answers even if the loop hangs."""

import socket
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import ClassVar

import structlog
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller import logs
from controller.site.sections.base import split_address
from controller.site.settings import OcppSettings

log = structlog.get_logger()

_STUCK_S = 30.0
# Each metric's label, if it has one, and its help.
_METRICS = {
    "broker_connected": (None, "1 while the bridge is connected to the broker."),
    "chargers": ("state", "Listed chargers: online, offline or refused."),
    "unguarded_connectors": (None, "Connectors that may go beyond their fallback."),
    "sessions": (None, "Open sessions."),
    "unknown_chargers": (None, "Unlisted chargers that have lately tried to connect."),
    "backends": ("state", "Chargers by their backend's state: connected, away or idle."),
    "backend_messages": ("state", "Messages on disk: waiting for a backend, or refused by it."),
    "setpoints_total": ("result", "Setpoints by the charger's answer."),
    "commands_total": ("status", "Charger operations by their outcome."),
    "refused_connections_total": (None, "Handshakes that were refused."),
}

Figures = Mapping[str, float | Mapping[str, int]]


@dataclass(frozen=True)
class Snapshot:
    figures: Figures = field(default_factory=dict)
    unready: Sequence[str] = ("it is starting",)
    taken_s: float = field(default_factory=time.monotonic)


class Monitor(Collector):
    def __init__(self) -> None:
        self.snapshot = Snapshot()
        """The event loop replaces it about once a second."""
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def collect(self) -> Iterator[Metric]:
        snapshot = self.snapshot
        age_s = time.monotonic() - snapshot.taken_s
        yield GaugeMetricFamily(
            "flexdepot_bridge_loop_age_seconds", "Since the event loop last reported.", age_s
        )
        for name, value in snapshot.figures.items():
            label, meaning = _METRICS[name]
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            family = kind(f"flexdepot_bridge_{name}", meaning, labels=[label] if label else [])
            for key, each in value.items() if isinstance(value, Mapping) else [("", value)]:
                family.add_metric([key] if label else [], each)
            yield family

    def page(self, path: str) -> tuple[int, bytes]:
        if path == "/metrics":
            return 200, generate_latest(self._registry)
        if path not in ("/healthz", "/readyz"):
            return 404, b"there are /metrics, /healthz and /readyz"
        problems = []
        if (age_s := time.monotonic() - self.snapshot.taken_s) > _STUCK_S:
            problems.append(f"the event loop has been stuck for {age_s:.0f} s")
        if path == "/readyz":
            problems += self.snapshot.unready
            problems += ["nothing reads the log"] * (logs.stalled_s() > _STUCK_S)
        return 503 if problems else 200, "\n".join(problems or ["ok"]).encode()

    @contextmanager
    def serve(self, address: str) -> Iterator[None]:
        """Chargers matter more than metrics, so a busy port is no reason to stop."""
        host, port = split_address(address)

        class Server(ThreadingHTTPServer):
            address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        class Page(_Page):
            monitor = self

        try:
            server = Server((host, port), Page)
        except OSError as error:
            event = "the bridge has no /metrics or /healthz: change ocpp.metrics_listen"
            # Two bridges on one machine meet at the default, and nobody asked for either.
            is_chosen = address != OcppSettings().metrics_listen
            (log.warning if is_chosen else log.info)(event, address=address, reason=error.strerror)
            yield
            return
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        with server:
            try:
                yield
            finally:
                server.shutdown()


class _Page(BaseHTTPRequestHandler):
    monitor: ClassVar[Monitor]
    timeout = 10

    def do_GET(self) -> None:
        status, body = self.monitor.page(self.path.partition("?")[0])
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

    def log_message(self, *_: object) -> None:
        """A line for each scrape would drown the log."""
