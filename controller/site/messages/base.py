"""What all messages share."""

from datetime import UTC, datetime
from typing import Annotated, Literal

from pydantic import (
    AfterValidator,
    AwareDatetime,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
)
from pydantic.json_schema import SkipJsonSchema

MAX_PERIODS = 10_000


def _in_range(moment: datetime) -> datetime:
    if not 1970 <= moment.year < 2200:
        raise ValueError("must be between the years 1970 and 2200")
    return moment


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def as_time(time_s: float) -> datetime:
    return datetime.fromtimestamp(time_s, UTC)


Time = Annotated[AwareDatetime, AfterValidator(_in_range)]
Id = Annotated[str, Field(min_length=1, max_length=256)]
Number = Annotated[float, BeforeValidator(_not_boolean)]
VehicleKw = Annotated[Number, Field(ge=0, le=10_000)]
VehicleKwh = Annotated[Number, Field(ge=0, le=100_000)]
SiteKw = Annotated[Number, Field(ge=-1e7, le=1e7)]
Percent = Annotated[Number, Field(ge=0, le=100)]
PeriodMinutes = Annotated[Number, Field(gt=0, le=1440)]
Phases = Literal[1, 2, 3]


class Message(BaseModel):
    model_config = ConfigDict(
        frozen=True, allow_inf_nan=False, use_attribute_docstrings=True, coerce_numbers_to_str=True
    )


class EvseMessage(Message):
    """A message under `evse/<evse>/`."""

    evse_id: SkipJsonSchema[str] = Field("", exclude=True)
    """Taken from the topic, and never part of the payload."""
