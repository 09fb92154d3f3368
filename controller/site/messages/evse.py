"""What chargers and vehicles say, and what they are told."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from controller.site.messages.base import (
    EvseMessage,
    Id,
    Message,
    Number,
    Phases,
    Time,
    VehicleKw,
    VehicleKwh,
)


class PowerWindow(Message):
    start: Time
    end: Time
    max_kw: VehicleKw


class Request(Message):
    """What is known of a vehicle and its needs. An update changes only the fields it gives."""

    departure: Time | None = None
    energy_kwh: Annotated[Number, Field(ge=-100_000, le=100_000)] | None = None
    """The net energy needed between plug-in and departure. Negative only with `discharge_kw`."""
    max_energy_kwh: VehicleKwh | None = None
    """With it, any amount from `energy_kwh` up to this one will do."""
    max_kw: VehicleKw | None = None
    vehicle_id: Id | None = None
    priority: int | None = Field(None, ge=-100, le=100)
    """Higher is served first under overload. The default is 0."""
    charge_now: bool | None = None
    """Charge as fast as the limits allow, whatever it costs."""
    phases: Phases | None = None
    """How many phases the vehicle draws on."""
    min_a: Annotated[Number, Field(ge=0, le=1000)] | None = None
    never_pause: bool | None = None
    power_limits: tuple[PowerWindow, ...] | None = Field(None, max_length=200)
    """Spans in which the vehicle takes less than `max_kw`."""
    discharge_kw: VehicleKw | None = None
    """The most it may feed back. It needs `capacity_kwh` and `stored_kwh`."""
    capacity_kwh: VehicleKwh | None = None
    stored_kwh: VehicleKwh | None = None
    """The charge at plug-in."""
    min_stored_kwh: VehicleKwh | None = None
    stationary: bool | None = None
    """A battery that never leaves."""


class Event(EvseMessage, Request):
    """`evse/<evse>/event`: a session starts, changes or ends, or is booked ahead."""

    type: Literal["plug_in", "update", "plug_out", "booking"]
    session_id: Id
    time: Time | None = None
    """When it happened, by the sender's clock. It orders the events of one sender."""
    arrival: Time | None = None
    """For a booking: when the vehicle is due. A plug-out cancels the booking."""

    @model_validator(mode="after")
    def _booking_has_arrival(self) -> Self:
        if self.type == "booking" and self.arrival is None:
            raise ValueError("a booking needs an arrival")
        return self


class Reading(EvseMessage):
    """`evse/<evse>/meter`: what a vehicle draws. It needs at least one of power and energy."""

    session_id: Id
    power_kw: Annotated[Number, Field(ge=-10_000, le=10_000)] | None = None
    energy_kwh: Annotated[Number, Field(ge=-100_000, le=100_000)] | None = None
    """Net energy since plug-in."""
    phases: Phases | None = None
    """How many phases carry current."""
    time: Time | None = None

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.power_kw is None and self.energy_kwh is None:
            raise ValueError("a reading needs power_kw or energy_kwh")
        return self


class EvseStatus(EvseMessage):
    """`evse/<evse>/status`, retained. An EVSE that sends it also confirms its setpoints."""

    online: bool
    guarded: bool = True
    """It holds its fallback profile. If not, it may draw its full rating without a setpoint."""
    vacant: bool = False
    """It is known to have no session, which ends one that the controller still holds open."""
    fault: str | None = Field(None, max_length=256)
    time: Time | None = None


class ClearStatus(EvseMessage):
    """An empty retained payload on `evse/<evse>/status`: the EVSE is gone, or confirms no more."""


class SetpointResult(EvseMessage):
    """`evse/<evse>/result`: the charger's answer to a setpoint."""

    session_id: Id
    seq: int
    status: Literal["accepted", "rejected", "timeout"]


class Setpoint(EvseMessage):
    """`evse/<evse>/setpoint`, retained: the most a vehicle may draw."""

    session_id: Id
    seq: int
    """Rises with every setpoint of the site, across restarts too."""
    power_kw: float
    current_a: float | None = None
    """Per phase, for AC chargers."""
    valid_until: Time
    """After this, the charger goes to its fallback."""
    limited_by: str


class ClearSetpoint(EvseMessage):
    """An empty retained payload on `evse/<evse>/setpoint`."""
