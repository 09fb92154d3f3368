"""A charger's meter: its power, currents and energy, held against each other and the setpoint."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from controller.state.meters.trust import Fault, Trust

IDLE_KW = 0.1
OVER_RATING = 1.25
"""Voltages and meters are off by less than this."""
_FACTOR = 1.5
"""Witnesses that are this far apart contradict each other."""
_STUCK = 1.15
"""Less will do if the power stands still, since that soon passes for the vehicle's limit."""
_FEWEST_READINGS = 4
_LEAST_KWH = 0.2
_DENSE_S = 60.0
"""Readings this close together miss nothing that matters."""


class Offered(NamedTuple):
    """What a reading is held against."""

    settled_kw: float | None
    """The setpoint, once vehicle and meter have had time to show it."""
    grant_kw: float
    rated_kw: float
    """The most that the charger can deliver, or inf if nobody has said."""
    two_way: bool


@dataclass(slots=True)
class _Stretch:
    """The energy of some readings in a row, by each witness."""

    readings: int = 0
    low_kwh: float = 0.0
    high_kwh: float = 0.0
    """With `low_kwh`: by the power at either end of each span."""
    register_kwh: float = 0.0
    granted_kwh: float = 0.0

    @property
    def power_kwh(self) -> float:
        return (self.low_kwh + self.high_kwh) / 2

    @property
    def is_level(self) -> bool:
        return self.low_kwh == self.high_kwh

    @property
    def fits(self) -> bool:
        if self.is_level and min(self.register_kwh, self.granted_kwh) > _STUCK * self.high_kwh:
            return False
        return self.low_kwh / _FACTOR <= self.register_kwh <= self.high_kwh * _FACTOR


@dataclass(slots=True)
class VehicleMeter:
    power: Trust = field(default_factory=Trust)
    energy: Trust = field(default_factory=Trust)
    currents: Trust = field(default_factory=Trust)

    said_kw: float | None = None
    said_kwh: float | None = None
    """The last values as they came, believed or not."""
    said_is_odd: bool = False
    repeats: int = 0
    period_s: float = 0.0
    """The longest of the recent gaps between readings."""
    resolution_kwh: float = 1.0
    step_kwh: float = 0.0
    """The register's last rise."""

    share: float = 0.0
    share_of_kw: float = 0.0
    """What part of which setpoint it last showed."""
    follows: int | None = None
    """Through how many changes of setpoint it has kept that part. None while that is untried."""

    stretch: _Stretch = field(default_factory=_Stretch)
    drift_kwh: float | None = None
    """By how much the register outran the power, if the last stretch set them at odds."""

    @property
    def doubt(self) -> tuple[str, Fault] | None:
        """The gravest fault, with the quantity that has it."""
        if self.power.fault is self.energy.fault is self.currents.fault is None:
            return None
        sources = {"power": self.power, "energy": self.energy, "currents": self.currents}
        name = min(sources, key=lambda each: (sources[each].held, not sources[each].fault))
        return name, sources[name].fault or "spiking"

    def hear_power(
        self, power_kw: float, by_currents_kw: float | None, offered: Offered, now_s: float
    ) -> None:
        settled_kw, trust = offered.settled_kw, self.power
        if settled_kw and settled_kw > 0:
            self._compare_share(power_kw / settled_kw, settled_kw)
        fits = bool(settled_kw) and 0.8 <= power_kw / (settled_kw or 1) <= 1.1
        is_stuck = trust.fault == "frozen" and power_kw == self.said_kw
        if abs(power_kw) > OVER_RATING * offered.rated_kw + 0.5:
            trust.jump(now_s)
        elif _is_reversed(power_kw, offered):
            trust.contradict("reversed", now_s)
        elif self._loses_to_currents(power_kw, by_currents_kw, offered, now_s):
            trust.contradict("frozen" if power_kw == self.said_kw else "scaled", now_s)
        elif self._reads_low() or (is_stuck and (power_kw or settled_kw) and not fits):
            trust.contradict("frozen" if is_stuck else "scaled", now_s)
        else:
            trust.agree(now_s, fits or (trust.fault == "frozen" and not is_stuck))

    def weigh(
        self,
        power_kw: float,
        energy_kwh: float,
        span_s: float,
        changes: int,
        offered: Offered,
        now_s: float,
    ) -> float:
        """Hold power against energy. Returns by how much the count so far has been too high.

        `changes` is how often the setpoint changed in the span since the last reading.
        """
        if self.said_kw is None or self.said_kwh is None or offered.two_way:
            return 0.0
        is_odd = self.said_is_odd or self.energy.jumped or self.power.jumped
        rise_kwh, stretch = energy_kwh - self.said_kwh, self.stretch
        if rise_kwh < 0 or is_odd or (changes > 1 and span_s > _DENSE_S):
            return 0.0
        stretch.readings += 1
        stretch.low_kwh += min(power_kw, self.said_kw) * span_s / 3600
        stretch.high_kwh += max(power_kw, self.said_kw) * span_s / 3600
        stretch.register_kwh += rise_kwh
        stretch.granted_kwh += offered.grant_kw * span_s / 3600
        if stretch.readings < _FEWEST_READINGS:
            return 0.0
        overdue_kwh = max(3 * self.step_kwh, 1.2 * self.resolution_kwh, _LEAST_KWH / 2)
        if not rise_kwh and stretch.low_kwh - stretch.register_kwh > overdue_kwh:
            return self._close("frozen", power_kw, offered, now_s)
        # A stretch ends where the register moves, so that its resolution does not matter.
        if rise_kwh and max(stretch.high_kwh, stretch.register_kwh) > _LEAST_KWH:
            return self._close(None if stretch.fits else "scaled", power_kw, offered, now_s)
        return 0.0

    def remember(self, power_kw: float | None, energy_kwh: float | None, span_s: float) -> None:
        if self.said_kw is not None or self.said_kwh is not None:
            self.period_s = max(span_s, 0.9 * self.period_s)
        if energy_kwh is not None:
            if (
                self.said_kwh is not None
                and energy_kwh > self.said_kwh
                and not (self.energy.jumped or self.said_is_odd)
            ):
                self.step_kwh = energy_kwh - self.said_kwh
            while self.resolution_kwh > 0.02 and not _is_whole(energy_kwh / self.resolution_kwh):
                self.resolution_kwh /= 10
        self.said_kw, self.said_kwh, self.repeats = power_kw, energy_kwh, 0
        self.said_is_odd = self.energy.jumped or self.power.jumped

    def _close(self, fault: Fault | None, power_kw: float, offered: Offered, now_s: float) -> float:
        stretch, self.stretch = self.stretch, _Stretch()
        earlier_kwh, self.drift_kwh = self.drift_kwh, stretch.register_kwh - stretch.power_kwh
        if fault is None:
            self.drift_kwh = None
            if self._reads_low():
                self.energy.contradict("scaled", now_s)
            else:
                self.energy.agree(now_s)
                self.power.agree(now_s)
            return 0.0
        if earlier_kwh is None and fault != "frozen":
            return 0.0
        # The setpoint decides between the two.
        misses_kwh = [
            abs(kwh - stretch.granted_kwh) for kwh in (stretch.power_kwh, stretch.register_kwh)
        ]
        is_stuck = stretch.is_level and power_kw == self.said_kw
        is_off = abs(power_kw - offered.grant_kw) > 0.2 * offered.grant_kw + IDLE_KW
        if misses_kwh[1] < misses_kwh[0] or (fault == "frozen" and is_stuck and is_off):
            self.power.contradict("frozen" if is_stuck else "scaled", now_s)
        if misses_kwh[1] < misses_kwh[0] and not self.energy.fault == fault == "frozen":
            return 0.0
        was_counted = self.energy.held
        self.energy.contradict(fault, now_s)
        return was_counted * (self.drift_kwh + (earlier_kwh or 0.0))

    def _compare_share(self, share: float, settled_kw: float) -> None:
        if abs(settled_kw - self.share_of_kw) > 0.1 * self.share_of_kw:
            if share > 1e-4 and math.isclose(share, self.share, rel_tol=0.08):
                self.follows = (self.follows or 0) + 1
            else:
                is_level = math.isclose(
                    share * settled_kw, self.share * self.share_of_kw, rel_tol=0.2
                )
                self.follows = 0 if is_level else None
        elif math.isclose(share, self.share, rel_tol=0.08 if self.follows else 0.3):
            return
        else:
            self.follows = None
        self.share, self.share_of_kw = share, settled_kw

    def _reads_low(self) -> bool:
        """It follows its setpoints at a share that no vehicle takes. A third is one phase."""
        return (self.follows or 0) > 1 and self.share < 0.55 and not 0.28 < self.share < 0.36

    def _loses_to_currents(
        self, power_kw: float, by_currents_kw: float | None, offered: Offered, now_s: float
    ) -> bool:
        if by_currents_kw is None:
            return False
        # A small current may be mostly reactive.
        if 0.55 * by_currents_kw - 1.5 <= abs(power_kw) <= _FACTOR * by_currents_kw + 0.5:
            self.currents.agree(now_s, abs(power_kw) > 1)
        elif offered.settled_kw is not None:
            settled_kw = abs(offered.settled_kw)
            if abs(by_currents_kw - settled_kw) < abs(abs(power_kw) - settled_kw):
                return True
            self.currents.contradict("scaled", now_s)
        return False


def _is_reversed(power_kw: float, offered: Offered) -> bool:
    if not offered.two_way:
        return power_kw < -0.5
    return power_kw * (offered.settled_kw or 0.0) < -0.5 * max(power_kw**2, 1)


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < 1e-6
