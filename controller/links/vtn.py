"""The conversation with the utility's server (the VTN): OpenADR 2.0b, by HTTP pull.

openleadr writes, checks, signs and reads the messages. Its own client is not used, because it tells
its errors only to the log and passes over an empty list of events.
"""

import math
import ssl
import time
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit
from xml.sax.saxutils import escape

from controller.certificates import load_certificate
from controller.errors import InputError
from controller.links.extras import require
from controller.links.fetch import fetch, host_of
from controller.links.worker import LinkError
from controller.site.sections.links import OpenAdrSettings

OK = 200
_QUESTIONS = ("oadrQueryRegistration", "oadrCreatePartyRegistration", "oadrRequestEvent")
_LONGEST_POLL_S = 3600.0
TURN_S = 10.0
"""`events` is called at least this often, even if the server wants to be asked less."""


@dataclass(frozen=True)
class Answer:
    """What the site says to one version of an event."""

    event_id: str
    version: int
    opt_in: bool
    code: int = OK


@dataclass(frozen=True)
class _Reply:
    kind: str
    fields: dict[str, Any]
    tree: Any = None

    def texts(self, tag: str) -> list[str]:
        """Ids are taken from the XML, since `fields` would have 7 for "007"."""
        return [] if self.tree is None else [e.text or "" for e in self.tree.iter(f"{{*}}{tag}")]

    def text(self, tag: str) -> str:
        return escape(next(iter(self.texts(tag)), ""))


class Vtn:
    def __init__(self, settings: OpenAdrSettings, site_id: str) -> None:
        require("openadr", "openadr.url")
        self.poll_s = TURN_S
        self._polled_s = -math.inf
        self._settings, self._ven_name = settings, settings.ven_name or site_id
        self._url = urlsplit(settings.url.get_secret_value() if settings.url else "")
        self._host = host_of(self._url.geturl())
        self._ven_id = settings.ven_id and escape(settings.ven_id)
        self._registration_id: str | None = None
        self._in_step = False
        self._request_id = ""
        try:
            self._tls = ssl.create_default_context(cafile=settings.ca_file)
        except OSError as error:
            raise InputError(f"openadr.ca_file: cannot use {settings.ca_file}: {error}") from None
        self._signer: dict[str, bytes] = {}
        if cert_file := settings.cert_file:
            load_certificate(self._tls, "openadr", cert_file, settings.key_file)
            if settings.fingerprint:
                key_file = settings.key_file or cert_file
                self._signer = {"cert": cert_file.read_bytes(), "key": key_file.read_bytes()}

    def query(self) -> None:
        """Check that the server answers, without registering."""
        self._call("EiRegisterParty", "oadrQueryRegistration", request_id=_new_id())

    def events(self) -> list[dict[str, Any]] | None:
        """All of the site's events, or None if they have not changed."""
        if self._in_step:
            if self.poll_s > max(TURN_S, time.monotonic() - self._polled_s):
                return None
            self._polled_s = time.monotonic()
            reply = self._call("OadrPoll", "oadrPoll")
            if reply.kind != "oadrDistributeEvent":
                self._serve(reply)
                return None
        else:
            self._register()
            reply = self._call("EiEvent", "oadrRequestEvent", request_id=_new_id())
            if reply.kind not in ("oadrDistributeEvent", "oadrResponse"):
                raise LinkError("error", f"{self._host} does not list the site's events")
            self._in_step = True
        self._request_id = escape(next(reversed(reply.texts("requestID")), ""))
        events: list[dict[str, Any]] = reply.fields.get("events", [])
        for event, event_id in zip(events, reply.texts("eventID"), strict=True):
            event["event_descriptor"]["event_id"] = event_id
        return events

    def answer(self, answers: Sequence[Answer]) -> None:
        responses = [
            {
                "response_code": each.code,
                "request_id": self._request_id,
                "event_id": escape(each.event_id),
                "modification_number": each.version,
                "opt_type": "optIn" if each.opt_in else "optOut",
            }
            for each in answers
        ]
        self._call("EiEvent", "oadrCreatedEvent", response=_ok(""), event_responses=responses)

    def _register(self) -> None:
        reply = self._call(
            "EiRegisterParty",
            "oadrCreatePartyRegistration",
            request_id=_new_id(),
            registration_id=self._registration_id,
            ven_name=escape(self._ven_name),
            profile_name="2.0b",
            transport_name="simpleHttp",
            transport_address="",
            http_pull_model=True,
            report_only=False,
            xml_signature=bool(self._signer),
        )
        self._registration_id = reply.text("registrationID") or None
        if not (self._registration_id and reply.text("venID")):
            text = f"{self._host} does not register {self._ven_name!r}; check openadr.ven_name"
            raise LinkError("rejected", text)
        self._ven_id = reply.text("venID")
        if period := reply.fields.get("requested_oadr_poll_freq"):
            self.poll_s = min(max(period.total_seconds(), 1.0), _LONGEST_POLL_S)
        # The profile asks for a list of reports after each registration, even an empty one.
        with suppress(LinkError):  # A server that takes no reports still has events.
            self._call("EiReport", "oadrRegisterReport", request_id=_new_id(), reports=[])

    def _serve(self, reply: _Reply) -> None:
        """Answer what else a poll can bring. The site offers no reports and asks for none."""
        ok = _ok(reply.text("requestID"))
        match reply.kind:
            case "oadrRequestReregistration":
                self._call("EiRegisterParty", "oadrResponse", response=ok)
                self._in_step = False
            case "oadrCancelPartyRegistration":
                ended, self._registration_id = self._registration_id, None
                kind = "oadrCanceledPartyRegistration"
                self._call("EiRegisterParty", kind, response=ok, registration_id=ended)
                self._in_step = False
            case "oadrRegisterReport":
                self._call("EiReport", "oadrRegisteredReport", response=ok, report_requests=[])

    def _call(self, service: str, kind: str, **fields: object) -> _Reply:
        from openleadr.messaging import create_message

        url = self._url._replace(path=f"{self._url.path.rstrip('/')}/{service}").geturl()
        body = create_message(kind, ven_id=self._ven_id, **self._signer, **fields)
        # A lost answer may have held news, so any failure is followed by a fresh start.
        in_step, self._in_step = self._in_step, False
        content = fetch(url, {"Content-Type": "application/xml"}, self._tls, body)
        if not content.strip() and kind in _QUESTIONS:
            raise LinkError("nonsense", f"{self._host} sent an empty answer")
        reply = self._read(content) if content.strip() else _Reply("", {})
        if (code := (reply.fields.get("response") or {}).get("response_code", OK)) != OK:
            if kind == "oadrCreatePartyRegistration":
                self._registration_id = None
            raise LinkError("error", f"{self._host} refused {kind} with the code {code}")
        self._in_step = in_step
        return reply

    def _read(self, content: bytes) -> _Reply:
        from openleadr.messaging import parse_message, validate_xml_schema, validate_xml_signature

        problem = "is not OpenADR 2.0b"
        try:
            tree = validate_xml_schema(content)
            kind, fields = parse_message(content)
            if self._settings.fingerprint:
                problem = "is not signed by the certificate of openadr.fingerprint"
                validate_xml_signature(tree, self._settings.fingerprint)
        except Exception:  # The library lets through whatever its parsers raise.
            raise LinkError("nonsense", f"the answer of {self._host} {problem}") from None
        return _Reply(kind, fields, tree)


def _new_id() -> str:
    return str(uuid.uuid4())


def _ok(request_id: str) -> dict[str, object]:
    return {"response_code": OK, "response_description": "OK", "request_id": request_id}
