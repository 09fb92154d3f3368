"""An open session: what the vehicle asked for, was granted, and drew. Times are Unix seconds."""

import math
from dataclasses import dataclass, field, replace

from controller.site.messages import Request
from controller.state.meters.charge import Charge
from controller.state.meters.energy_register import Register
from controller.state.meters.trust import LAG_S
from controller.state.meters.vehicle_meter import IDLE_KW, VehicleMeter

CONFIRM_S = 10.0
"""A setpoint that is unconfirmed for this long is taken to have failed."""
FOREVER_S = 1e12
Slowing = tuple[tuple[float, float], tuple[float, float]]
"""The energy and the power at which a vehicle first held back, and last did."""
_BLIND_DOUBT = 0.1
"""The share of its setpoint that a vehicle may leave unused without anyone seeing it."""


def session_key(evse_id: str, session_id: str) -> str:
    """Session ids need only be unique on their own EVSE."""
    return f"{evse_id}/{session_id}"


@dataclass(slots=True)
class Grant:
    """The setpoint in force."""

    seq: int = 0
    power_kw: float = 0.0
    valid_until_s: float = 0.0
    limited_by: str = ""


@dataclass(slots=True)
class Hold:
    """An earlier, higher grant that the charger may still be following."""

    seq: int
    power_kw: float
    until_s: float


@dataclass(slots=True)
class Session:
    evse_id: str
    session_id: str
    arrival_s: float
    request: Request
    heard_s: float
    """When its last event or reading came."""
    booked: bool = False
    event_time_s: float | None = None
    """The sender's time on its newest event."""
    committed_s: tuple[tuple[float, float], ...] = ()
    """The spans in which its power counts towards the site's commitment."""
    due_s: float | None = None
    """When its booking said that it would come."""
    circuit: str | None = None
    """The circuit of its listed charger, which holds even if the settings lose that charger."""
    lag_s: float = LAG_S
    """How long its readings may take to show a new setpoint."""

    grant: Grant = field(default_factory=Grant)
    holds: list[Hold] = field(default_factory=list)
    unconfirmed_s: float | None = None
    """Since when the charger has owed a confirmation."""
    was_limited: bool = False
    """A limit has held it back at some time."""
    switched_s: float = 0.0
    """When it was last started or paused."""
    raised_s: float = 0.0
    before_raise_kw: float = 0.0
    cut_s: float = 0.0
    before_cut_kw: float = 0.0
    changes: int = 0
    """How often the setpoint has changed since the last reading."""

    meter: VehicleMeter = field(default_factory=VehicleMeter)
    register: Register = field(default_factory=Register)
    charge: Charge = field(default_factory=Charge)
    reading_time_s: float | None = None
    read_s: float | None = None
    rate_from: tuple[float, float] | None = None
    """The time and energy from which the register's rise is measured."""
    suspended_s: float | None = None
    """Since when its charger has said that nothing flows."""
    resumed_s: float = 0.0
    blind: bool = False
    """Nothing that its meter says is believed."""

    counted_kwh: float = 0.0
    counted_s: float = 0.0
    unsure_kwh: float = 0.0
    """The part of the count that may never have reached the battery."""
    aside_kw: float = 0.0
    """What it takes now to heat or cool."""
    priced_kwh: float = 0.0
    energy_cost: float = 0.0
    """What the first `priced_kwh` have cost."""
    fed_kwh: float = 0.0
    """All that it has fed back."""
    draw_kw: float = 0.0
    """What it is taken to draw since `counted_s`: its last reading, or else its grant."""
    expected_kw: float = 0.0
    """The same, without the readings that may be from before its last setpoint."""

    takes_kw: float | None = None
    """The power it was seen to stop at, when that was well under its grant."""
    takes_s: float = 0.0
    uptake: float = 1.0
    """The share of its grant that it was seen to draw."""
    drew_kw: float = 0.0
    """The most that it was seen to draw."""
    slowing: Slowing | None = None
    was_paused: bool = False
    """It has drawn nothing since its setpoint was last 0, or its charger last had a fault."""
    refused_kw: float = 0.0
    """The highest offer of which it has taken nothing since it last drew."""
    drew_at_kw: float = 0.0
    """The lowest offer at which it has drawn, or 0."""
    least_kw: float = 0.0
    """The offer that it was seen to need before it draws at all."""
    overdraw_kw: float = 0.0
    """What it was seen to draw, when that was over its grant."""
    has_overdrawn: bool = False
    """And has followed no deep cut since, so its readings are not put down to lag."""
    feeds_kw: float | None = None
    """What it was seen to feed back, when that was well short of what it was told."""
    phases: int | None = None
    """How many phases it was seen to draw on."""
    terminals: tuple[int, ...] = ()
    """Which of the charger's three currents it was seen on."""
    loss: float = 1.0
    """What the charger takes from the site for each kW that it delivers."""

    @property
    def key(self) -> str:
        return session_key(self.evse_id, self.session_id)

    @property
    def idle(self) -> bool:
        """It is offered power and takes none: full, asleep or on a timer."""
        return self.takes_kw is not None and self.takes_kw < IDLE_KW

    @property
    def has_tapered(self) -> bool:
        return self.slowing is not None and self.slowing[1][1] < 0.8 * self.drew_kw

    @property
    def is_slowing(self) -> bool:
        """It has held back by ever more as it filled."""
        if self.slowing is None:
            return False
        (first_kwh, first_kw), (last_kwh, last_kw) = self.slowing
        return last_kwh > first_kwh and last_kw < 0.8 * first_kw

    @property
    def metered(self) -> bool:
        return not self.blind and (self.read_s is not None or self.suspended_s is not None)

    def delivered_kwh(self, now_s: float) -> float:
        # Without min and max, whose calls were a tenth of a step's time.
        until_s = self.grant.valid_until_s
        elapsed_s = (now_s if now_s < until_s else until_s) - self.counted_s
        return self.counted_kwh + (self.draw_kw * elapsed_s / 3600 if elapsed_s > 0 else 0.0)

    def count(self, now_s: float) -> None:
        """Add what it has drawn since the last call."""
        added_kwh = self.delivered_kwh(now_s) - self.counted_kwh
        self.counted_kwh, self.counted_s = self.counted_kwh + added_kwh, now_s
        if added_kwh < 0:
            self.fed_kwh -= added_kwh
        elif self.aside_kw and self.draw_kw > 0:
            self.unsure_kwh += added_kwh * min(self.aside_kw / self.draw_kw, 1)
        elif self.blind:
            self.unsure_kwh += _BLIND_DOUBT * added_kwh
        elif self.overdraw_kw and self.draw_kw > 0:
            # It may as well be a meter that reads high.
            self.unsure_kwh += added_kwh * max(1 - max(self.grant.power_kw, 0) / self.draw_kw, 0)

    def held_kw(self, now_s: float) -> float:
        """The highest earlier grant that may still be in force, or -inf."""
        if not self.holds:
            return -math.inf
        self.holds = [hold for hold in self.holds if hold.until_s > now_s]
        return max((hold.power_kw for hold in self.holds), default=-math.inf)

    def steady_kw(self, now_s: float) -> float:
        """The grant that it has had time to take up."""
        if now_s - self.raised_s >= self.lag_s:
            return self.grant.power_kw
        return min(self.before_raise_kw, self.grant.power_kw)

    def settled_kw(self, now_s: float) -> float | None:
        """The grant, if no reading can be from before it."""
        is_fresh = now_s - self.raised_s < self.lag_s or now_s - self.cut_s < self.lag_s
        in_force = now_s < self.grant.valid_until_s and self.unconfirmed_s is None
        return self.grant.power_kw if in_force and not is_fresh else None

    def give(self, grant: Grant, hold_until_s: float, now_s: float) -> None:
        """Replace the grant. If the old one was higher, it may hold until `hold_until_s`."""
        old = self.grant
        self.count(now_s)
        if grant.power_kw > old.power_kw:
            self.before_raise_kw, self.raised_s = self.steady_kw(now_s), now_s
        elif grant.power_kw < old.power_kw:
            recent_kw = self.before_cut_kw if now_s - self.cut_s < self.lag_s else -math.inf
            if old.power_kw >= recent_kw:
                self.before_cut_kw, self.cut_s = old.power_kw, now_s
            if hold_until_s > now_s:
                self.holds = [
                    hold
                    for hold in self.holds
                    if hold.power_kw > old.power_kw or hold.until_s > hold_until_s
                ]
                self.holds.append(Hold(old.seq, old.power_kw, hold_until_s))
        if (grant.power_kw > 0) != (old.power_kw > 0):
            self.switched_s = now_s
            self.was_paused |= grant.power_kw <= 0
        self.grant = grant
        self.was_limited |= grant.limited_by.startswith(("site", "circuit", "external"))
        if grant.power_kw != old.power_kw:
            self.changes += 1
            self.expect_grant()

    def expect_grant(self) -> None:
        """Until a reading says otherwise, it draws what it can be expected to take of its grant."""
        takes_kw = math.inf if self.takes_kw is None else self.takes_kw
        power_kw = min(self.uptake * self.grant.power_kw, takes_kw)
        if self.overdraw_kw and not self.blind:
            power_kw = self.overdraw_kw
        self.draw_kw = self.expected_kw = power_kw if self.suspended_s is None else 0.0

    def go_blind(self) -> None:
        """Forget what its meter has shown, and count it like a vehicle that has none."""
        self.blind, self.takes_kw, self.feeds_kw, self.uptake = True, None, None, 1.0
        self.slowing = None
        self.expect_grant()

    def confirm(self, seq: int, response_s: float, now_s: float) -> None:
        for hold in self.holds:
            if hold.seq < seq:
                hold.until_s = min(hold.until_s, now_s + response_s)
        self.unconfirmed_s = None if seq == self.grant.seq else now_s

    def rescale(self, factor: float) -> None:
        """Restate what it was granted, now that an ampere turns out to be another power."""
        self.grant = replace(self.grant, power_kw=round(self.grant.power_kw * factor, 6))
        self.before_raise_kw *= factor
        self.before_cut_kw *= factor
        self.drew_at_kw *= factor
        self.least_kw *= factor
        self.slowing = None
        self.takes_kw, self.overdraw_kw, self.uptake = None, 0.0, 1.0
        self.meter.follows, self.meter.share_of_kw = None, 0.0
        for hold in self.holds:
            hold.power_kw *= factor

    def stop(self, now_s: float) -> None:
        self.count(now_s)
        self.draw_kw = 0.0

    def shift(self, seconds: float) -> None:
        """Move its timers along with a step of the clock."""
        self.counted_s += seconds
        self.heard_s += seconds
        self.switched_s += seconds
        self.raised_s += seconds
        self.cut_s += seconds
        self.takes_s += seconds
        self.resumed_s += seconds
        self.read_s = self.read_s and self.read_s + seconds
        self.suspended_s = self.suspended_s and self.suspended_s + seconds
        self.unconfirmed_s = self.unconfirmed_s and self.unconfirmed_s + seconds
        self.rate_from = None
        for hold in self.holds:
            hold.until_s += seconds
