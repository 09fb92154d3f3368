"""All that the controller must remember across a restart. Times are Unix seconds."""

from dataclasses import dataclass, field

from controller.site.messages import Commitment, Limit, Prices, Signal, UtilityOrders
from controller.site.records import Stay
from controller.state.billed import Billing, Interval
from controller.state.sessions import Session, Slowing


@dataclass(frozen=True, slots=True)
class Ending:
    """A session that is over, remembered so that a late or repeated event cannot revive it."""

    ended_s: float
    event_time_s: float | None


@dataclass(frozen=True, slots=True)
class Heard:
    """The last news of one subject, by which kept messages are judged."""

    time_s: float
    digests: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Known:
    """What is known of a vehicle between its sessions."""

    capacity_kwh: float | None = None
    slowing: Slowing | None = None
    """With the energy counted from a full battery, and so negative."""
    soc_percent: float | None = None
    soc_s: float = 0.0
    """Its last report since it left, and when that was made."""


@dataclass
class Orders:
    """What the outside has told the site to do."""

    limits: list[Limit] = field(default_factory=list)
    prices: list[Prices] = field(default_factory=list)
    profile: Signal | None = None
    commitment: Commitment | None = None
    utility: UtilityOrders = field(default_factory=UtilityOrders)


@dataclass
class State:
    """`history` and `intervals` are oldest first."""

    sessions: dict[str, Session] = field(default_factory=dict)
    endings: dict[str, Ending] = field(default_factory=dict)
    guarded: dict[str, bool] = field(default_factory=dict)
    """The EVSEs that confirm their setpoints, and whether each holds its fallback."""
    vehicles: dict[str, Known] = field(default_factory=dict)
    heard: dict[str, Heard] = field(default_factory=dict)
    history: list[Stay] = field(default_factory=list)
    intervals: list[Interval] = field(default_factory=list)
    billing: Billing = field(default_factory=Billing)
    orders: Orders = field(default_factory=Orders)
    seq: int = 0
    """The last setpoint's number."""

    @property
    def known_s(self) -> float:
        """About when control last ran, or 0."""
        counted_s = (each.counted_s for each in self.sessions.values())
        return max(counted_s, default=0.0) or self.billing.interval_start_s


@dataclass
class Changes:
    """How the state has changed. None deletes a key, and leaves a single record as it is.

    The records are the live ones: save them before the controller is called again.
    """

    sessions: dict[str, Session | None] = field(default_factory=dict)
    endings: dict[str, Ending | None] = field(default_factory=dict)
    guarded: dict[str, bool | None] = field(default_factory=dict)
    vehicles: dict[str, Known | None] = field(default_factory=dict)
    heard: dict[str, Heard | None] = field(default_factory=dict)
    history: list[Stay] = field(default_factory=list)
    intervals: list[Interval] = field(default_factory=list)
    billing: Billing | None = None
    orders: Orders | None = None
    seq: int | None = None


class Refused(ValueError):  # noqa: N818
    """A well-formed message that cannot be used. Nothing was changed."""


class Journal:
    """The state, with a note of what has changed since the last save."""

    def __init__(self, state: State) -> None:
        self.state = state
        self.changes = Changes()

    def take_changes(self) -> Changes:
        changes, self.changes = self.changes, Changes()
        return changes
