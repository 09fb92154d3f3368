"""The bridge between OCPP chargers and the controller's messages."""

from controller.ocpp.bridge import Bridge
from controller.ocpp.uplink import Transport

__all__ = ["Bridge", "Transport"]
