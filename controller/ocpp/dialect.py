"""What the two versions of OCPP have in common."""

from abc import ABC, abstractmethod
from typing import ClassVar

from controller.ocpp.charger import Charger
from controller.ocpp.connector import Connector
from controller.ocpp.fields import Payload, integer, timestamp, word
from controller.ocpp.profiles import Capabilities, Profile, Unit
from controller.ocpp.rpc import Handler
from controller.ocpp.transactions import Transactions

_UNITS: dict[str, Unit] = {"a": "A", "current": "A", "w": "W", "power": "W"}

Call = tuple[str, Payload]


class Dialect(ABC):
    """Reads one version's calls into sessions, and words our own calls in it."""

    version: ClassVar[str]
    stacks: ClassVar[bool]
    """A connector's default profiles lie on top of the station's, and do not replace them."""
    notices: ClassVar[tuple[str, ...]]
    """The calls that need only be acknowledged."""

    def __init__(self, charger: Charger, transactions: Transactions, heartbeat_s: int) -> None:
        self.charger = charger
        self.transactions = transactions
        self.boots = 0
        self._heartbeat_s = heartbeat_s

    def handlers(self) -> dict[str, Handler]:
        return dict.fromkeys(self.notices, lambda _: {}) | {
            "BootNotification": self._boot,
            "DataTransfer": lambda _: {"status": "UnknownVendorId"},
            "Heartbeat": lambda _: self._time(),
            "SignCertificate": lambda _: {"status": "Rejected"},
        }

    @abstractmethod
    def ask_capabilities(self) -> Call: ...

    @abstractmethod
    def read_capabilities(self, reply: Payload) -> Capabilities: ...

    @abstractmethod
    def set_profile(self, profile: Profile) -> Call: ...

    @abstractmethod
    def clear_profiles(self) -> Call: ...

    @abstractmethod
    def set_meter_interval(self, interval_s: int) -> Call: ...

    @abstractmethod
    def ask_status(self, connector: Connector) -> Call: ...

    @abstractmethod
    def ask_meter(self, connector: Connector) -> Call:
        """For a message that names the connector's transaction."""

    def ask_transaction(self, transaction_id: str) -> Call | None:
        """Whether it goes on, where the version can ask."""
        return None

    def _time(self) -> Payload:
        return {"currentTime": timestamp(self.charger.clock.now_s())}

    def _boot(self, _: Payload) -> Payload:
        self.boots += 1
        self.transactions.booted()
        return self._time() | {"status": "Accepted", "interval": self._heartbeat_s}


def capabilities(units: object, max_stack_level: object, max_periods: object) -> Capabilities:
    names = word(units).replace(";", ",").replace(" ", ",").split(",")
    known = frozenset(_UNITS[name] for name in names if name in _UNITS)
    return Capabilities(known, integer(max_stack_level), integer(max_periods))
