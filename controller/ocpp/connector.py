"""What is known of one connector: its state, its session, and the limit wanted and held."""

from dataclasses import dataclass, field
from typing import Literal

from controller.ocpp.profiles import Limit
from controller.ocpp.store import Session
from controller.site.messages import EvseStatus, Request, Setpoint

State = Literal["available", "preparing", "occupied", "charging", "paused", "finishing", "out"]
"""The states of both versions. `occupied` does not say whether there is a transaction."""

Result = Literal["accepted", "rejected", "timeout"]

IN_TRANSACTION: tuple[State, ...] = ("charging", "paused")


@dataclass(frozen=True, slots=True)
class Held:
    """The limit that the charger last accepted."""

    limit: Limit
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
    limit: Limit
    heard_s: float
    """By the monotonic clock, like `retry_s`."""
    result: Result | None = None
    failures: int = 0
    retry_s: float = 0.0
    repeated: bool = False
    """It was sent once more because the vehicle drew too much."""

    @property
    def until_s(self) -> float:
        return self.setpoint.valid_until.timestamp()


@dataclass
class Connector:
    number: int
    evse_id: str
    state: State | None = None
    """None until it is heard on this connection."""
    state_stamp_s: float | None = None
    fault: str | None = None
    session: Session | None = None
    is_vacant: bool = False
    rebooted: bool = False
    """The charger has booted since the session was last known to go on."""
    early_needs: Request = field(default_factory=Request)
    """What a vehicle asked for before its transaction began."""
    order: Order | None = None
    held: Held | None = None
    resend: bool = False
    """`held` is in doubt."""
    resumed: bool = False
    """A pause was lifted, and the charger has not yet said that it is charging."""
    wants_status: bool = False
    was_asked: bool = False
    """On this connection, it has agreed to name its transaction."""
    occupied_plug: int | None = None
    published: EvseStatus | None = None

    def valid_order(self, now_s: float) -> Order | None:
        return self.order if self.order and self.order.until_s > now_s else None
