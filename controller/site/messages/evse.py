"""What chargers and vehicles say, and what they are told."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from controller.site.messages.base import (
    EvseMessage,
    Id,
    Message,
    Number,
    Percent,
    PeriodMinutes,
    Phases,
    Time,
    VehicleKw,
    VehicleKwh,
)

_Metered = Annotated[Number, Field(ge=-1e12, le=1e12)]
"""Wide enough that a meter in the wrong unit is judged, and so named."""
EvseState = Literal[
    "available",
    "preparing",
    "charging",
    "suspended_ev",
    "suspended_evse",
    "finishing",
    "reserved",
    "unavailable",
    "faulted",
]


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
    efficiency: Annotated[Number, Field(ge=0.5, le=1)] | None = None
    """The share of energy that passes into its battery, and out of it."""
    wear_per_kwh: Annotated[Number, Field(ge=0, le=1e6)] | None = None
    """What each kWh that it feeds back costs in wear."""
    soc_percent: Percent | None = None
    """Its charge at the time of the event."""
    target_soc_percent: Percent | None = None
    """The charge that it needs at departure. A stated `energy_kwh` goes before it."""
    precondition_kw: VehicleKw | None = None
    precondition_minutes: PeriodMinutes | None = None
    """It needs `precondition_kw` for this long before it leaves, to heat or cool."""
    wants_schedule: bool | None = None
    """Its setpoints are to carry a `schedule`, as an ISO 15118 vehicle needs."""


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
    """`evse/<evse>/meter`: what a vehicle draws. It needs power, energy or charge."""

    session_id: Id
    power_kw: _Metered | None = None
    energy_kwh: _Metered | None = None
    """Net energy since plug-in."""
    phases: Phases | None = None
    """How many phases carry current."""
    currents_a: tuple[_Metered, _Metered, _Metered] | None = None
    """On the charger's three terminals, in the order of its `wiring`."""
    inlet_kw: _Metered | None = None
    """What the charger takes from the site for this vehicle, where that is measured apart."""
    soc_percent: Percent | None = None
    time: Time | None = None

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.power_kw is None and self.energy_kwh is None and self.soc_percent is None:
            raise ValueError("a reading needs power_kw, energy_kwh or soc_percent")
        return self


class EvseStatus(EvseMessage):
    """`evse/<evse>/status`, retained. An EVSE that sends it also confirms its setpoints."""

    online: bool
    guarded: bool = True
    """It holds its fallback profile. If not, it may draw its full rating without a setpoint."""
    vacant: bool = False
    """It is known to have no session, which ends one that the controller still holds open."""
    state: EvseState | None = None
    """In both suspended states the vehicle draws nothing."""
    fault: str | None = Field(None, max_length=256)
    """What keeps it from charging."""
    warning: str | None = Field(None, max_length=256)
    """What a person should know of it, though it may still charge."""
    never_pause: bool = False
    """It ends its transaction when it is paused."""
    stray_kw: VehicleKw = 0.0
    """What it is seen to draw outside any session. That much is kept free."""
    bridged: bool = False
    """It is reached through the bridge, and so not while that is offline."""
    time: Time | None = None


class ClearStatus(EvseMessage):
    """An empty retained payload on `evse/<evse>/status`: the EVSE is gone, or confirms no more."""


class VehicleReport(Message):
    """`vehicle/<vehicle>/state`: a vehicle's charge, from telematics. It need not be plugged in."""

    vehicle_id: SkipJsonSchema[str] = Field("", exclude=True)
    """Taken from the topic, and never part of the payload."""
    soc_percent: Percent
    time: Time | None = None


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
    schedule: tuple[PowerWindow, ...] | None = None
    """For a session that `wants_schedule`: the plan from `valid_until` to its departure."""


class ClearSetpoint(EvseMessage):
    """An empty retained payload on `evse/<evse>/setpoint`."""
