"""A grid meter's own figures, turned into a reading. The core judges whether that is true."""

import time
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError

from controller.control.view import Concern
from controller.links.values import number, parse, pick, search
from controller.links.worker import LinkError
from controller.site.messages import GridReading
from controller.site.settings import MeterSettings

TITLE = "The grid meter"
MAX_BYTES = 64 << 10
_KW = {"W": 1e-3, "kW": 1.0, "MW": 1e3}
_PRESETS = {
    # The status of the EM component, as on <prefix>/status/em:0.
    "shelly": {
        "power": "total_act_power",
        "currents": "[a_current, b_current, c_current]",
        "unit": "W",
    },
    # tele/<topic>/SENSOR. A three-phase device gives lists.
    "tasmota": {"power": "ENERGY.Power", "currents": "ENERGY.Current", "unit": "W"},
    # DSMR-reader's JSON telegram.
    "dsmr": {
        "power": "electricity_currently_delivered",
        "export": "electricity_currently_returned",
        "currents": "[phase_power_current_l1, phase_power_current_l2, phase_power_current_l3]",
        "unit": "kW",
    },
    "eastron": {
        "table": "input",
        "power_register": 0x34,
        "current_registers": (0x06, 0x08, 0x0A),
        "unit": "W",
    },
    "sunspec": {"unit": "W"},
}


def with_preset(settings: MeterSettings) -> MeterSettings:
    """The preset fills in the keys that the settings leave at their defaults."""
    preset: Any = _PRESETS.get(settings.preset or "", {})
    return settings.model_copy(update=preset | settings.model_dump(exclude_defaults=True))


def as_reading(settings: MeterSettings, power: float, currents: Sequence[float]) -> GridReading:
    """From the meter's unit and sign to the site's."""
    sign = 1 if settings.positive == "import" else -1
    # Most meters give currents no sign, and the core then takes it from the power.
    current_sign = sign if any(each < 0 for each in currents) else 1
    power_kw = sign * power * settings.scale * _KW[settings.unit or "kW"] + 0.0
    currents_a = [current_sign * settings.current_scale * each for each in currents]
    try:
        return GridReading.model_validate({"power_kw": power_kw, "currents_a": currents_a or None})
    except ValidationError:
        figures = ", ".join([f"{power_kw:g} kW", *(f"{each:g} A" for each in currents_a)])
        raise LinkError("nonsense", f"it reads {figures}, which no meter can") from None


class TopicMeter:
    """A meter that publishes on a topic of its own. Decoding is quick, so it needs no thread."""

    def __init__(self, settings: MeterSettings, speed: float = 1.0) -> None:
        self._own_currents = settings.currents is not None
        self._settings = with_preset(settings)
        self._heard = False
        self._overdue_s = time.monotonic() + settings.stale_s / speed
        self._trouble: LinkError | None = None

    @property
    def concern(self) -> Concern | None:
        """A meter that falls silent later is the core's to notice."""
        trouble = self._trouble
        if not self._heard and time.monotonic() > self._overdue_s:
            trouble = LinkError("silent", f"nothing has come on the topic {self._settings.topic}")
        return trouble.concern("meter", TITLE) if trouble else None

    def decode(self, payload: bytes) -> GridReading:
        self._heard = True
        try:
            reading = self._reading(payload)
        except LinkError as error:
            self._trouble = error
            raise
        self._trouble = None
        return reading

    def _reading(self, payload: bytes) -> GridReading:
        settings = self._settings
        if len(payload) > MAX_BYTES:
            raise LinkError("nonsense", f"its message is larger than {MAX_BYTES >> 10} kB")
        if settings.power is None:
            if payload.lstrip().startswith((b"{", b"[")):
                raise LinkError("nonsense", "its message is JSON, so set meter.power or a preset")
            text = payload.decode("utf-8-sig", "replace").strip().strip('"')
            return as_reading(settings, number(text, "its message"), [])
        data = parse(payload, "its message")
        power = sum(_numbers(settings.power, data))
        if settings.export:
            power -= sum(map(abs, _numbers(settings.export, data)))
        return as_reading(settings, power, self._currents(data))

    def _currents(self, data: Any) -> list[float]:
        if not (expression := self._settings.currents):
            return []
        found = search(expression, data)
        if isinstance(found, list) and len(found) == 3 and None not in found:
            return [number(each, expression) for each in found]
        if self._own_currents:
            raise LinkError("nonsense", f"{expression} does not give three currents")
        return []  # A preset also serves models with one phase.


def _numbers(expression: str, data: Any) -> list[float]:
    found = pick(expression, data)
    return [number(each, expression) for each in (found if isinstance(found, list) else [found])]
