"""The grid meter."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from controller.site.sections.base import Listen, Section
from controller.site.sections.links import Expression

Address = Annotated[int, Field(ge=0, le=65535)]

_MODBUS_PRESETS = ("eastron", "sunspec")
_NEEDS: dict[tuple[str, ...], set[str]] = {
    ("topic",): {"power", "export", "currents"},
    ("modbus",): {"device_id", "poll_s", "power_register"},
    ("power_register",): {"current_registers", "table", "register_type", "word_order"},
    ("topic", "modbus"): {"unit", "positive", "scale", "current_scale"},
}
"""The keys that would do nothing without one of some others."""


class MeterSettings(Section):
    stale_s: float = Field(60.0, gt=0)
    """A grid reading older than this is not trusted."""
    worst_case_kw: float | None = Field(None, ge=0)
    """The other load to assume without a fresh reading. Unset: the highest of the past week."""
    topic: str | None = None
    """Any topic on the broker, in place of the site's own `meter`."""
    modbus: Listen | None = None
    """The `HOST:PORT` of a Modbus TCP meter or gateway, in place of a topic."""
    preset: Literal["shelly", "tasmota", "dsmr", "eastron", "sunspec"] | None = None
    """The kind of meter. `eastron` and `sunspec` are for Modbus, and the others for a topic."""
    power: Expression | None = None
    """Where the payload has the power, in JMESPath. A list is added up. Unset: a bare number."""
    export: Expression | None = None
    """Where the payload has the exported power, if that is a value of its own."""
    currents: Expression | None = None
    """Where the payload has the amperes on L1, L2 and L3, as a list of three."""
    unit: Literal["W", "kW", "MW"] | None = None
    """The unit of the power. Unset: the preset's, or else kW."""
    positive: Literal["import", "export"] = "import"
    """What the meter counts as positive."""
    scale: float = Field(1.0, gt=0)
    """The power is multiplied by this, such as a current transformer's ratio."""
    current_scale: float = Field(1.0, gt=0)
    """The currents are multiplied by this."""
    device_id: int = Field(1, ge=0, le=255)
    """The meter's Modbus unit id."""
    poll_s: float = Field(2.0, ge=0.1)
    """How often a Modbus meter is read."""
    power_register: Address | None = None
    """Without a preset: the address of the power, counted from 0."""
    current_registers: tuple[Address, Address, Address] | None = None
    """The addresses of the currents on L1, L2 and L3."""
    table: Literal["holding", "input"] = "holding"
    """The table that has those registers."""
    register_type: Literal["int16", "uint16", "int32", "uint32", "int64", "float32"] = "float32"
    """How those registers hold their values."""
    word_order: Literal["big", "little"] = "big"
    """Whether a value's first register is its high or its low part."""

    @field_validator("topic")
    @classmethod
    def _is_one_topic(cls, topic: str | None) -> str | None:
        if topic is not None and not (0 < len(topic) <= 512 and topic.isprintable()):
            raise ValueError("must have 1 to 512 printable characters")
        if topic and set(topic) & set("+#"):
            raise ValueError("must name one topic, without '+' or '#'")
        return topic

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        given = {key for key, value in self if value != type(self).model_fields[key].default}
        if self.topic and self.modbus:
            raise ValueError("set topic or modbus, not both")
        if self.preset and not (self.modbus if self.preset in _MODBUS_PRESETS else self.topic):
            needed = "modbus" if self.preset in _MODBUS_PRESETS else "topic"
            raise ValueError(f"the preset {self.preset} needs {needed}")
        if self.modbus and bool(self.preset) == ("power_register" in given):
            raise ValueError("modbus needs either a preset or power_register")
        if self.modbus and self.poll_s >= self.stale_s:
            raise ValueError("poll_s must be less than stale_s")
        for sources, keys in _NEEDS.items():
            if (stray := sorted(given & keys)) and not given & set(sources):
                raise ValueError(f"{stray[0]} needs {' or '.join(sources)}")
        return self
