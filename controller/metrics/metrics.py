"""What the daemon counts and times, and the text that Prometheus scrapes."""

from collections.abc import Callable, Iterable
from importlib.metadata import version

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    Info,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)

from controller.control import SiteView
from controller.metrics.site import SiteCollector

REFUSALS = ("malformed", "refused", "stale", "internal")
FALLBACKS = ("failure", "overrun")
_BUCKETS_S = (0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 10, 30, 120)


class Metrics:
    """Every labelled series starts at 0, so that an alert sees its first increase."""

    def __init__(self, site_id: str, topics: Iterable[str]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        Info("flexdepot", "The site and the release.", registry=self._registry).info(
            {"site": site_id, "version": version("flexdepot")}
        )
        self.messages = self._counter("messages", "Messages handled.", topic=topics)
        self.refused = self._counter("messages_refused", "Messages not used.", reason=REFUSALS)
        self.dropped = self._counter("readings_dropped", "Meter readings skipped in a flood.")
        self.setpoints = self._counter("setpoints", "Setpoints decided.")
        self.plans = self._counter("plans", "Plans adopted.")
        self.fallbacks = self._counter(
            "fallbacks", "Replans that left the safe allocation in control.", reason=FALLBACKS
        )
        self.paper_failures = self._counter(
            "paper_fit_failures", "Joint or cluster-wise fits that gave no plan."
        )
        self.missed_windows = self._counter("windows_missed", "Windows that had no refit.")
        self.internal_errors = self._counter("internal_errors", "Bugs met, and logged.")
        self.fit = self._histogram("fit", "The time to fit the model.")
        self.solve = self._histogram("solve", "The time for the rest of a plan.")
        self.step = self._histogram("step", "The time to turn the plan into setpoints.")
        self.save = self._histogram("save", "The time to commit to the store.")
        self.connected = self._gauge("broker_connected", "1 while subscribed at the broker.")
        self.store_ok = self._gauge("store_ok", "0 while the state cannot be saved.")
        self.ready = self._gauge("ready", "1 while /readyz answers 200.")
        self.loop_silent = self._gauge("loop_silent_seconds", "Since the control loop last ran.")

    def watch(self, view: Callable[[], SiteView]) -> None:
        self._registry.register(SiteCollector(view))

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def _counter(self, name: str, text: str, **label: Iterable[str]) -> Counter:
        counter = Counter(f"flexdepot_{name}", text, list(label), registry=self._registry)
        for values in label.values():
            for value in values:
                counter.labels(value)
        return counter

    def _gauge(self, name: str, text: str) -> Gauge:
        return Gauge(f"flexdepot_{name}", text, registry=self._registry)

    def _histogram(self, name: str, text: str) -> Histogram:
        return Histogram(
            f"flexdepot_{name}_seconds", text, buckets=_BUCKETS_S, registry=self._registry
        )
