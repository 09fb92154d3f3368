"""The limits on what the vehicles draw together, and the program's rows for them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.flex import Array
from controller.flex.batteries import Index
from controller.flex.interior import Aim
from controller.flex.lp import ABSENT, LinearProgram
from controller.flex.pools import Pools
from controller.planning.charging import Charging
from controller.planning.fleet import Fleet
from controller.planning.plan import Circuits, PlanRequest
from controller.site.circuits import Wiring


def circuits_of(
    request: PlanRequest, fleet: Fleet, other_kw: Array, wiring: Wiring, export_kw: float | None
) -> Circuits:
    """The limits that this fleet could reach."""
    change_kw, per_other_kw = other_kw - other_kw[0], wiring.other_load(1)[:, None]
    external_kw = request.limit_kw[: len(other_kw)] - request.assumed_other_kw - change_kw
    room = np.vstack([request.room[:, None] - per_other_kw * change_kw, external_kw])
    fed = wiring.limits[:, None] + per_other_kw * np.minimum(other_kw, 0)
    export = np.vstack([fed, (np.inf if export_kw is None else export_kw) + other_kw])
    # Circuits need room for grants, not only for what is drawn of them. With each vehicle's own
    # uptake, a plan would keep swapping vehicles to gain a percent.
    load_per_kw = np.vstack([fleet.load_per_kw.T / request.uptake, np.ones(len(fleet.load_per_kw))])
    most, most_fed = load_per_kw @ fleet.rated_kw, load_per_kw @ fleet.discharge_kw
    used = (most > room.min(axis=1)) | (most_fed > export.min(axis=1))
    used &= load_per_kw.any(axis=1)
    surge = 1 / np.where(fleet.present > 1e-4, fleet.present, 1)
    return Circuits(load_per_kw[used], room[used], export[used], surge)


@dataclass(frozen=True)
class Flows:
    """Vehicles that load the limits alike make one flow, and only flows appear in the limits.

    So each vehicle's power is in one shared row a period, however deep its circuit lies.
    """

    total: Index
    """[T]: the power of all vehicles."""
    least_kw: Array
    most_kw: Array
    overload: Aim
    """What the other load takes beyond the limits, or feeds, and the vehicles cannot make up."""
    _surges: tuple[Index, Index, Array]

    @classmethod
    def of(cls, lp: LinearProgram, fleet: Fleet, charging: Charging, circuits: Circuits) -> Self:
        alike = Pools.by(np.zeros(len(fleet.rated_kw)), *circuits.load_per_kw)
        flow_of, loads = alike.label, circuits.load_per_kw[:, alike.order[alike.firsts]]
        least_kw, most_kw = alike.sum(fleet.min_kw), alike.sum(fleet.max_kw)

        # A flow is what its vehicles draw while they are all there. The total is the mean.
        surge = np.where(loads.sum(axis=0)[flow_of, None] > 0, circuits.surge, 1)
        low_kw, high_kw = alike.sum(surge * fleet.min_kw), alike.sum(surge * fleet.max_kw)
        flow = lp.variables(low_kw, high_kw, where=high_kw > low_kw)
        in_flow = lp.rows(0, 0, where=high_kw > low_kw)
        lp.add(in_flow, flow, -1)
        in_flow = in_flow[flow_of[charging.vehicle], charging.period]
        more = (surge[charging.vehicle, charging.period] - 1) * charging.sign
        lp.add(in_flow, charging.power, charging.sign + more)
        total, partial = flow[0], np.flatnonzero(more)
        in_total = np.full(len(total), ABSENT)
        if len(flow) > 1 or len(partial):
            total = lp.variables(least_kw.sum(axis=0), most_kw.sum(axis=0))
            in_total = lp.rows(np.zeros(len(total)), 0)
            lp.add(in_total, flow)
            lp.add(in_total, total, -1)
            lp.add(in_total[charging.period[partial]], charging.power[partial], -more[partial])
        both_rows = np.stack([in_flow[partial], in_total[charging.period[partial]]])
        surges = both_rows, charging.power[partial], more[partial]

        # No more is asked of the vehicles than all that they can do.
        room = np.maximum(circuits.room, loads @ least_kw)
        export = np.maximum(circuits.export, -loads @ most_kw)
        rows = lp.rows(-export, room)
        bound, kind = np.nonzero(loads)
        lp.add(rows[bound], flow[kind], loads[bound, kind][:, None])
        overload = Aim()
        for beyond, sign in ((-room, -1), (-export, 1)):
            if (beyond > 0).any():
                excess = lp.variables(0, beyond, where=beyond > 0)
                lp.add(rows, excess, sign)
                overload.charge(excess, fleet.hours, fleet.hours / beyond.max())
        return cls(total, least_kw.sum(axis=0), most_kw.sum(axis=0), overload, surges)

    def without_surges(self, prices: Array) -> Aim:
        """What takes the surges out of a bound, since vehicles could take turns within a period."""
        (in_flow, in_total), power, more = self._surges
        return Aim().charge(power, np.minimum(more * (prices[in_flow] - prices[in_total]), 0))
