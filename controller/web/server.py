"""Uvicorn on a thread of its own."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import uvicorn

from controller.errors import InputError
from controller.site.sections.base import split_address
from controller.site.settings import Settings
from controller.web.app import create_app
from controller.web.backend import Backend

_GOODBYE_S = 1.0


@contextmanager
def serve(settings: Settings, backend: Backend) -> Iterator[None]:
    """The port is open on entry, and a port that cannot be had is an InputError."""
    config = uvicorn.Config(
        create_app(settings, backend),
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
    )
    server = uvicorn.Server(config)
    listener = _listen(settings.http.listen)
    thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        # A request may be waiting for a control thread that has ended, so it is left behind.
        thread.join(_GOODBYE_S)


def _listen(address: str) -> socket.socket:
    host, port = split_address(address)
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise InputError(f"http.listen: {address}: {error.strerror}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
