"""Who may connect, and how: identities, passwords, subprotocols and TLS."""

import base64
import hmac
import ssl
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from urllib.parse import unquote

import structlog
from websockets.asyncio.server import ServerConnection
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from controller.certificates import load_certificate
from controller.errors import InputError
from controller.logs import Throttle
from controller.ocpp.fields import text
from controller.ocpp.handshake import ChargerSocket
from controller.site.sections.base import split_address
from controller.site.sections.ocpp import OcppVersion
from controller.site.sections.services import is_loopback
from controller.site.settings import ChargerSettings, OcppSettings, Settings

log = structlog.get_logger()

_VERSIONS: dict[str, OcppVersion] = {"ocpp1.6": "1.6", "ocpp1.6j": "1.6", "ocpp2.0.1": "2.0.1"}
_RSA_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20:AES128-GCM-SHA256:AES256-GCM-SHA384"


class Admission:
    def __init__(
        self, settings: Settings, on_refused: Callable[[str, str, str], None] = lambda *_: None
    ) -> None:
        """`on_refused` is given the id that a charger named, its address and the reason."""
        self.refusals = 0
        self._on_refused = on_refused
        self._complaints = Throttle(per_s=1, burst=20)
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        """Raises InputError, and then changes nothing."""
        _check_exposure(settings)
        self.tls = _tls_context(settings.ocpp)
        self._chargers = {charger.id: charger for charger in settings.chargers}

    def check(self, socket: ServerConnection, request: Request) -> Response | None:
        """Refuses a handshake, or lets it go on."""
        assert isinstance(socket, ChargerSocket)
        name = _identity(request)
        charger = self._chargers.get(name)
        if charger is None:
            status, reason = HTTPStatus.NOT_FOUND, "no such id in [[chargers]] under /ocpp/"
        elif not _knows_password(charger, request):
            status, reason = HTTPStatus.UNAUTHORIZED, "wrong or missing password"
        elif (agreed := _negotiate(charger, request)) is None:
            status = HTTPStatus.BAD_REQUEST
            reason = "it offers no subprotocol that we speak with it: see quirks.protocol"
        else:
            if agreed[0] == "1.6":  # It advises against compression, which 2.0.1 requires.
                socket.protocol.available_extensions = None
            return None
        path = request.path.partition("?")[0]
        self.complain(reason, path=text(path), address=socket.address)
        # One that was given the wrong path still ends it with its id.
        if name := text(name or unquote(path.rstrip("/").rpartition("/")[2])):
            self._on_refused(name, socket.address, reason)
        response = socket.respond(status, f"{status.phrase}\n")
        if status == HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = 'Basic realm="ocpp"'
        return response

    def complain(self, reason: str, **details: object) -> None:
        self.refusals += 1
        if self._complaints.allows():
            log.warning("refused a connection", reason=reason, **details)

    def terms(self, socket: ServerConnection) -> tuple[str, OcppVersion, Subprotocol | None]:
        """The charger, version and subprotocol of a connection that `check` let in."""
        assert socket.request
        name = _identity(socket.request)
        agreed = _negotiate(self._chargers[name], socket.request)
        assert agreed
        return name, *agreed


def _identity(request: Request) -> str:
    match [level for level in request.path.partition("?")[0].split("/") if level]:
        case ["ocpp", name]:
            return unquote(name)
    return ""


def _negotiate(
    charger: ChargerSettings, request: Request
) -> tuple[OcppVersion, Subprotocol | None] | None:
    """The charger's first choice among the versions that we speak with it."""
    pinned = charger.quirks.protocol
    offered = ",".join(request.headers.get_all("Sec-WebSocket-Protocol")).replace(",", " ").split()
    for name in offered:
        version = _VERSIONS.get(name.lower())
        if version and pinned in (None, version):
            return version, Subprotocol(name)
    return (pinned, None) if pinned and not offered else None


def _knows_password(charger: ChargerSettings, request: Request) -> bool:
    password = charger.password and charger.password.get_secret_value()
    if not password:
        return True
    scheme, _, token = "".join(request.headers.get_all("Authorization")).partition(" ")
    try:
        given = base64.b64decode(token)
    except ValueError:
        return False
    # A 1.6 charger is given its key in hex, and may send either that text or the bytes.
    secrets = [password.encode()]
    with suppress(ValueError):
        secrets.append(bytes.fromhex(password))
    matches = [hmac.compare_digest(given, f"{charger.id}:".encode() + each) for each in secrets]
    return scheme.lower() == "basic" and any(matches)


def _check_exposure(settings: Settings) -> None:
    host = split_address(settings.ocpp.listen)[0]
    open_ids = [charger.id for charger in settings.chargers if not charger.password]
    if open_ids and not (is_loopback(host) or settings.ocpp.allow_no_password):
        raise InputError(
            f"ocpp.listen: {host} is beyond loopback, and the charger {open_ids[0]!r} has no "
            "password. Give every charger a password, or set ocpp.allow_no_password = true"
        )


def _tls_context(settings: OcppSettings) -> ssl.SSLContext | None:
    if settings.cert_file is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if settings.rsa_ciphers:
        context.set_ciphers(_RSA_CIPHERS)
    load_certificate(context, "ocpp", settings.cert_file, settings.key_file)
    return context
