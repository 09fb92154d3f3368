"""The control core. It has no I/O, clock or threads: the daemon and the simulator drive it."""

from controller.control.controller import Controller
from controller.control.view import SiteView
from controller.planning.plan import Plan, PlanRequest
from controller.planning.planner import Planner
from controller.state.journal import Changes, Refused, State

__all__ = [
    "Changes",
    "Controller",
    "Plan",
    "PlanRequest",
    "Planner",
    "Refused",
    "SiteView",
    "State",
]
