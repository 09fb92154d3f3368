"""An open session: what the vehicle asked for, was granted, and drew. Times are Unix seconds."""

import math
from dataclasses import dataclass, field, replace

from controller.site.messages import Reading, Request
from controller.state.energy_register import Register

RAMP_S = 30.0
"""How long a vehicle gets to take up more power before it is judged to leave some unused."""
CONFIRM_S = 10.0
"""A setpoint that is unconfirmed for this long is taken to have failed."""
FOREVER_S = 1e12
IDLE_KW = 0.1
_PROBE_KW = 1.0
_LEAST_UPTAKE = 0.9
_RETRY_S = 1800.0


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

    grant: Grant = field(default_factory=Grant)
    holds: list[Hold] = field(default_factory=list)
    unconfirmed_s: float | None = None
    """Since when the charger has owed a confirmation."""
    switched_s: float = 0.0
    """When it was last started or paused."""
    raised_s: float = 0.0
    before_raise_kw: float = 0.0

    register: Register = field(default_factory=Register)
    counted_kwh: float = 0.0
    counted_s: float = 0.0
    draw_kw: float = 0.0
    """What it is taken to draw since `counted_s`: its last reading, or else its grant."""
    reading_time_s: float | None = None
    read_s: float | None = None
    takes_kw: float | None = None
    """The power it was seen to stop at, when that was well under its grant."""
    takes_s: float = 0.0
    takes_of_kw: float = 0.0
    uptake: float = 1.0
    """The share of its grant that it was seen to draw, when that was most of it."""
    overdraw_kw: float = 0.0
    """What it was seen to draw, when that was over its grant."""
    feeds_kw: float | None = None
    """What it was seen to feed back, when that was well short of what it was told."""
    phases: int | None = None
    """How many phases it was seen to draw on."""

    @property
    def key(self) -> str:
        return session_key(self.evse_id, self.session_id)

    @property
    def idle(self) -> bool:
        """It is offered power and takes none: full, asleep or on a timer."""
        return self.takes_kw is not None and self.takes_kw < IDLE_KW

    @property
    def probe_kw(self) -> float:
        """What to offer a vehicle that holds back, so that we see when it would take more."""
        return max(1.25 * (self.takes_kw or 0.0) + 0.3, _PROBE_KW)

    def delivered_kwh(self, now_s: float) -> float:
        # Without min and max, whose calls were a tenth of a step's time.
        until_s = self.grant.valid_until_s
        elapsed_s = (now_s if now_s < until_s else until_s) - self.counted_s
        return self.counted_kwh + (self.draw_kw * elapsed_s / 3600 if elapsed_s > 0 else 0.0)

    def held_kw(self, now_s: float) -> float:
        """The highest earlier grant that may still be in force, or -inf."""
        if not self.holds:
            return -math.inf
        self.holds = [hold for hold in self.holds if hold.until_s > now_s]
        return max((hold.power_kw for hold in self.holds), default=-math.inf)

    def steady_kw(self, now_s: float) -> float:
        """The grant that it has had time to take up."""
        if now_s - self.raised_s >= RAMP_S:
            return self.grant.power_kw
        return min(self.before_raise_kw, self.grant.power_kw)

    def give(self, grant: Grant, hold_until_s: float, now_s: float) -> None:
        """Replace the grant. If the old one was higher, it may hold until `hold_until_s`."""
        old = self.grant
        self._count(now_s)
        if grant.power_kw > old.power_kw:
            self.before_raise_kw, self.raised_s = self.steady_kw(now_s), now_s
        elif grant.power_kw < old.power_kw and hold_until_s > now_s:
            self.holds = [
                hold
                for hold in self.holds
                if hold.power_kw > old.power_kw or hold.until_s > hold_until_s
            ]
            self.holds.append(Hold(old.seq, old.power_kw, hold_until_s))
        if (grant.power_kw > 0) != (old.power_kw > 0):
            self.switched_s = now_s
        if grant.power_kw != old.power_kw:
            takes_kw = math.inf if self.takes_kw is None else self.takes_kw
            self.draw_kw = self.overdraw_kw or min(self.uptake * grant.power_kw, takes_kw)
        self.grant = grant

    def confirm(self, seq: int, response_s: float, now_s: float) -> None:
        for hold in self.holds:
            if hold.seq < seq:
                hold.until_s = min(hold.until_s, now_s + response_s)
        self.unconfirmed_s = None if seq == self.grant.seq else now_s

    def read(self, reading: Reading, now_s: float) -> None:
        """Take a meter reading, unless a newer one has come already."""
        if reading.time:
            time_s = reading.time.timestamp()
            # A step back of over an hour is the charger's clock being set, not a late message.
            if self.reading_time_s is not None and 0 < self.reading_time_s - time_s < 3600:
                return
            self.reading_time_s = time_s
        power_kw = reading.power_kw
        self._count(now_s)
        if reading.energy_kwh is not None:
            before_kwh = self.register.total_kwh
            if self.request.discharge_kw:
                self.register.last_kwh = reading.energy_kwh
            elif not self.register.read(reading.energy_kwh):
                return
            self.counted_kwh = self.register.total_kwh
            since_s = now_s - (self.read_s or now_s)
            if power_kw is None and since_s >= RAMP_S and not self._changed_since(now_s - since_s):
                power_kw = (self.counted_kwh - before_kwh) * 3600 / since_s
        self.heard_s = self.read_s = now_s
        # A car may start on fewer phases than it ends on, so the count only rises.
        self.phases = max(self.phases or 0, reading.phases or 0) or None
        if power_kw is not None:
            self.draw_kw = power_kw
            self._judge(power_kw, now_s)

    def forget_stale(self, now_s: float) -> None:
        """Give a vehicle that held back a new chance, and a silent one the benefit of the doubt."""
        if self.takes_kw is not None and not self.idle and now_s - self.takes_s > _RETRY_S:
            self.takes_kw = None
        if now_s - (self.read_s or now_s) > _RETRY_S:
            self.takes_kw, self.overdraw_kw = None, 0.0

    def rescale(self, factor: float) -> None:
        """Restate what it was granted, now that an ampere turns out to be another power."""
        self.grant = replace(self.grant, power_kw=round(self.grant.power_kw * factor, 6))
        self.before_raise_kw *= factor
        self.takes_kw, self.overdraw_kw = None, 0.0
        for hold in self.holds:
            hold.power_kw *= factor

    def stop(self, now_s: float) -> None:
        self._count(now_s)
        self.draw_kw = 0.0

    def shift(self, seconds: float) -> None:
        """Move its timers along with a step of the clock."""
        self.counted_s += seconds
        self.heard_s += seconds
        self.switched_s += seconds
        self.raised_s += seconds
        self.takes_s += seconds
        self.read_s = self.read_s and self.read_s + seconds
        self.unconfirmed_s = self.unconfirmed_s and self.unconfirmed_s + seconds
        for hold in self.holds:
            hold.until_s += seconds

    def _count(self, now_s: float) -> None:
        self.counted_kwh, self.counted_s = self.delivered_kwh(now_s), now_s

    def _changed_since(self, time_s: float) -> bool:
        return self.raised_s > time_s or self.draw_kw > self.grant.power_kw or bool(self.holds)

    def _judge(self, power_kw: float, now_s: float) -> None:
        allowed_kw = max(self.grant.power_kw, self.held_kw(now_s), 0.0)
        # Meters and nominal voltages are off by a few per cent.
        self.overdraw_kw = power_kw if power_kw > 1.1 * allowed_kw + 0.3 else 0.0
        if self.grant.power_kw < 0:
            lagging = power_kw > 0.9 * self.grant.power_kw + 0.3
            self.feeds_kw = max(-power_kw, 0.0) if lagging else None
        offered_kw = self.steady_kw(now_s)
        if offered_kw > 0 and power_kw < 0.8 * offered_kw - 0.3:
            self._infer_phases(power_kw, offered_kw)
            if self.takes_kw is None:
                self.takes_s = now_s
            self.takes_kw, self.takes_of_kw = max(power_kw, 0.0), offered_kw
        elif self.takes_kw is not None and power_kw > 1.1 * self.takes_kw + 0.15:
            self.takes_kw = None
        settled = offered_kw == allowed_kw >= _PROBE_KW and not self.request.discharge_kw
        if settled and self.takes_kw is None and power_kw >= _LEAST_UPTAKE * offered_kw:
            self.uptake = min(power_kw / offered_kw, 1.0)

    def _infer_phases(self, power_kw: float, offered_kw: float) -> None:
        """A car that takes a third of two different offers is on one phase, not tapering."""
        if self.phases or self.takes_kw is None or offered_kw > 0.9 * self.takes_of_kw:
            return
        for phases in (1, 2):
            shares = (power_kw / offered_kw, self.takes_kw / self.takes_of_kw)
            if all(0.85 < share * 3 / phases < 1.05 for share in shares):
                self.phases = phases
