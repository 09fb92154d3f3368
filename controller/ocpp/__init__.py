"""The bridge between OCPP chargers and the controller's messages."""

from controller.ocpp.bridge import Bridge

__all__ = ["Bridge"]
