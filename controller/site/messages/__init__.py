"""Everything the controller hears and says. Each class is the payload of one MQTT topic."""

from controller.site.messages.base import MAX_PERIODS, EvseMessage, Message, Phases, as_time
from controller.site.messages.bridge import BridgeStatus
from controller.site.messages.evse import (
    ClearSetpoint,
    ClearStatus,
    Event,
    EvseStatus,
    PowerWindow,
    Reading,
    Request,
    Setpoint,
    SetpointResult,
    VehicleReport,
)
from controller.site.messages.market import (
    Band,
    Battery,
    Commitment,
    CommitmentAnswer,
    CommitmentStatus,
    Offer,
    OfferCsv,
    RegulationSignal,
)
from controller.site.messages.site import (
    Claim,
    GridReading,
    Limit,
    PlanSummary,
    Prices,
    Refusal,
    Shortfall,
    Signal,
    Status,
)
from controller.site.messages.utility import UtilityOrders

__all__ = [
    "MAX_PERIODS",
    "Band",
    "Battery",
    "BridgeStatus",
    "Claim",
    "ClearSetpoint",
    "ClearStatus",
    "Commitment",
    "CommitmentAnswer",
    "CommitmentStatus",
    "Event",
    "EvseMessage",
    "EvseStatus",
    "GridReading",
    "Inbound",
    "Limit",
    "Message",
    "Offer",
    "OfferCsv",
    "Outbound",
    "Phases",
    "PlanSummary",
    "PowerWindow",
    "Prices",
    "Reading",
    "Refusal",
    "RegulationSignal",
    "Request",
    "Setpoint",
    "SetpointResult",
    "Shortfall",
    "Signal",
    "Status",
    "UtilityOrders",
    "VehicleReport",
    "as_time",
]


Inbound = (
    Event
    | Reading
    | EvseStatus
    | SetpointResult
    | VehicleReport
    | BridgeStatus
    | GridReading
    | Limit
    | Signal
    | Prices
    | Commitment
    | RegulationSignal
)
Outbound = (
    Setpoint
    | ClearSetpoint
    | PlanSummary
    | Offer
    | OfferCsv
    | CommitmentAnswer
    | CommitmentStatus
    | Band
)
