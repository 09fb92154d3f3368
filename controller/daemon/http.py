"""/metrics, /healthz and /readyz."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from controller.daemon.backend import Backend
from controller.errors import InputError
from controller.site.settings import Settings
from controller.site.settings.base import split_address


@contextmanager
def serve(settings: Settings, backend: Backend) -> Iterator[None]:
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            checks = {"/healthz": backend.health, "/readyz": backend.readiness}
            if self.path == "/metrics":
                status, body = 200, backend.metrics()
            elif self.path in checks:
                problems = checks[self.path]()
                status, body = 503 if problems else 200, "\n".join(problems or ["ok"]).encode()
            else:
                status, body = 404, b"not found"
            self.send_response(status)
            self.send_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    try:
        server = ThreadingHTTPServer(split_address(settings.http.listen), Handler)
    except OSError as error:
        raise InputError(f"http.listen: {settings.http.listen}: {error.strerror}") from None
    threading.Thread(target=server.serve_forever, daemon=True).start()
    with server:
        yield
