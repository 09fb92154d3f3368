"""Made-up pasts, and what the forecasts make of them."""

from dataclasses import replace

import numpy as np

from controller.control import State
from controller.forecast.days import Forecast
from controller.planning.peaks import PeakForecast
from controller.site.records import Stay
from tests.support.core import HOUR, MONDAY_S

DAY = 24 * HOUR


def daily(name, from_h, to_h, kwh, max_kw=11, days=range(-28, 0), **fields):
    """A vehicle that comes on each of these days, counted from Monday, and keeps its word."""
    stays = (
        Stay(
            f"{name}{day}", *(MONDAY_S + day * DAY + h * HOUR for h in (from_h, to_h)), kwh, max_kw
        )
        for day in days
    )
    return [
        replace(
            stay,
            **{"vehicle_id": name, "stated_departure_s": stay.departure_s, "stated_energy_kwh": kwh}
            | fields,
        )
        for stay in stays
    ]


def commuters(days, seed=0, count=12):
    """Drivers who overstate their need, and of whom many leave before they said."""
    random, stays = np.random.default_rng(seed), []
    for day in days:
        for number in range(count):
            arrival_s = MONDAY_S + day * DAY + random.uniform(7, 10) * HOUR
            said_s, said_kwh = random.uniform(6, 9) * HOUR, random.uniform(10, 30)
            stay_s, kwh = said_s * random.uniform(0.4, 1.2), said_kwh * random.uniform(0.4, 1)
            stay = Stay(f"{day}-{number}", arrival_s, arrival_s + stay_s, kwh, 11)
            said = {"stated_departure_s": arrival_s + said_s, "stated_energy_kwh": said_kwh}
            stays.append(replace(stay, **said))
    return stays


def state_of(stays, now_s=MONDAY_S + 8 * HOUR, **fields):
    ended = [stay for stay in stays if stay.departure_s <= now_s]
    return State(history=sorted(ended, key=lambda stay: stay.departure_s), **fields)


def levels_kw(site, peaks=None):
    """For the plain peak and then each listed charge, in each billing period of the plan."""
    request = site.core.controller.request(site.now_s)
    forecast = Forecast(site.settings)
    forecast.refresh(request.past, site.now_s)
    found = (peaks or PeakForecast(site.settings)).levels_kw(forecast, request.charges, request)
    return found.tolist()
