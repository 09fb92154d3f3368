"""Seeded, made-up sessions for a workplace car park and an overnight van depot."""

from collections.abc import Iterator
from datetime import date, timedelta, tzinfo
from typing import Literal

import numpy as np

from controller.site.calendar import is_weekend, midnight_s
from controller.site.records import Stay

Scenario = Literal["workplace", "overnight"]


def make_stays(
    scenario: Scenario, vehicles: int, first_day: date, days: int, zone: tzinfo, seed: int
) -> list[Stay]:
    """Each vehicle has its own charger and preferences. What drivers state is only roughly true."""
    random = np.random.default_rng(seed)
    preferences = {"workplace": _commuter, "overnight": _van}[scenario]
    stays = []
    for number in range(1, vehicles + 1):
        name = f"{'van' if scenario == 'overnight' else 'car'}-{number:02d}"
        dates = [first_day + timedelta(ahead) for ahead in range(days)]
        for day, (arrives_h, leaves_h, stated_h, kwh, max_kw, chance) in zip(
            dates, preferences(random), strict=False
        ):
            if random.random() > chance * (0.15 if is_weekend(day) else 1):
                continue
            start_s = midnight_s(day, zone)
            energy_kwh = round(min(kwh, 0.8 * max_kw * (leaves_h - arrives_h)), 1)
            stays.append(
                Stay(
                    session_id=f"{name}-{day:%m%d}" if days <= 365 else f"{name}-{day:%y%m%d}",
                    arrival_s=start_s + round(arrives_h * 3600),
                    departure_s=start_s + round(leaves_h * 3600),
                    energy_kwh=energy_kwh,
                    max_kw=max_kw,
                    evse_id=f"cp{number}.1",
                    vehicle_id=name,
                    stated_departure_s=start_s + round(stated_h * 4) * 900,
                    stated_energy_kwh=float(np.ceil(energy_kwh * random.uniform(1, 1.4))),
                )
            )
    return sorted(stays, key=lambda stay: stay.arrival_s)


_Day = tuple[float, float, float, float, float, float]
"""Hours of arrival, departure and stated departure; kWh; kW; and the chance that it comes."""


def _commuter(random: np.random.Generator) -> Iterator[_Day]:
    usual_h, usual_kwh = random.normal(8.3, 1), random.gamma(4, 3.5)
    max_kw = float(random.choice([3.7, 7.4, 11.0], p=[0.15, 0.4, 0.45]))
    while True:
        arrives_h = float(np.clip(random.normal(usual_h, 0.4), 5, 12))
        stated_h = arrives_h + random.uniform(7, 9.5)
        early_h = random.uniform(1, 4) if random.random() < 0.15 else random.uniform(-0.7, 0.2)
        yield (
            arrives_h,
            stated_h - early_h,
            stated_h,
            usual_kwh * random.uniform(0.6, 1.4),
            max_kw,
            0.8,
        )


def _van(random: np.random.Generator) -> Iterator[_Day]:
    usual_h, usual_kwh = random.normal(18.2, 1), random.uniform(25, 55)
    shift_h = 24 + float(random.choice([5.5, 6, 6.5, 7, 7.5]))
    while True:
        arrives_h = float(np.clip(random.normal(usual_h, 0.5), 16.1, 23))
        leaves_h = shift_h + random.uniform(-0.2, 0.3)
        yield arrives_h, leaves_h, shift_h, usual_kwh * random.uniform(0.75, 1.25), 11.0, 0.95
