"""Logs on standard error: readable on a terminal, and one JSON object a line elsewhere."""

import logging
import math
import os
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from io import UnsupportedOperation

import structlog

LEVELS = ("debug", "info", "warning", "error")

# Libraries that narrate normal work. `ocpp` would log whole frames, id tags included, and the
# clients of other systems whole addresses, secrets included.
_LEAST_LEVELS = {
    "amqtt": logging.CRITICAL,
    "apprise": logging.CRITICAL,
    "apscheduler": logging.ERROR,
    "httpcore": logging.CRITICAL,
    "httpx": logging.CRITICAL,
    "ocpp": logging.WARNING,
    "openleadr": logging.CRITICAL,
    "pymodbus": logging.CRITICAL,
    "transitions": logging.WARNING,
    "urllib3": logging.CRITICAL,
    "uvicorn": logging.WARNING,
    "websockets": logging.WARNING,
}
_BACKLOG_BYTES = 4 << 20
_FLUSH_S = 1.0


def configure(level: str = "info") -> None:
    """Send structlog's and the libraries' records through one handler."""
    stamps: list[structlog.typing.Processor] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
    ]
    # Tracebacks are plain, because the rich ones show local variables, and so secrets.
    render: list[structlog.typing.Processor] = (
        [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
        if sys.stderr.isatty()
        else [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    )
    formatter = structlog.stdlib.ProcessorFormatter
    try:
        handler: logging.Handler = _Writer(sys.stderr.fileno())
    except UnsupportedOperation:
        handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        formatter(foreign_pre_chain=stamps, processors=[formatter.remove_processors_meta, *render])
    )
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    logging.captureWarnings(True)
    for name, least in _LEAST_LEVELS.items():
        logging.getLogger(name).setLevel(max(least, logging.root.level))
    structlog.configure(
        processors=[structlog.stdlib.filter_by_level, *stamps, formatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )


def stalled_s() -> float:
    """For how long a line has waited for whoever reads the log."""
    writers = [each for each in logging.root.handlers if isinstance(each, _Writer)]
    return max([0.0, *(time.monotonic() - each.writing_since_s for each in writers)])


class _Writer(logging.Handler):
    """Writes from a thread of its own, so that a reader that stalls holds up nobody else."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self.writing_since_s = math.inf
        self._descriptor = descriptor
        self._changed = threading.Condition()
        self._lines: deque[bytes] = deque()
        self._waiting_bytes = self._dropped = 0
        threading.Thread(target=self._write, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = f"{self.format(record)}\n".encode(errors="backslashreplace")
        except Exception:
            line = f"a log record of {record.name} could not be formatted\n".encode()
        with self._changed:
            if self._waiting_bytes > _BACKLOG_BYTES:
                self._dropped += 1
                return
            self._lines.append(line)
            self._waiting_bytes += len(line)
            self._changed.notify_all()

    def flush(self) -> None:
        """`logging` calls this as the process ends."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting_bytes, _FLUSH_S)

    def _write(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                rest = line = self._lines.popleft()
            self.writing_since_s = time.monotonic()
            # Not through sys.stderr, whose lock a stalled write would hold against the exit.
            with suppress(OSError):
                while rest:
                    rest = rest[os.write(self._descriptor, rest) :]
            self.writing_since_s = math.inf
            with self._changed:
                self._waiting_bytes -= len(line)
                dropped, self._dropped = (0, self._dropped) if self._lines else (self._dropped, 0)
                self._changed.notify_all()
            if dropped:
                structlog.get_logger().warning("the log's reader fell behind", lines_lost=dropped)


class Throttle:
    """A token bucket, so that a flood of complaints does not become a flood of its own."""

    def __init__(self, per_s: float, burst: int = 1) -> None:
        self._per_s = per_s
        self._burst = burst
        self._tokens = float(burst)
        self._filled_s = time.monotonic()

    def allows(self) -> bool:
        now_s = time.monotonic()
        self._tokens = min(self._burst, self._tokens + (now_s - self._filled_s) * self._per_s)
        self._filled_s = now_s
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
