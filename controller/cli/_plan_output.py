"""What `flexdepot plan` writes: a summary, JSON, a table of schedules and a plot."""

import heapq
import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from itertools import chain, repeat
from pathlib import Path
from typing import Any, get_args

import numpy as np

from controller import flex
from controller.cli._plan_outlooks import Verdict
from controller.errors import InputError
from controller.files import printable, write_csv
from controller.flex import Array, Batteries, FleetPlan, Goal
from controller.flex.compression import compress
from controller.state.readiness import CAUSES, Outlook

_MOST_LINES = 50


@dataclass(frozen=True)
class Planned:
    """`verdicts` has the fleet's sessions, and then those with no time in its periods."""

    verdicts: Sequence[Verdict]
    edges_s: Array
    zone: tzinfo
    fleet: Batteries
    goal: Goal
    plan: FleetPlan
    warnings: Sequence[str]

    def as_json(self) -> Iterator[str]:
        """One object, in pieces, since a large fleet's would take a lot of memory."""
        batteries = self.plan.model.batteries
        # Rounding errors must not leave a lower bound above its upper one.
        bounds = {
            "min_kw": np.minimum(batteries.min_kw, batteries.max_kw),
            "max_kw": batteries.max_kw,
            "min_kwh": np.minimum(batteries.min_kwh, batteries.max_kwh),
            "max_kwh": batteries.max_kwh,
        }
        head = {
            "start": self._times()[0].isoformat(),
            "period_minutes": (self.edges_s[1] - self.edges_s[0]) / 60,
            "peak_kw": _plain(self.plan.total_kw.max()),
            "total_kw": _plain(self.plan.total_kw),
            **{key: _plain(value) for key, (_, _, value) in self._achieved().items()},
            "gap_bound_percent": self.plan.gap_bound_percent,
            "short_kwh": {
                each.stay.session_id: each.short_kwh for each in self.verdicts if each.short_kwh
            },
            "sessions": [
                {
                    "session_id": each.stay.session_id,
                    "vehicle_id": each.stay.vehicle_id,
                    "outlook": each.outlook,
                    "cause": each.cause,
                    "ready": each.ready_s and self._local(each.ready_s).isoformat(),
                }
                for each in self.verdicts
            ],
            "warnings": self.warnings,
            "seconds": self.plan.seconds,
            "batteries": [
                {name: _plain(bound[k], 12) for name, bound in bounds.items()}
                for k in range(len(batteries))
            ],
        }
        yield json.dumps(head)[:-1] + ', "schedules": {'
        for row, (session_id, power_kw) in enumerate(self._schedules()):
            yield f"{', ' * bool(row)}{json.dumps(session_id)}: {json.dumps(power_kw)}"
        yield "}}\n"

    def summary(self) -> str:
        plan, fleet, times = self.plan, self.fleet, self._times()
        unmanaged_kw = fleet.follow(fleet.max_kw).sum(axis=0).max()
        kept = flex.retained(plan.model.batteries, compress(fleet).batteries)
        count = len(plan.model.batteries)
        lines = {
            "Periods": f"{len(times) - 1}, from {times[0]:%Y-%m-%d %H:%M} to "
            f"{times[-1]:%Y-%m-%d %H:%M %Z}",
            "Sessions": f"{len(fleet):,}, which get {plan.total_kw @ fleet.period_h:,.1f} kWh",
            "Outlook": self._counts(),
            "Peak": f"{plan.total_kw.max():,.1f} kW ({unmanaged_kw:,.1f} kW unmanaged)",
            **{name: f"{value:,.2f}{unit}" for name, unit, value in self._achieved().values()},
            "Gap": f"at most {np.ceil(1000 * plan.gap_bound_percent) / 1000:.3f}% from the best",
            "Model": f"{count:,} {'battery' if count == 1 else 'batteries'}, "
            f"with {kept:.0%} of the fleet's flexibility",
            "Time": f"{sum(plan.seconds.values()):.2f} s",
        }
        head = (f"{name:<9} {text}" for name, text in lines.items())
        return "\n".join([*head, "", *self._outlooks()])

    def write_schedules(self, path: Path) -> None:
        starts = [time.isoformat() for time in self._times()[:-1]]
        rows = (
            (start, session_id, kw)
            for session_id, power_kw in self._schedules()
            for start, kw in zip(starts, power_kw, strict=True)
            if kw
        )
        write_csv(path, ("start", "session_id", "power_kw"), rows)

    def plot(self, path: Path) -> None:
        from controller.plots import plan_figure

        references_kw = {"best possible": flex.plan(self.fleet, self.goal).total_kw}
        if isinstance(self.goal, flex.Follow):
            references_kw["target"] = self.goal.target_kw
        ids = [each.stay.session_id for each in self.verdicts[: len(self.fleet)]]
        powers_kw = self.plan.battery_kw, self.plan.vehicle_kw
        figure = plan_figure(self.edges_s, self.zone, self.fleet, *powers_kw, references_kw, ids)
        try:
            figure.savefig(path, dpi=130)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None

    def _local(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, self.zone)

    def _times(self) -> list[datetime]:
        return list(map(self._local, self.edges_s))

    def _counts(self) -> str:
        counts = Counter(each.outlook for each in self.verdicts)
        outlooks = (name for name in reversed(get_args(Outlook)) if counts[name])
        return ", ".join(f"{counts[name]:,} {name.replace('_', ' ')}" for name in outlooks)

    def _outlooks(self) -> Iterator[str]:
        """A line for each planned session, with those at risk first."""
        planned = self.verdicts[: len(self.fleet)]
        shown = heapq.nsmallest(_MOST_LINES, planned, lambda x: (-x.short_kwh, x.stay.departure_s))
        names = [printable(each.stay.vehicle_id or each.stay.session_id) for each in shown]
        for name, each in zip(names, shown, strict=True):
            text = each.outlook.replace("_", " ")
            if each.cause:
                text += f", {each.short_kwh:,.1f} kWh short: {CAUSES[each.cause]}"
            elif each.ready_s:
                text += f", ready by {self._local(each.ready_s):%a %H:%M}"
            leaves = f"leaves {self._local(each.stay.departure_s):%a %H:%M}"
            yield f"{name:<{max(9, *map(len, names))}} {leaves}  {text}"
        if len(planned) > len(shown):
            yield f"and {len(planned) - len(shown):,} more; --json lists them all"

    def _achieved(self) -> dict[str, tuple[str, str, float]]:
        """What the goal counts, unless that is the peak: by JSON key, a name, unit and value."""
        cost = self.goal.cost(self.plan.total_kw, self.fleet.period_h)
        if isinstance(self.goal, flex.Follow):
            return {"rms_miss_kw": ("Miss", " kW, root mean square", cost)}
        return {"cost": ("Cost", "", cost)} if isinstance(self.goal, flex.Cost) else {}

    def _schedules(self) -> Iterator[tuple[str, list[float]]]:
        idle = repeat([0.0] * len(self.fleet.period_h))
        ids = (each.stay.session_id for each in self.verdicts)
        return zip(ids, chain(map(_plain, self.plan.vehicle_kw), idle), strict=False)


def _plain(values: Any, digits: int = 9) -> Any:
    """Python numbers, without rounding noise or negative zeros."""
    return (np.round(values, digits) + 0.0).tolist()
