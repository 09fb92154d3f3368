"""Who may read and who may change, decided before a request's body is read."""

import hmac
import ipaddress
import re
from typing import Literal
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from controller.site.sections.base import split_address
from controller.site.sections.services import is_loopback
from controller.site.settings import HttpSettings

Access = Literal["open", "token", "closed"]

MAX_BODY_BYTES = 4096
MAX_UPLOAD_BYTES = 4 << 20
_UPLOADS = "/api/v1/roster"
# Monitors reach these under names that nobody chose, and they say nothing of any vehicle.
_FOR_MONITORS = {"/metrics", "/healthz", "/readyz"}
_PROXY_HEADER = re.compile(
    r"via|cdn-loop|.*forwarded.*|.*(real|client|connecting)-ip|x-original-.*"
)
_RESPONSE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def access(http: HttpSettings) -> Access:
    """What a change needs. A name in `hosts` means that others reach even a loopback port."""
    if http.token:
        return "token"
    return "open" if is_loopback(split_address(http.listen)[0]) and not http.hosts else "closed"


class Guard:
    def __init__(self, app: ASGIApp, http: HttpSettings) -> None:
        self._app, self._token, self._access = app, http.token, access(http)
        names = ("localhost", split_address(http.listen)[0], *http.hosts)
        self._names = {name.lower().rstrip(".") for name in names}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_RESPONSE_HEADERS)
            await send(message)

        app = self._objection(scope["method"], scope["path"], Headers(scope=scope)) or self._app
        # Every route answers HEAD as it does GET. The server then leaves out the body.
        asked = {**scope, "method": "GET"} if scope["method"] == "HEAD" else scope
        await app(asked, receive, send_with_headers)

    def _objection(self, method: str, path: str, headers: Headers) -> Response | None:
        if path not in _FOR_MONITORS and not self._is_our_name(headers.get("host", "")):
            return _refusal(403, "this host name is unknown; list it in http.hosts")
        if method in ("GET", "HEAD"):
            return None
        max_bytes = MAX_UPLOAD_BYTES if path.startswith(_UPLOADS) else MAX_BODY_BYTES
        objection = _cross_site(headers) or self._unauthorised(headers)
        return objection or _unreadable(headers, max_bytes)

    def _is_our_name(self, host: str) -> bool:
        """DNS rebinding needs a name of the attacker's, so any IP address will do."""
        try:
            name = (urlsplit(f"//{host}").hostname or "").rstrip(".")
            return name in self._names or bool(ipaddress.ip_address(name))
        except ValueError:
            return False

    def _unauthorised(self, headers: Headers) -> Response | None:
        if self._token:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            matches = hmac.compare_digest(given.encode(), self._token.get_secret_value().encode())
            if not (matches and scheme.lower() == "bearer"):
                return _refusal(401, "the token is missing or wrong")
        elif self._access == "closed" or any(map(_PROXY_HEADER.fullmatch, headers)):
            return _refusal(403, "changes over the network need http.token to be set")
        return None


def _cross_site(headers: Headers) -> Response | None:
    """Browsers send Sec-Fetch-Site only to HTTPS and loopback, and Origin with every change."""
    if "sec-fetch-site" in headers:
        is_own = headers["sec-fetch-site"] == "same-origin"
    else:
        host = headers.get("host")
        is_own = headers.get("origin") in (None, f"http://{host}", f"https://{host}")
    return None if is_own else _refusal(403, "another site's page may not make changes")


def _unreadable(headers: Headers, max_bytes: int) -> Response | None:
    """No form can send JSON, so this also stops a browser that names no origin."""
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        return _refusal(415, "the Content-Type must be application/json")
    if "transfer-encoding" in headers:
        return _refusal(411, "the request needs a Content-Length")
    if int(headers.get("content-length", 0)) > max_bytes:
        return _refusal(413, f"the body is longer than {max_bytes} bytes")
    return None


def _refusal(status: int, reason: str) -> Response:
    challenge = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"detail": reason}, status, challenge)
