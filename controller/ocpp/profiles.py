"""Limits as charging profiles, and the ways to write one that a charger may insist on."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal, Self

from controller.ocpp.fields import Payload, mappings, number, timestamp, word
from controller.site.circuits import Outlet
from controller.site.messages import Setpoint
from controller.site.sections.ocpp import Quirks
from controller.site.settings import ChargerSettings

Unit = Literal["A", "W"]
Kind = Literal["Absolute", "Relative"]
Role = Literal["station", "connector", "stacked", "transaction"]
"""A default for all connectors, one for a connector, one on top of that, or a TxProfile."""

# Each role has one id per connector, so that a profile always replaces its predecessor.
_FIRST_IDS: dict[Role, int] = {"station": 1, "connector": 100, "transaction": 200, "stacked": 300}
_DEADBAND_A = 0.25


def _floor(value: float, step: float) -> float:
    """Dividing by 10 last gives the float that prints with one decimal."""
    return math.floor(math.floor(value / step + 1e-6) * step * 10 + 1e-6) / 10


@dataclass(frozen=True, slots=True)
class Limit:
    """The most that a vehicle may draw, in both units."""

    current_a: float
    power_w: int
    phases: int | None
    """The charger's, whatever the vehicle uses: a change would switch phases. None for DC."""

    def in_whole_amperes(self, min_a: float) -> Self:
        whole_a = _floor(self.current_a, 1)
        if whole_a < min_a and self.phases:
            whole_a = 0.0
        share = whole_a / self.current_a if self.current_a else 1
        return replace(self, current_a=whole_a, power_w=round(self.power_w * share))

    def will_do_for(self, wanted: "Limit") -> bool:
        """It is no higher, and not enough lower to be worth a write to the charger's flash."""
        if not wanted.current_a:
            return self.power_w == wanted.power_w
        deadband_w = _DEADBAND_A * wanted.power_w / wanted.current_a
        return (
            0 <= wanted.current_a - self.current_a <= _DEADBAND_A
            and 0 <= wanted.power_w - self.power_w <= deadband_w
        )


class Rating:
    """Turns setpoints into limits that one charger can take."""

    def __init__(self, charger: ChargerSettings, outlet: Outlet) -> None:
        self._charger = charger
        self.max_w = outlet.max_kw * 1000
        self.voltage_v = outlet.kw_per_a and outlet.kw_per_a * 1000 / outlet.phases
        """Across each phase. None for DC."""
        self.w_per_a = (self.voltage_v or 0) * charger.phases or charger.quirks.dc_voltage_v
        self.min_w = charger.min_a * self.w_per_a if self.voltage_v else charger.min_kw * 1000
        self.fallback = self.at_most(outlet.fallback_kw * 1000)

    def limit(self, setpoint: Setpoint) -> Limit:
        if self.voltage_v and setpoint.current_a is not None:
            return self._in_amperes(setpoint.current_a)
        return self.at_most(setpoint.power_kw * 1000)

    def at_most(self, power_w: float) -> Limit:
        power_w = min(max(power_w, 0), self.max_w)
        if self.voltage_v:
            return self._in_amperes(power_w / self.w_per_a)
        return Limit(_floor(power_w / self.w_per_a, 0.1), int(power_w + 1e-6), None)

    def watts(self, limit: float, unit: object) -> float:
        """A limit from someone else's schedule."""
        return limit if word(unit) in ("w", "power") else limit * self.w_per_a

    def _in_amperes(self, current_a: float) -> Limit:
        charger = self._charger
        current_a = _floor(min(max(current_a, 0), charger.max_a), charger.step_a)
        if current_a < charger.min_a:
            current_a = 0.0
        return Limit(current_a, int(current_a * self.w_per_a + 1e-6), charger.phases)


@dataclass(frozen=True, slots=True)
class Capabilities:
    """What a charger says of itself. None where it does not."""

    units: frozenset[Unit] = frozenset()
    max_stack_level: int | None = None
    max_periods: int | None = None


@dataclass(frozen=True, slots=True)
class Style:
    role: Role
    unit: Unit
    kind: Kind
    stack_level: int


@dataclass(frozen=True, slots=True)
class Profile:
    style: Style
    connector: int
    limit: Limit
    start_s: float
    """In the past. For a Relative profile, the start of the transaction."""
    end_s: float | None = None
    then: tuple[tuple[float, Limit], ...] = ()
    """The limits that follow the first, each with its start."""
    transaction_id: str | None = None

    @property
    def id(self) -> int:
        return _FIRST_IDS[self.style.role] + self.connector

    def header(self) -> Payload:
        """The fields of the profile that both versions spell alike."""
        is_transaction = self.style.role == "transaction"
        header: Payload = {
            "stackLevel": self.style.stack_level,
            "chargingProfilePurpose": "TxProfile" if is_transaction else "TxDefaultProfile",
            "chargingProfileKind": self.style.kind,
        }
        if self.end_s:
            # A charger picks where a Relative schedule starts, so only this ends it on time.
            header["validTo"] = timestamp(self.end_s)
        return header

    def schedule(self) -> Payload:
        periods = [self._period(0, self.limit)]
        periods += [self._period(self._into_s(start_s), limit) for start_s, limit in self.then]
        schedule: Payload = {"chargingRateUnit": self.style.unit, "chargingSchedulePeriod": periods}
        if self.style.kind == "Absolute":
            schedule["startSchedule"] = timestamp(self.start_s)
        if self.end_s:
            schedule["duration"] = self._into_s(self.end_s)
        return schedule

    def _into_s(self, time_s: float) -> int:
        return max(int(time_s) - int(self.start_s), 1)

    def _period(self, start_s: int, limit: Limit) -> Payload:
        in_watts = self.style.unit == "W"
        period = {"startPeriod": start_s, "limit": limit.power_w if in_watts else limit.current_a}
        if limit.phases:
            period["numberPhases"] = limit.phases
        return period


def periods_of(schedule: Payload) -> list[tuple[float, float]]:
    """The start and the limit of each period in someone else's schedule, in order."""
    periods = mappings(schedule.get("chargingSchedulePeriod"))
    pairs = ((number(each.get("startPeriod")), number(each.get("limit"))) for each in periods)
    return sorted((start_s or 0, limit) for start_s, limit in pairs if limit is not None)


def fallback_styles(charger: ChargerSettings, reported: Capabilities) -> list[Style]:
    """The ways to install the fallback, likeliest first.

    The other unit comes late, because some chargers accept it and then ignore it.
    """
    quirks = charger.quirks
    roles: tuple[Role, ...] = ("station", "connector")
    units, kinds = _units(charger, reported), _kinds(quirks, "Absolute")
    level = quirks.stack_level or 0
    styles = [Style(role, unit, kind, level) for unit, role, kind in product(units, roles, kinds)]
    if quirks.stack_level is None and reported.max_stack_level != 0:
        styles += [Style("station", unit, kind, 1) for unit, kind in product(units, kinds)]
    return styles


def setpoint_styles(
    charger: ChargerSettings, reported: Capabilities, fallback: Style | None
) -> list[Style]:
    """The ways to send a setpoint, given the way in which the fallback was accepted."""
    quirks = charger.quirks
    units = [fallback.unit] if fallback else _units(charger, reported)
    kinds = _kinds(quirks, fallback.kind if fallback else "Absolute")
    level = fallback.stack_level if fallback else quirks.stack_level or 0
    carriers: list[tuple[Role, int]] = []
    if quirks.purpose != "TxDefaultProfile":
        carriers.append(("transaction", level))
    if quirks.purpose != "TxProfile":
        if fallback and (reported.max_stack_level is None or reported.max_stack_level > level):
            carriers.append(("stacked", level + 1))
        carriers.append(("connector", level))
    return [
        Style(role, unit, kind, at) for (role, at), unit, kind in product(carriers, units, kinds)
    ]


def _units(charger: ChargerSettings, reported: Capabilities) -> list[Unit]:
    if charger.quirks.unit:
        return [charger.quirks.unit]
    units: list[Unit] = ["A", "W"] if charger.kind == "ac" else ["W", "A"]
    return [unit for unit in units if unit in reported.units] or units


def _kinds(quirks: Quirks, first: Kind) -> list[Kind]:
    if quirks.kind:
        return [quirks.kind]
    return [first, "Relative" if first == "Absolute" else "Absolute"]


class Search:
    """Finds the style of setpoint that a charger takes, and then keeps to it."""

    def __init__(self, styles: list[Style]) -> None:
        self.whole_amperes = False
        self.is_settled = False
        self._styles = styles
        self._index = 0
        self._met_silence = False
        self._whole_from: int | None = None
        """The style whose refusal set off a trial of whole amperes."""

    @property
    def style(self) -> Style:
        return self._styles[self._index]

    @property
    def passed_over(self) -> Style | None:
        """The TxProfile that is most like the default profile in use, if there is one to try."""
        wanted = self.style.unit, self.style.kind
        earlier = (each for each in self._styles[: self._index] if each.role == "transaction")
        alike = next((each for each in earlier if (each.unit, each.kind) == wanted), None)
        return None if self._met_silence or self.style.role == "transaction" else alike

    def return_to(self, style: Style) -> None:
        self._index = self._styles.index(style)

    def accepted(self) -> None:
        if self._whole_from not in (None, self._index):
            self.whole_amperes = False
        self._whole_from, self.is_settled = None, True

    def refused(self, limit: Limit, *, widely: bool, in_role: bool) -> bool:
        """Moves on to the next thing to try, if there is one.

        Only `widely` changes the style, and with `in_role` its role stays.
        """
        if self.style.unit == "A" and not limit.current_a.is_integer():
            self.whole_amperes, self._whole_from = True, self._index
            return True
        for following in self._styles[self._index + 1 :][:1]:
            if (
                widely
                and not self.is_settled
                and (following.role == self.style.role or not in_role)
            ):
                self._index += 1
                return True
        if self._whole_from is not None:
            self.whole_amperes, self._whole_from = False, None
        if not self.is_settled:
            self._index = 0
        return False

    def unanswered(self) -> None:
        """Some chargers meet a purpose that they lack with silence."""
        if not self.is_settled:
            self._met_silence = True
            later = range(self._index, len(self._styles))
            self._index = next((n for n in later if self._styles[n].role != self.style.role), 0)
