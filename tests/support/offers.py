"""A buyer that knows an offer only by its published numbers."""

import numpy as np
from scipy.optimize import linprog

from controller.site.messages import Commitment
from tests.support.core import HOUR, Site


def edges_s(offer):
    periods = len(offer.batteries[0].max_kw)
    return offer.start.timestamp() + 60 * offer.period_minutes * np.arange(periods + 1)


def draw(offer, random):
    """A random extreme point: the sum of one vertex of each battery."""
    total_kw = 0
    for battery in offer.batteries:
        periods = len(battery.max_kw)
        energy = np.tril(np.ones((periods, periods))) * offer.period_minutes / 60
        sides = np.concatenate([battery.max_kwh, np.negative(battery.min_kwh)]) + 1e-5
        bounds = list(zip(battery.min_kw, battery.max_kw, strict=True))
        vertex = linprog(
            random.normal(size=periods), np.vstack([energy, -energy]), sides, bounds=bounds
        )
        total_kw = total_kw + vertex.x
    return total_kw.tolist()


def bid(offer, power_kw):
    return Commitment(
        commitment_id="deal",
        start=offer.start,
        period_minutes=offer.period_minutes,
        power_kw=power_kw,
    )


def random_site(random, **offers):
    """Five vehicles under 30 kW, three of them on a 14 kW circuit, by their time of departure."""
    dc = {"kind": "dc", "max_kw": 11, "circuit": "row", "response_s": 0}
    site = Site(
        site={"limit_kw": 30},
        circuits=[{"id": "row", "limit_kw": 14}],
        chargers=[{"id": f"cp{n}"} | dc for n in range(3)],
        control={"window_s": 900},
        offers=offers,
    )
    vehicles, events = [], []
    for evse in ("cp0.1", "cp1.1", "cp2.1", "a", "b"):
        hours = random.uniform(1.5, 3.5)
        kwh = hours * random.uniform(1, 4)
        events.append(site.event(evse, hours=hours, kwh=kwh))
        vehicles.append((evse, site.now_s + hours * HOUR, kwh))
    site.send(*events)
    return site, sorted(vehicles, key=lambda vehicle: vehicle[1])
