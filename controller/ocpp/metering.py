"""Meter values as chargers send them, decoded. Whether to believe them is the controller's job."""

from dataclasses import dataclass
from typing import cast

from controller.ocpp.fields import Payload, integer, mapping, mappings, number, word
from controller.ocpp.profiles import Limit
from controller.site.messages import Phases
from controller.site.settings import ChargerSettings

_REGISTER, _POWER, _CURRENT, _SOC = (
    "energy.active.import.register",
    "power.active.import",
    "current.import",
    "soc",
)
_FACTORS = {
    _REGISTER: {"": 1.0, "wh": 1.0, "kwh": 1e3, "mwh": 1e6},
    # 2.0.1 has Wh as the default unit of every measurand, and some chargers write it out.
    _POWER: {"": 1.0, "wh": 1.0, "w": 1.0, "kw": 1e3},
    _CURRENT: {"": 1.0, "wh": 1.0, "a": 1.0, "amp": 1.0},
    _SOC: {"": 1.0, "wh": 1.0, "percent": 1.0, "%": 1.0},
}
_LINES = {"": 0, "l1": 1, "l2": 2, "l3": 3, "l1-n": 1, "l2-n": 2, "l3-n": 3}
_TOTAL = 0

# A line under the first is idle. Under the second, a vehicle may still be starting up.
_IDLE_A, _CHARGING_A = 1.0, 4.0
IDLE_W = 300.0
_TOLERANCE = 1.1
# No charger delivers this much, so a larger figure is watts labelled as kilowatts.
_MOST_W = 4e6
_MOST_A = 10_000.0
# What a first sample may show beyond the charger's rating, since clocks and registers are coarse.
_SLACK_WH = 500.0
# Between samples further apart than this, their powers say nothing of the energy.
_LONGEST_GAP_S = 1000.0

Currents = tuple[float, float, float]


@dataclass(frozen=True, slots=True)
class Sample:
    """What one `meterValue` says."""

    stamp_s: float | None = None
    register_wh: float | None = None
    begin_wh: float | None = None
    """The register at the start of the transaction."""
    power_w: float | None = None
    inlet_w: float | None = None
    currents_a: Currents | None = None
    """By terminal."""
    soc_percent: float | None = None
    age_s: float = 0.0
    """How long it has waited in the charger's queue."""

    @property
    def phases(self) -> Phases | None:
        if not self.currents_a or max(self.currents_a) < _CHARGING_A:
            return None
        return cast(Phases, sum(each > _IDLE_A for each in self.currents_a))

    def exceeds(self, limit: Limit) -> bool:
        by_current = max(self.currents_a or [0]) > limit.current_a * _TOLERANCE + _IDLE_A
        return by_current or (self.power_w or 0) > limit.power_w * _TOLERANCE + IDLE_W


def read_sample(
    meter_value: Payload, stamp_s: float | None, charger: ChargerSettings, voltage_v: float | None
) -> Sample:
    """A DC charger has no `voltage_v`."""
    found: dict[tuple[str, str], dict[int, float]] = {}
    for sampled in mappings(meter_value.get("sampledValue")):
        measurand = word(sampled.get("measurand")) or _REGISTER
        line, value = _LINES.get(word(sampled.get("phase"))), _value(sampled, measurand)
        place = _place(sampled, measurand)
        if value is not None and line is not None and place:
            found.setdefault((measurand, place), {})[line] = value

    def at(measurand: str, *places: str) -> dict[int, float]:
        return next((found[measurand, each] for each in places if (measurand, each) in found), {})

    currents = at(_CURRENT, "outlet", "inlet") if voltage_v else {}
    lines = {line: amps for line, amps in currents.items() if line != _TOTAL and amps < _MOST_A}
    power_w = _total(at(_POWER, "outlet", "inlet"))
    if power_w is None and voltage_v and currents:
        known = sorted((lines or currents).values())[-charger.phases :]
        # A line that goes unreported may carry as much as the others.
        power_w = (sum(known) + max(known) * (charger.phases - len(known))) * voltage_v
    has_periodic = any(place != "begin" for _, place in found)
    soc_percent = _total(at(_SOC, "outlet") if has_periodic else at(_SOC, "begin"))
    return Sample(
        stamp_s,
        _total(at(_REGISTER, "outlet", "inlet")),
        _total(at(_REGISTER, "begin")),
        _as_watts(power_w),
        _as_watts(_total(at(_POWER, "inlet"))),
        _by_terminal(lines, charger),
        # A charger that cannot read the vehicle's charge sends 0.
        soc_percent if soc_percent and soc_percent <= 100 else None,
    )


def _place(sampled: Payload, measurand: str) -> str | None:
    context, location = word(sampled.get("context")), word(sampled.get("location"))
    if context == "transaction.end" and measurand in (_POWER, _CURRENT):
        return None  # It is what was drawn before the end.
    if context == "transaction.begin":
        return None if location == "inlet" and measurand != _REGISTER else "begin"
    if measurand == _SOC:
        return "outlet"
    return None if location == "ev" else "inlet" if location == "inlet" else "outlet"


def _value(sampled: Payload, measurand: str) -> float | None:
    measure = mapping(sampled.get("unitOfMeasure"))
    factor = _FACTORS.get(measurand, {}).get(word(sampled.get("unit") or measure.get("unit")))
    exponent = integer(measure.get("multiplier")) or 0
    value = number(sampled.get("value"))
    if word(sampled.get("format")) == "signeddata" or abs(exponent) > 9:
        return None
    return None if value is None or factor is None else max(value, 0.0) * factor * 10.0**exponent


def _total(by_line: dict[int, float]) -> float | None:
    return by_line.get(_TOTAL, sum(by_line.values())) if by_line else None


def _as_watts(power_w: float | None) -> float | None:
    if power_w is None or power_w <= _MOST_W:
        return power_w
    return power_w / 1000 if power_w < 1000 * _MOST_W else None


def _by_terminal(lines: dict[int, float], charger: ChargerSettings) -> Currents | None:
    """Most chargers name their terminals, but some name the site's lines."""
    if len(lines) < charger.phases:
        return None
    if charger.phases == 1:
        return max(lines.values()), 0.0, 0.0
    wired = [int(line[1]) for line in charger.wiring]
    loaded = {line for line, amps in lines.items() if amps > _IDLE_A}
    # A vehicle uses the first terminals, so current on just their lines shows which it is.
    order = wired if len(loaded) < 3 and loaded == set(wired[: len(loaded)]) else [1, 2, 3]
    first, second, third = [lines.get(line, 0.0) for line in [*order, 0][:3]]
    return first, second, third


@dataclass
class Tally:
    """A register less its baseline, on its true scale. A wrong reading leaves no mark on it."""

    counted_wh: float = 0.0
    register_wh: float | None = None
    """The reading, after scaling, at which `counted_wh` was reached."""
    scale: float = 1.0
    scale_is_known: bool = False
    readings: int = 0
    suspect_wh: float | None = None
    """A reading under the baseline. If the next follows from it, the register was reset."""
    rebased: bool = False
    paired_wh: tuple[float, float] = (0.0, 0.0)
    """Between samples that have both: the energy by their powers, and by their registers."""
    power_w: float | None = None
    """Of the last sample, unless the charger has paused since."""
    stamp_s: float | None = None
    received_s: float | None = None

    @property
    def energy_kwh(self) -> float:
        return self.counted_wh / 1000

    @property
    def basis(self) -> object:
        """What a restart needs. It changes with every kWh, so that a reset then loses little."""
        baseline_wh = (
            None if self.register_wh is None else round(self.register_wh - self.counted_wh)
        )
        return baseline_wh, self.scale, self.readings > 0, int(self.energy_kwh)

    def add(self, sample: Sample, now_s: float, rated_w: float) -> bool:
        """Whether the sample told the energy."""
        if self.register_wh is None and sample.begin_wh is not None:
            self.register_wh = sample.begin_wh * self.scale
        elapsed_s = now_s - (self.received_s or now_s)
        if sample.stamp_s and self.stamp_s and sample.stamp_s != self.stamp_s:
            elapsed_s = sample.stamp_s - self.stamp_s
        reading, last_wh = sample.register_wh, self.register_wh or 0
        if elapsed_s < 0 and reading and reading * self.scale < last_wh:
            return False  # A late message, not a reset.
        before_w, self.power_w = self.power_w, sample.power_w
        if reading is None and self.received_s is not None:
            return False
        self.stamp_s, self.received_s = sample.stamp_s, now_s
        if reading is None or reading == 0 < last_wh:  # A register that drops out reads 0.
            return False
        if self.readings and before_w and sample.power_w and 0 < elapsed_s <= _LONGEST_GAP_S:
            by_power_wh = (before_w + sample.power_w) / 2 * elapsed_s / 3600
            self._check_scale(by_power_wh, reading * self.scale - last_wh)
        return self._count(reading, _SLACK_WH + rated_w * max(elapsed_s, 0) / 3600)

    def finish(self, meter_stop_wh: float, now_s: float, rated_w: float) -> bool:
        """The closing figure is on the opening one's scale, which the samples may have left."""
        return not self.rebased and self.add(Sample(register_wh=meter_stop_wh), now_s, rated_w)

    def _count(self, reading: float, most_wh: float) -> bool:
        if self.register_wh is None:
            self.register_wh = reading * self.scale
        elif not self.readings:
            self._check_opening(self.register_wh, reading, most_wh)
        value = reading * self.scale
        if self.counted_wh + value - self.register_wh < -1e-6:
            if self.suspect_wh is None or value <= self.suspect_wh:
                self.suspect_wh = value
                return False
            self.register_wh, self.rebased = self.suspect_wh, True
        self.counted_wh += value - self.register_wh
        self.register_wh, self.suspect_wh = value, None
        self.readings += 1
        return True

    def _check_opening(self, opening_wh: float, reading: float, most_wh: float) -> None:
        """The first sample shows whether the opening figure is the register's baseline."""
        if 0 <= reading * self.scale - opening_wh <= most_wh:
            return
        for scale in () if self.scale_is_known else (1e3, 1e-3):
            if opening_wh and 0 <= reading * scale - opening_wh <= 0.05 * opening_wh:
                self.scale, self.scale_is_known = scale, True
                return
        if not opening_wh:  # It was a placeholder.
            self.register_wh, self.rebased = reading * self.scale, True
        elif reading * self.scale < 0.9 * opening_wh:  # The register holds the session's energy.
            self.register_wh, self.rebased = 0.0, True

    def _check_scale(self, by_power_wh: float, rise_wh: float) -> None:
        """A register that shows a thousandth of what the power adds up to counts kWh."""
        if self.scale_is_known or self.register_wh is None:
            return
        self.paired_wh = self.paired_wh[0] + by_power_wh, self.paired_wh[1] + rise_wh
        by_power_wh, rise_wh = self.paired_wh
        if by_power_wh < 20 or rise_wh <= 0:
            return
        if by_power_wh < 20 * rise_wh:
            self.scale_is_known = True
        elif 500 * rise_wh < by_power_wh < 2000 * rise_wh:
            self.scale, self.scale_is_known = 1e3, True
            self.counted_wh *= 1e3
            self.register_wh *= 1e3
