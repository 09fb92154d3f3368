"""From a TCP connection to a WebSocket, with the reason in the log wherever that fails."""

import asyncio
import re
import ssl
from typing import Any, Protocol

from websockets.asyncio.server import ServerConnection

_TLS_TIMEOUT_S = 20.0
_MAX_HEAD_BYTES = 16_384
_TLS_HELLO = b"\x16\x03"
# Some chargers announce an empty body, which the library takes for a body.
_EMPTY_BODY = re.compile(rb"\r\ncontent-length:[ \t]*0+[ \t]*(?=\r\n)", re.IGNORECASE)
_UNTRUSTED = "it may not trust our certificate: install the authority, and check its clock"
_TLS_ADVICE = {
    "NO_SHARED_CIPHER": "it offers no suite of ours: try ocpp.rsa_ciphers and an RSA certificate",
    "HTTP_REQUEST": "it does not speak TLS: change its address to wss://",
    "UNSUPPORTED_PROTOCOL": "it needs TLS 1.2 or later",
}


class Gate(Protocol):
    tls: ssl.SSLContext | None

    def complain(self, reason: str, **details: object) -> None: ...


class ChargerSocket(ServerConnection):
    """It starts TLS by itself, because asyncio's server drops a failed handshake in silence."""

    def __init__(self, *arguments: Any, gate: Gate, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.address = "unknown"
        self._gate = gate
        self._head: bytes | None = b""
        """What has come of the request, until it is whole."""
        self._is_made = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self.address = (transport.get_extra_info("peername") or [self.address])[0]
        if self._gate.tls:
            transport.pause_reading()
            self._securing = self.loop.create_task(self._secure(transport, self._gate.tls))
        else:
            self._begin(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._is_made:
            super().connection_lost(exc)

    def eof_received(self) -> None:
        if self._is_made:
            super().eof_received()

    def data_received(self, data: bytes) -> None:
        if self._head is None:
            super().data_received(data)
            return
        self._head += data
        is_whole = b"\r\n\r\n" in self._head or len(self._head) > _MAX_HEAD_BYTES
        if self._is_made and self._head.startswith(_TLS_HELLO):
            self._complain("it speaks TLS: set ocpp.cert_file, or change its address to ws://")
            self.transport.abort()
        elif self._is_made and is_whole:
            head, self._head = self._head, None
            super().data_received(_EMPTY_BODY.sub(b"", head, count=1))

    async def handshake(self, *arguments: Any, **options: Any) -> None:
        try:
            await super().handshake(*arguments, **options)
        except Exception as error:
            # A port scan sends no request. The library's details may quote a password.
            if self._head is None:
                cause = str(error.__cause__ or error).partition(":")[0]
                self._complain(f"its WebSocket handshake is faulty: {cause[:100]}")
            raise

    async def _secure(self, plain: asyncio.Transport, context: ssl.SSLContext) -> None:
        try:
            transport = await self.loop.start_tls(
                plain, self, context, server_side=True, ssl_handshake_timeout=_TLS_TIMEOUT_S
            )
        except OSError as error:
            cause = getattr(error, "reason", None) or "it hung up"
            self._complain(f"TLS failed ({cause}): {_TLS_ADVICE.get(cause, _UNTRUSTED)}")
            return
        if transport and not transport.is_closing():
            self._begin(transport)

    def _begin(self, transport: asyncio.Transport) -> None:
        super().connection_made(transport)
        self._is_made = True
        self.data_received(b"")

    def _complain(self, reason: str) -> None:
        self._gate.complain(reason, address=self.address)
