"""What is known of one connector: its state, its session, and the limit wanted and held."""

from dataclasses import dataclass, field
from typing import Literal

from controller.ocpp.backoff import Backoff
from controller.ocpp.metering import Sample
from controller.ocpp.profiles import Limit, Style
from controller.ocpp.store import Session
from controller.site.messages import EvseStatus, Request, Setpoint
from controller.site.messages.evse import EvseState

State = EvseState | Literal["occupied"]
"""The states of both versions. `occupied` does not say whether there is a transaction."""

Result = Literal["accepted", "rejected", "timeout"]

FREE: tuple[State, ...] = ("available", "reserved")
SUSPENDED: tuple[State, ...] = ("suspended_ev", "suspended_evse")
IN_TRANSACTION: tuple[State, ...] = ("charging", *SUSPENDED)
OUT_OF_ORDER: tuple[State, ...] = ("faulted", "unavailable")


@dataclass(frozen=True, slots=True)
class Held:
    """The limit that the charger last accepted."""

    limit: Limit
    style: Style
    accepted_s: float
    until_s: float

    @property
    def renew_s(self) -> float:
        """Just before the controller's own renewal, so that one passes straight through."""
        return self.accepted_s + 0.45 * (self.until_s - self.accepted_s)


@dataclass
class Order:
    """A setpoint, and how far it has got."""

    setpoint: Setpoint
    heard_s: float
    """By the monotonic clock."""
    result: Result | None = None
    repeated: bool = False
    """It was sent once more because the vehicle went beyond it."""

    @property
    def until_s(self) -> float:
        return self.setpoint.valid_until.timestamp()


@dataclass(frozen=True, slots=True)
class Target:
    """What the charger should hold: a setpoint, or less."""

    limit: Limit
    until_s: float
    order: Order | None = None


@dataclass
class Attempts:
    """How sending profiles has gone in one session, on one connection."""

    backoff: Backoff = field(default_factory=Backoff)
    failure: Result | None = None
    has_waited: bool = False
    """A refused TxProfile was given a second chance."""
    return_to_tx: Backoff = field(default_factory=Backoff)
    """When to try a TxProfile again, while a default profile carries the setpoints."""


@dataclass
class Connector:
    number: int
    evse_id: str
    state: State | None = None
    """None until it is heard on this connection."""
    state_stamp_s: float | None = None
    session: Session | None = None
    is_vacant: bool = False
    rebooted: bool = False
    """The charger has booted since the session was last known to go on."""
    early_needs: Request = field(default_factory=Request)
    """What a vehicle asked for before its transaction began."""
    order: Order | None = None
    trial: Target | None = None
    """While it is commissioned: the most that it gets, and the latest that a profile ends."""
    held: Held | None = None
    attempts: Attempts = field(default_factory=Attempts)
    resend: bool = False
    """`held` is in doubt."""
    paused_s: float | None = None
    """When it was first sent the limit of 0 that it may still hold."""
    resumed: bool = False
    """A pause was lifted, and the charger has not yet said that it is charging."""
    restart_tag: str | None = None
    """The tag of a transaction that a pause of ours ended, and that is to be started again."""
    sample: Sample = field(default_factory=Sample)
    """The last one that told its power and was not replayed."""
    excesses: int = 0
    """How many samples in a row have gone beyond the fallback, with no setpoint in force."""
    stray_w: float = 0.0
    wants_status: bool = False
    was_asked: bool = False
    """On this connection, it has agreed to name its transaction."""
    occupied_plug: int | None = None
    published: EvseStatus | None = None

    def valid_order(self, now_s: float) -> Order | None:
        return self.order if self.order and self.order.until_s > now_s else None

    def repeat_order(self) -> bool:
        """Has the setpoint sent again, but only once."""
        if self.order is None or self.order.repeated:
            return False
        self.order.repeated = self.resend = True
        return True
