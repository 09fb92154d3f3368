"""Meter values as chargers send them, and a session's energy in spite of them."""

from dataclasses import dataclass
from typing import cast

from controller.ocpp.fields import Payload, integer, mapping, mappings, number, word
from controller.site.messages import Phases

_REGISTER, _POWER, _CURRENT = (
    "energy.active.import.register",
    "power.active.import",
    "current.import",
)
_FACTORS = {
    _REGISTER: {"": 1.0, "wh": 1.0, "kwh": 1e3, "mwh": 1e6},
    # 2.0.1 has Wh as the default unit of every measurand, and some chargers write it out.
    _POWER: {"": 1.0, "wh": 1.0, "w": 1.0, "kw": 1e3},
    _CURRENT: {"": 1.0, "wh": 1.0, "a": 1.0, "amp": 1.0},
}
_LINES = {"": 0, "l1": 1, "l2": 2, "l3": 3, "l1-n": 1, "l2-n": 2, "l3-n": 3}
_TOTAL = 0

# A line under the first is idle. Under the second, a vehicle may still be starting up.
_IDLE_A, _CHARGING_A = 1.0, 4.0
# No charger delivers this much, so a larger figure is watts labelled as kilowatts.
_MOST_W = 4e6
# A register may rise by this much more than the charger's rating explains.
_SLACK_WH = 100_000.0


@dataclass(frozen=True, slots=True)
class Sample:
    """What one `meterValue` says."""

    stamp_s: float | None = None
    register_wh: float | None = None
    begin_wh: float | None = None
    """The register at the start of the transaction."""
    power_w: float | None = None
    phases: Phases | None = None


def read_sample(
    meter_value: Payload, stamp_s: float | None, phases: int, voltage_v: float | None
) -> Sample:
    """`phases` and `voltage_v` are those of an AC charger. A DC charger has no voltage."""
    now: dict[str, dict[int, float]] = {measurand: {} for measurand in _FACTORS}
    begin: dict[int, float] = {}
    # What the outlet measures is read last, so that it replaces what the inlet does.
    values = mappings(meter_value.get("sampledValue"))
    for sampled in sorted(values, key=lambda each: word(each.get("location")) != "inlet"):
        measurand = word(sampled.get("measurand")) or _REGISTER
        line = _LINES.get(word(sampled.get("phase")))
        value = _value(sampled, measurand)
        if value is None or line is None or word(sampled.get("location")) == "ev":
            continue
        if word(sampled.get("context")) != "transaction.begin":
            now[measurand][line] = value
        elif measurand == _REGISTER:
            begin[line] = value

    currents = now[_CURRENT]
    per_line = [currents[line] for line in range(1, phases + 1) if line in currents]
    power_w = _total(now[_POWER])
    if power_w is None and voltage_v and (known := per_line or list(currents.values())):
        # A line that goes unreported may carry as much as the others.
        power_w = (sum(known) + max(known) * (phases - len(known))) * voltage_v
    if power_w is not None and power_w > _MOST_W:
        power_w = power_w / 1000 if power_w < 1000 * _MOST_W else None
    in_use = None
    if voltage_v and len(per_line) == phases and max(per_line) >= _CHARGING_A:
        in_use = cast(Phases, max(n for n, amps in enumerate(per_line, 1) if amps > _IDLE_A))
    return Sample(stamp_s, _total(now[_REGISTER]), _total(begin), power_w, in_use)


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


@dataclass
class Tally:
    """The energy since plug-in. It never falls, whatever the register does."""

    energy_kwh: float = 0.0
    register_wh: float | None = None
    """The last reading that was believed, after scaling."""
    scale: float = 1.0
    scale_is_known: bool = False
    counted_wh: float = 0.0
    has_register: bool = False
    readings: int = 0
    """How many were believed."""
    suspect_wh: float | None = None
    """A reading that did not follow from the last. If the next follows from it, it was a reset."""
    rebased: bool = False
    integrated_wh: float = 0.0
    power_w: float | None = None
    stamp_s: float | None = None
    received_s: float | None = None

    def add(self, sample: Sample, now_s: float, rated_w: float) -> None:
        if self.register_wh is None and sample.begin_wh is not None:
            self.register_wh = sample.begin_wh * self.scale
        elapsed_s = now_s - (self.received_s or now_s)
        if sample.stamp_s and self.stamp_s and sample.stamp_s != self.stamp_s:
            elapsed_s = sample.stamp_s - self.stamp_s
        reading = sample.register_wh
        if elapsed_s < 0 and reading and reading * self.scale < (self.register_wh or 0):
            return  # A late message, not a reset.
        elapsed_h = min(max(elapsed_s, 0) / 3600, 1000)
        self.stamp_s, self.received_s = sample.stamp_s, now_s
        if sample.power_w is not None:
            before_w = sample.power_w if self.power_w is None else self.power_w
            self.integrated_wh += (before_w + sample.power_w) / 2 * min(elapsed_h, 1)
            self.power_w = sample.power_w
        if reading is not None:
            self.has_register = True
            self._count(reading, _SLACK_WH + rated_w * elapsed_h)
        energy_wh = self.counted_wh if self.has_register else self.integrated_wh
        self.energy_kwh = max(self.energy_kwh, energy_wh / 1000)

    def finish(self, meter_stop_wh: float, now_s: float, rated_w: float) -> None:
        """The closing figure is on the opening one's scale, which the samples may have left."""
        if not self.rebased:
            self.add(Sample(register_wh=meter_stop_wh), now_s, rated_w)

    def _count(self, reading: float, most_wh: float) -> None:
        last = self.register_wh
        if last is None:
            self.register_wh, self.counted_wh = reading * self.scale, self.integrated_wh
            return
        if reading == 0 < last:
            return  # A register that drops out reads 0.
        if not (self.readings or self.scale_is_known or 0 <= reading - last <= most_wh):
            self._guess_scale(reading, last, most_wh)
        value = reading * self.scale
        if 0 <= value - last <= most_wh:
            step = value - last
        elif self.suspect_wh is not None and 0 < value - self.suspect_wh <= most_wh:
            step, self.rebased = value - self.suspect_wh, True
        elif not self.readings and value < min(0.9 * last, most_wh):
            step, self.rebased = value, True  # The register holds the session's energy.
        else:
            self.suspect_wh = value
            return
        self.counted_wh += step
        self.register_wh, self.suspect_wh = value, None
        self.readings += 1
        self._check_against_power()

    def _guess_scale(self, reading: float, start_wh: float, most_wh: float) -> None:
        """The first sample may continue the opening figure in another unit than it claims."""
        for scale in (1e3, 1e-3):
            if start_wh and 0 <= reading * scale - start_wh <= min(most_wh, 0.05 * start_wh):
                self.scale, self.scale_is_known = scale, True

    def _check_against_power(self) -> None:
        """A register that shows a thousandth of what the power adds up to counts kWh."""
        if self.scale_is_known or self.register_wh is None or self.integrated_wh < 20:
            return
        if 200 * self.counted_wh < self.integrated_wh < 5000 * self.counted_wh:
            self.scale, self.scale_is_known = 1e3, True
            self.counted_wh *= 1e3
            self.register_wh *= 1e3
