"""Will it be ready? One answer for the page, the plan message, metrics and alerts."""

from typing import Literal

Outlook = Literal["at_risk", "unknown", "on_time", "ready"]

CAUSES = {
    "limit": "the site's limits leave too little power",
    "time": "its stay is too short for its need",
    "charger_fault": "its charger has a fault",
    "charger_offline": "its charger is offline",
    "takes_nothing": "it is offered power and takes none",
    "takes_little": "it takes less power than it needs",
    "absent": "it has not plugged in",
    "left_early": "it left before its departure time",
    "no_plan": "it is not in a plan yet",
}
