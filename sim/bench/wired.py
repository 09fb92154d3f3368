"""`flexdepot-sim bench wired`: the daemon's planner against one LP over every vehicle."""

import resource
import time
from dataclasses import dataclass
from datetime import UTC, datetime

import click
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from controller.control import Controller, Plan, Planner
from controller.flex import Array
from controller.flex.batteries import Index
from controller.site.messages import Event, Prices, as_time
from controller.site.series import Series
from controller.site.settings import Settings
from controller.site.stays import presence
from sim import fleets

_START_S = datetime(2026, 3, 3, 18, tzinfo=UTC).timestamp()
_ON_A_CIRCUIT = 100
_DEMAND_CHARGE_PER_KW = 1.0
"""About a day's share of a month's charge, so that the prices matter too."""


@click.command()
@click.option("--vehicles", "sizes", type=click.IntRange(1), multiple=True, help="Fleet sizes.")
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def command(sizes: tuple[int, ...], seed: int) -> None:
    """Gap, speed and memory of a plan for a fleet with 100 vehicles to a circuit."""
    sites = [
        WiredSite(fleets.wired(seed, size), tight)
        for size in sorted(sizes or (200, 2000, 10_000))
        for tight in (False, True)
    ]
    # The plans come first, so that the memory is theirs.
    planned = [(*site.planned(), _most_gb()) for site in sites]
    click.echo(
        "| Vehicles | Circuits | Gap | Reported bound | Plan | Per-vehicle LP | Speed | Memory |\n"
        "|--:|---|" + "--:|" * 6
    )
    for site, (plan, plan_s, most_gb) in zip(sites, planned, strict=True):
        least, exact_s = site.least_cost()
        cells = (
            *(f"{len(site.fleet.stays):,}", "tight" if site.tight else "loose"),
            *(f"{100 * (site.cost(plan) / least - 1):.3f}%", f"{plan.gap_bound_percent:.3f}%"),
            *(
                f"{plan_s:.2f} s",
                f"{exact_s:.1f} s",
                f"{exact_s / plan_s:.1f}",
                f"{most_gb:.2f} GB",
            ),
        )
        click.echo(f"| {' | '.join(cells)} |")


@dataclass(frozen=True)
class WiredSite:
    """Loose circuits and the least peak, or tight ones with prices and a demand charge."""

    fleet: fleets.Fleet
    tight: bool

    @property
    def limits_kw(self) -> Array:
        pace_kw = [3600 * stay.energy_kwh / stay.departure_s for stay in self.fleet.stays]
        firsts = np.arange(0, len(pace_kw), _ON_A_CIRCUIT)
        return np.asarray((0.8 if self.tight else 1.05) * np.add.reduceat(pace_kw, firsts))

    @property
    def price_per_kwh(self) -> Array:
        """Dear in the evening and cheap at night, by the hour."""
        hour = self.fleet.edges_s[:-1] // 3600
        return self.tight * (0.2 + 0.08 * np.cos(2 * np.pi * (hour - 1) / 18))

    def controller(self) -> tuple[Controller, Settings]:
        stays = self.fleet.stays
        site = {
            "control": {"objective": "cost" if self.tight else "peak"},
            "billing": {"demand_charge_per_kw": _DEMAND_CHARGE_PER_KW},
            "vehicles": {"margin_s": 0},
            "circuits": [{"id": f"c{n}", "limit_kw": kw} for n, kw in enumerate(self.limits_kw)],
            "chargers": [
                {"id": f"cp{n}", "kind": "dc", "max_kw": 22, "circuit": f"c{n // _ON_A_CIRCUIT}"}
                for n in range(len(stays))
            ],
        }
        controller = Controller(settings := Settings.model_validate(site))
        prices = tuple(self.price_per_kwh.tolist())
        controller.handle(
            Prices(start=as_time(_START_S), period_minutes=15, price_per_kwh=prices), _START_S
        )
        for number, stay in enumerate(stays):
            plug_in = Event(
                evse_id=f"cp{number}.1",
                type="plug_in",
                session_id=stay.session_id,
                departure=as_time(_START_S + stay.departure_s),
                energy_kwh=stay.energy_kwh,
                max_kw=stay.max_kw,
            )
            controller.handle(plug_in, _START_S)
        return controller, settings

    def planned(self) -> tuple[Plan, float]:
        """A plan that serves everyone within the limits, and the CPU time of making it."""
        controller, settings = self.controller()
        request, planner = controller.request(_START_S), Planner(settings)
        started_s = time.process_time()
        plan = planner.plan(request)
        took_s = time.process_time() - started_s
        loads_kw = np.add.reduceat(plan.vehicle_kw, np.arange(0, len(plan.rows), _ON_A_CIRCUIT))
        if plan.short_kwh.max() > 0.01 or (loads_kw.max(axis=1) > self.limits_kw + 0.01).any():
            raise click.ClickException("the plan leaves a vehicle short or overloads a circuit")
        return plan, took_s

    def cost(self, plan: Plan) -> float:
        total_kw = Series(plan.request.edges_s - _START_S, plan.total_kw).means(self.fleet.edges_s)
        return float(total_kw @ self.price_per_kwh / 4 + _DEMAND_CHARGE_PER_KW * total_kw.max())

    def least_cost(self) -> tuple[float, float]:
        """By HiGHS, with a variable for each vehicle and quarter-hour. Also its CPU time."""
        table = [(s.arrival_s, s.departure_s, s.energy_kwh, s.max_kw) for s in self.fleet.stays]
        arrival_s, departure_s, energy_kwh, max_kw = np.array(table).T
        most_kw = presence(arrival_s, departure_s, self.fleet.edges_s) * max_kw[:, None]
        (vehicle, period), periods = np.nonzero(most_kw), most_kw.shape[1]

        def summed(rows: Index, count: int) -> sparse.coo_array:
            entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
            return sparse.coo_array(entries, shape=(count, len(rows) + 1))

        circuits = summed(
            vehicle // _ON_A_CIRCUIT * periods + period, len(self.limits_kw) * periods
        )
        site = summed(period, periods).tolil()
        site[:, -1] = -1
        started_s = time.process_time()
        best = linprog(
            np.append(self.price_per_kwh[period] / 4, _DEMAND_CHARGE_PER_KW),
            sparse.vstack([circuits, site]),
            np.append(self.limits_kw.repeat(periods), np.zeros(periods)),
            summed(vehicle, len(most_kw)),
            4 * energy_kwh,
            np.column_stack(
                [np.zeros(len(period) + 1), np.append(most_kw[vehicle, period], np.inf)]
            ),
            method="highs-ipm",
        )
        if not best.success:
            raise click.ClickException(f"the per-vehicle LP failed: {best.message}")
        return best.fun, time.process_time() - started_s


def _most_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
