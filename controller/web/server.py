"""Uvicorn on a thread of its own."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import uvicorn
from starlette.types import Receive, Scope, Send

from controller.errors import InputError
from controller.site.sections.base import split_address
from controller.site.settings import Settings
from controller.web.app import create_app
from controller.web.backend import Backend

_GOODBYE_S = 1.0


@contextmanager
def serve(settings: Settings, backend: Backend) -> Iterator[Callable[[Settings], None]]:
    """The port is open on entry, and a port that cannot be had is an InputError.

    It gives a function that takes new settings, by which the next request is answered.
    """
    app = create_app(settings, backend)

    def reconfigure(new: Settings) -> None:
        nonlocal app
        app = create_app(new, backend)

    async def current_app(scope: Scope, receive: Receive, send: Send) -> None:
        await app(scope, receive, send)

    config = uvicorn.Config(
        current_app,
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
        yield reconfigure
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
