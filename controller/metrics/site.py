"""The gauges that describe the site, all read from one view of it.

Labels come from the settings or from fixed sets, but for the ids of a few distrusted EVSEs. A
quantity that does not exist now, such as the target without a signal, has no sample.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from typing import get_args

import numpy as np
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from controller.control import SiteView
from controller.state.readiness import Outlook

STATES = ("charging", "discharging", "waiting", "complete", "booked")
TROUBLES = ("offline", "unconfirmed", "overdrawing", "unguarded", "fault")
MAX_NAMED_SOURCES = 50
_UNITS = {"kW": "kilowatts", "A": "amperes"}


class SiteCollector(Collector):
    def __init__(self, view: Callable[[], SiteView]) -> None:
        self._view = view

    def collect(self) -> Iterator[GaugeMetricFamily]:
        view = self._view()
        for name, (text, value) in _plain(view).items():
            yield GaugeMetricFamily(f"flexdepot_{name}", text, value=value)
        states = Counter[str](vehicle.state for vehicle in view.vehicles)
        yield _labelled("sessions", "Open sessions.", ["state"], {(s,): states[s] for s in STATES})
        troubles = _troubles(view)
        yield _labelled(
            "chargers_in_trouble",
            "EVSEs that cannot be relied on.",
            ["trouble"],
            {(trouble,): troubles[trouble] for trouble in TROUBLES},
        )
        parts = asdict(view.score) | {"overall": view.score.overall} if view.score else {}
        yield _labelled(
            "regulation_score_ratio",
            "How well the regulation signal was followed in the past hour.",
            ["part"],
            {(part,): value for part, value in parts.items()},
        )
        outlooks = Counter[str](each.outlook for each in view.vehicles if not each.booked)
        yield _labelled(
            "vehicles",
            "Vehicles that are plugged in, by whether they will be ready.",
            ["outlook"],
            {(outlook,): outlooks[outlook] for outlook in get_args(Outlook)},
        )
        yield from _concerns(view)
        yield from _circuits(view)


def _plain(view: SiteView) -> dict[str, tuple[str, float | None]]:
    plan, target_kw, band = view.plan, view.target_kw, view.band
    return {
        "fleet_power_kilowatts": ("What the vehicles draw.", view.fleet_kw),
        "setpoint_power_kilowatts": ("The sum of the setpoints.", view.setpoints_kw),
        "planned_power_kilowatts": ("The plan's power for the fleet now.", _planned_kw(view)),
        "other_power_kilowatts": ("Other load, while the grid meter is fresh.", view.other_kw),
        "limit_kilowatts": ("The lower of the site's limit and any external one.", view.limit_kw),
        "billing_peak_kilowatts": ("The billing period's peak so far.", view.peak_kw),
        "target_power_kilowatts": ("The signal in force.", target_kw),
        "tracking_error_kilowatts": (
            "The fleet's power less the signal, and 0 without one.",
            0.0 if target_kw is None else view.fleet_kw - target_kw,
        ),
        "commitment_short_kilowatthours": (
            "The energy by which the commitment will be missed.",
            view.commitment.short_kwh,
        ),
        "regulation_baseline_kilowatts": ("The baseline.", band.baseline_kw if band else None),
        "regulation_band_kilowatts": ("The band to each side.", band.band_kw if band else None),
        "energy_at_risk_kilowatthours": ("Need that the plan cannot deliver.", view.at_risk_kwh),
        "sessions_at_risk": (
            "Sessions that will not get all they need.",
            sum(vehicle.outlook == "at_risk" for vehicle in view.vehicles),
        ),
        "vehicles_absent": ("Vehicles that are overdue to plug in.", len(view.absent)),
        "vehicles_idle": (
            "Vehicles that are offered power and draw none: full, asleep or on a timer.",
            sum(vehicle.idle and vehicle.state == "waiting" for vehicle in view.vehicles),
        ),
        "safe_allocation": ("1 while there are vehicles and no plan.", view.safe_allocation),
        "plan_age_seconds": (
            "The age of the plan.",
            view.now_s - plan.request.now_s if plan else None,
        ),
        "batteries": ("Batteries in the model.", len(plan.model.batteries) if plan else 0),
        "gap_bound_ratio": (
            "The most by which the plan can be worse than the best.",
            plan.gap_bound_percent / 100 if plan else None,
        ),
    }


def _planned_kw(view: SiteView) -> float | None:
    if view.plan is None:
        return None
    period = np.searchsorted(view.plan.request.edges_s[1:-1], view.now_s, side="right")
    return float(view.plan.vehicle_kw[:, period].sum())


def _troubles(view: SiteView) -> Counter[str | None]:
    found = {(vehicle.evse_id, vehicle.trouble) for vehicle in view.vehicles}
    for evse in view.evses:
        signs = {"offline": not evse.online, "unguarded": not evse.guarded, "fault": evse.fault}
        found |= {(evse.evse_id, trouble) for trouble, shown in signs.items() if shown}
    return Counter(trouble for _, trouble in found)


def _concerns(view: SiteView) -> Iterator[GaugeMetricFamily]:
    causes = Counter[tuple[str, ...]]((each.kind, each.cause) for each in view.concerns)
    yield _labelled("concerns", "What needs a person.", ["kind", "cause"], causes)
    meters = [each for each in view.concerns if each.kind == "meter"]
    meters.sort(key=lambda each: (each.evse_id is not None, each.subject))
    yield _labelled(
        "source_distrusted",
        "1 for each meter whose readings are not believed.",
        ["source", "fault"],
        Counter(
            (each.subject if rank < MAX_NAMED_SOURCES else "other", each.cause)
            for rank, each in enumerate(meters)
        ),
    )
    yield _labelled(
        "part_failing",
        "1 for each link to another system, or part of the daemon, that is in trouble.",
        ["part", "cause"],
        {
            (each.subject, each.cause): 1
            for each in view.concerns
            if each.kind in ("link", "daemon")
        },
    )


def _circuits(view: SiteView) -> Iterator[GaugeMetricFamily]:
    texts = {
        "limit": "The circuit's limit.",
        "drawn": "What the circuit carries, other load included.",
        "granted": "What the circuit would carry with every vehicle at its setpoint.",
    }
    for symbol, unit in _UNITS.items():
        labels = ["circuit", "line"] if symbol == "A" else ["circuit"]
        for figure, text in texts.items():
            values = {
                tuple(getattr(bound, label) for label in labels): getattr(bound, figure)
                for bound in view.bounds
                if bound.unit == symbol
            }
            yield _labelled(f"circuit_{figure}_{unit}", text, labels, values)


def _labelled(
    name: str, text: str, labels: list[str], values: Mapping[tuple[str, ...], float]
) -> GaugeMetricFamily:
    family = GaugeMetricFamily(f"flexdepot_{name}", text, labels=labels)
    for key, value in values.items():
        family.add_metric(key, value)
    return family
