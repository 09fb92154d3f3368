"""What the two versions of OCPP have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from controller.ocpp import tags
from controller.ocpp.charger import Charger
from controller.ocpp.connector import Connector
from controller.ocpp.fields import Payload, integer, mapping, mappings, text, timestamp, word
from controller.ocpp.profiles import Capabilities, Profile, Unit
from controller.ocpp.rpc import Handler
from controller.ocpp.store import Session
from controller.ocpp.transactions import Transactions
from controller.site.sections.ocpp import OcppVersion

_UNITS: dict[str, Unit] = {"a": "A", "current": "A", "w": "W", "power": "W"}
# The security events that come with ordinary use.
_ROUTINE = ("startupofthedevice", "resetorreboot", "settingsystemtime", "firmwareupdated")

Call = tuple[str, Payload]


@dataclass(frozen=True, slots=True)
class Ruling:
    """What a backend has decided of a call. None leaves it to us."""

    is_allowed: bool | None = None
    transaction_id: int | None = None


NO_RULING = Ruling()


class Dialect(ABC):
    """Reads one version's calls into sessions, and words our own calls in it."""

    version: ClassVar[OcppVersion]
    stacks: ClassVar[bool]
    """A connector's default profiles lie on top of the station's, and do not replace them."""
    notices: ClassVar[tuple[str, ...]]
    """The calls that need only be acknowledged."""

    def __init__(self, charger: Charger, transactions: Transactions) -> None:
        self.charger = charger
        self.transactions = transactions
        self.is_barred = False
        """Its backend has rejected its boot, so it may not be called."""
        self.reports: dict[int, list[Payload]] = {}
        """The parts so far of the reports that we have asked for, by request id."""

    def handlers(self) -> dict[str, Handler]:
        return dict.fromkeys(self.notices, lambda _: {}) | {
            "Authorize": lambda call: self._verdict(tags.allows(self.charger, tag_in(call))),
            "BootNotification": self._boot,
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "Heartbeat": lambda _: self._time(),
            "SecurityEventNotification": self._security_event,
            "SignCertificate": lambda _: {"status": "Rejected"},
        }

    @abstractmethod
    def awaits_ruling(self, action: str, call: Payload) -> Callable[[Ruling], Payload] | None:
        """The handler of a call that may start a session, and so depends on the backend."""

    @abstractmethod
    def ask_capabilities(self) -> Call: ...

    @abstractmethod
    def read_capabilities(self, reply: Payload) -> Capabilities: ...

    @abstractmethod
    def set_profile(self, profile: Profile) -> Call: ...

    @abstractmethod
    def clear_profiles(self, purpose: str) -> Call: ...

    @abstractmethod
    def ask_composite(self, number: int, duration_s: int, unit: Unit) -> Call: ...

    def read_composite(self, reply: Payload) -> Payload:
        is_given = word(reply.get("status")) == "accepted"
        return mapping(reply.get("chargingSchedule") or reply.get("schedule")) if is_given else {}

    @abstractmethod
    def ask_status(self, connector: Connector) -> Call: ...

    @abstractmethod
    def ask_meter(self, connector: Connector) -> Call:
        """For a message that names the connector's transaction."""

    def ask_transaction(self, transaction_id: str) -> Call | None:
        """Whether it goes on, where the version can ask."""
        return None

    @abstractmethod
    def reset(self, *, hard: bool) -> Call: ...

    @abstractmethod
    def unlock(self, connector: Connector) -> Call: ...

    @abstractmethod
    def start(self, connector: Connector, tag: str) -> Call: ...

    @abstractmethod
    def stop(self, session: Session) -> Call: ...

    @abstractmethod
    def set_availability(self, number: int | None, status: str) -> Call: ...

    @abstractmethod
    def get_config(self, key: str | None) -> Call: ...

    @abstractmethod
    def read_config(self, reply: Payload) -> dict[str, object]:
        """The values in an answer to `get_config`, or in a part of the report that follows."""

    @abstractmethod
    def set_config(self, key: str, value: str) -> Call: ...

    def outcome(self, reply: Payload) -> str:
        """The status in an answer, with the reason if it gives one."""
        results = mappings(reply.get("setVariableResult") or reply.get("getVariableResult"))
        result = results[0] if results else reply
        info = mapping(result.get("statusInfo") or result.get("attributeStatusInfo"))
        status = result.get("status") or result.get("attributeStatus")
        parts = status, info.get("reasonCode"), info.get("additionalInfo")
        return " ".join(filter(None, map(text, parts)))

    def _allows(self, tag: str, ruling: Ruling) -> bool:
        return tags.allows(self.charger, tag) if ruling.is_allowed is None else ruling.is_allowed

    def _verdict(self, is_allowed: bool) -> Payload:
        name = "idTagInfo" if self.version == "1.6" else "idTokenInfo"
        return {name: {"status": "Accepted" if is_allowed else "Invalid"}}

    def _time(self) -> Payload:
        return {"currentTime": timestamp(self.charger.clock.now_s())}

    def _boot(self, _: Payload) -> Payload:
        self.is_barred = False
        self.charger.booted()
        return self._time() | {"status": "Accepted", "interval": self.charger.ocpp.heartbeat_s}

    def _security_event(self, call: Payload) -> Payload:
        """No message says that one is over, so tampering stands until the next boot."""
        kind = text(call.get("type"))
        if "tamper" in kind.lower():
            self.charger.alarms.set(0, "security", kind)
        else:
            log = self.charger.log
            (log.info if kind.lower() in _ROUTINE else log.warning)("a security event", type=kind)
        return {}


def tag_in(call: Payload) -> str:
    """An RFID tag, a MAC address or any other token, in either version."""
    return text(call.get("idTag") or mapping(call.get("idToken")).get("idToken"))


def verdict_in(answer: Payload) -> str:
    return word(mapping(answer.get("idTagInfo") or answer.get("idTokenInfo")).get("status"))


def capabilities(units: object, max_stack_level: object, max_periods: object) -> Capabilities:
    names = word(units).replace(";", ",").replace(" ", ",").split(",")
    known = frozenset(_UNITS[name] for name in names if name in _UNITS)
    return Capabilities(known, integer(max_stack_level), integer(max_periods))
