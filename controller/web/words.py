"""The controller's reasons in plain words."""

from collections.abc import Mapping

from controller.control.view import Concern, VehicleView
from controller.site.sections.electrical import LINES
from controller.web.models import Standing

_HELD = {
    "": "Waiting for its first setpoint",
    "site": "Held back by the site's limit",
    "external_limit": "Held back by an external limit",
    "charger": "As fast as the charger goes",
    "vehicle": "As fast as the vehicle takes it",
    "complete": "It has the energy it needs",
    "peak": "Paced to keep the site's peak low",
    "price": "Paced to keep the bill low",
    "signal": "Following the signal",
    "commitment": "Following the profile that was sold",
    "regulation": "Following the regulation signal",
    "minimum_current": "At the charger's least current",
    "minimum_off_time": "Resting briefly after a pause",
    "confirmation": "Gets more once another charger has slowed down",
    "offline": "At its fallback, as the charger is offline",
    "export_limit": "Takes what the site may not export",
    "meter_check": "Lowered for a moment, to check the grid meter",
    "precondition": "Gets power to heat or cool before it leaves",
    "safe_allocation": "At a safe, even pace until there is a plan",
}
_AT_ZERO = {
    "peak": "Charges later, to keep the site's peak low",
    "price": "Charges later, when it costs less",
    "signal": "Paused to follow the signal",
    "commitment": "Paused to follow the profile that was sold",
    "regulation": "Paused to follow the regulation signal",
    "minimum_current": "Waits its turn, as its share is too small",
    "confirmation": "Starts once another charger has slowed down",
    "vehicle": "The vehicle takes no power now",
    "offline": "Gets no power until its charger is back",
}
_COUNTED: dict[Standing, str] = {
    "ready": "ready",
    "charging": "charging",
    "waiting": "waiting",
    "at_risk": "at risk",
    "unknown": "uncertain",
    "absent": "not plugged in",
}
_ADVICE = {
    "at_risk": {
        "limit": "Put it first with Charge now, or lower another vehicle's need.",
        "time": "Let it leave later, lower its need, or move it to a faster charger.",
        "charger_fault": "Move it to a free charger, or reset this one.",
        "charger_offline": "Check the charger's power and network, or move the vehicle.",
        "takes_nothing": "Check its plug and its own charging timer, or reset the charger.",
        "takes_little": "Check the cable, and any current limit set in the vehicle.",
    },
    "absent": {"absent": "Find it and plug it in, or send another vehicle."},
    "charger": {
        "offline": "Check its power and its network.",
        "fault": "Reset it. If the fault stays, call its installer.",
        "overdrawing": "Reset it, and have its smart charging checked.",
        "unconfirmed": "Reset it if this lasts.",
        "unguarded": "Have its smart charging checked.",
    },
    "meter": {
        "frozen": "Restart the meter, or what passes its readings on.",
        "reversed": "Have its current clamps and its sign checked.",
        "silent": "Check its power and its network.",
    },
}


def summary(counts: Mapping[Standing, int]) -> str:
    parts = [f"{counts[each]} {word}" for each, word in _COUNTED.items() if counts.get(each)]
    return ", ".join(parts) or "No vehicle is plugged in"


def advice(concern: Concern) -> str | None:
    return _ADVICE.get(concern.kind, {}).get(concern.cause)


def trouble(concern: Concern) -> str:
    """What is wrong with an EVSE, without its name."""
    text = concern.text.removeprefix(f"The charger {concern.evse_id} ")
    text = text.removeprefix("is ").replace("has a fault", "fault", 1)
    return text[:1].upper() + text[1:]


def reason(vehicle: VehicleView) -> str:
    """Why the vehicle gets the power that it does."""
    cause = vehicle.limited_by
    if vehicle.booked:
        return "Not plugged in yet"
    if vehicle.idle and cause != "complete":
        return "Offered power but takes none: full, or paused by the vehicle"
    if vehicle.setpoint_kw == 0 and cause in _AT_ZERO:
        return _AT_ZERO[cause]
    if cause.startswith(("site:", "circuit:")):
        return f"Held back by {_bound(cause)}"
    return _HELD.get(cause, f"Held back by {cause}")


def _bound(name: str) -> str:
    rest, _, line = name.rpartition(":")
    if line not in LINES or rest == "circuit":
        return f"the circuit {name.removeprefix('circuit:')}"
    circuit = "the site's connection" if rest == "site" else _bound(rest)
    return f"phase {line} of {circuit}"
