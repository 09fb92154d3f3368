"""Tariffs from OpenEI's Utility Rate Database, as its API and its bulk download give them."""

import calendar
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Annotated, Any, Self

from pydantic import AliasChoices, BaseModel, BeforeValidator, Field, model_validator

from controller.site.tariff import DemandCharge, Season, Tariff, Window

_DAYS = {"Mon-Fri": frozenset(range(5)), "Sat-Sun": frozenset({5, 6})}
_LEFT_OUT = {
    "the fixed charge": ("fixedchargefirstmeter", "fixedmonthlycharge"),
    "the minimum charge": ("mincharge", "minmonthlycharge", "annualmincharge"),
    "the demand ratchet": ("demandratchetpercentage", "lookbackpercent"),
    "the coincident demand charge": ("coincidentratestructure", "coincidentratestrux"),
    "the charge for reactive power": ("demandreactivepowercharge",),
}
_DEMAND_UNITS = (
    "demandunits",
    "demandrateunit",
    "demandrateunits",
    "flatdemandunit",
    "flatdemandunits",
)


class _Tier(BaseModel, allow_inf_nan=False):
    rate: float = 0.0
    adj: float = 0.0
    sell: float = 0.0


def _unwrapped(period: object) -> object:
    """The download puts a period's tiers in an object with one key."""
    return next(iter(period.values()), None) if isinstance(period, dict) else period


_Period = Annotated[list[_Tier], BeforeValidator(_unwrapped)]
_Index = Annotated[int, Field(ge=0)]
_Day = Annotated[list[_Index], Field(min_length=24, max_length=24)]
_Year = Annotated[list[_Day], Field(min_length=12, max_length=12)]


def _named(*keys: str) -> Any:
    return Field(default=[], validation_alias=AliasChoices(*keys))


class _Rate(BaseModel, allow_inf_nan=False):
    """A schedule gives the number of the period in force, for each month and hour."""

    energy: list[_Period] = _named("energyratestructure", "energyratestrux")
    energy_weekdays: _Year = _named("energyweekdayschedule", "energyweekdaysched")
    energy_weekends: _Year = _named("energyweekendschedule", "energyweekendsched")
    demand: list[_Period] = _named("demandratestructure", "demandratestrux")
    demand_weekdays: _Year = _named("demandweekdayschedule", "demandweekdaysched")
    demand_weekends: _Year = _named("demandweekendschedule", "demandweekendsched")
    flat: list[_Period] = _named("flatdemandstructure", "flatdemandstrux")
    flatdemandmonths: list[_Index] = Field([0] * 12, min_length=12, max_length=12)
    fueladjustmentsmonthly: list[float] = Field([0.0] * 12, min_length=12, max_length=12)
    demandwindow: float | None = None

    @model_validator(mode="after")
    def _schedules_fit(self) -> Self:
        for name, periods, years in (
            ("energyrate", self.energy, (self.energy_weekdays, self.energy_weekends)),
            ("demandrate", self.demand, (self.demand_weekdays, self.demand_weekends)),
            ("flatdemand", self.flat, ([self.flatdemandmonths],)),
        ):
            if periods and not all(years):
                raise ValueError(f"{name}structure needs a weekday and a weekend schedule")
            if periods and (last := max(max(day) for year in years for day in year)) >= len(
                periods
            ):
                raise ValueError(f"a schedule names period {last}, which {name}structure lacks")
        if any(_price(period) < 0 for period in self.demand + self.flat):
            raise ValueError("a demand charge is negative")
        return self


def rates_in(content: object) -> list[dict[str, Any]]:
    """The rates in a file's JSON, with their keys in lower case. Empty if it is not URDB."""
    if isinstance(content, dict):
        content = content.get("items", [content])
    records = [
        {key.lower(): value for key, value in each.items() if value not in (None, [])}
        for each in (content if isinstance(content, list) else [])
        if isinstance(each, dict)
    ]
    starts = ("energyratestru", "demandratestru", "flatdemandstru")
    return [each for each in records if any(key.startswith(starts) for key in each)]


def as_tariff(record: dict[str, Any]) -> tuple[Tariff, list[str]]:
    """The tariff, and a warning for each part of it that is not modelled."""
    rate = _Rate.model_validate(record)
    tariff = Tariff(tuple(_seasons(rate)), tuple(_demand_charges(rate)), "USD")
    return tariff, list(_not_modelled(rate, record))


def _price(tiers: Sequence[_Tier]) -> float:
    """That of the first tier that is not free, since a depot soon passes a free allowance."""
    return next(filter(None, (round(tier.rate + tier.adj, 9) for tier in tiers)), 0.0)


def _runs(day: Sequence[int]) -> Iterator[tuple[int, int, int]]:
    """Each stretch of equal hours: its period, its first hour, and the hour after it."""
    for period, run in groupby(range(24), day.__getitem__):
        hours = list(run)
        yield period, hours[0], hours[-1] + 1


def _seasons(rate: _Rate) -> Iterator[Season]:
    for month, fuel in enumerate(rate.fueladjustmentsmonthly):
        span = (month + 1, 1), (month + 1, calendar.monthrange(2024, month + 1)[1])
        per_kw = _price(rate.flat[rate.flatdemandmonths[month]]) if rate.flat else 0.0
        years = (rate.energy_weekdays, rate.energy_weekends)
        for days, year in zip(_DAYS.values(), years, strict=True):
            runs = _runs(year[month]) if rate.energy else []
            steps = {hour: _price(rate.energy[period]) for period, hour, _ in runs} or {0: 0.0}
            prices = tuple(price + fuel for price in steps.values())
            yield Season(*span, days, tuple(steps), prices, per_kw)


def _demand_charges(rate: _Rate) -> Iterator[DemandCharge]:
    """A period has one peak, however many stretches of the week it covers."""
    months: dict[int, dict[tuple[str, int, int], set[int]]] = defaultdict(lambda: defaultdict(set))
    for days, year in zip(_DAYS, (rate.demand_weekdays, rate.demand_weekends), strict=True):
        for month, day in enumerate(year if rate.demand else [], 1):
            for period, start, end in _runs(day):
                months[period][days, start, end].add(month)
    for period, spans in sorted(months.items()):
        if per_kw := _price(rate.demand[period]):
            hours = ", ".join(f"{days} {start:02}:00-{end:02}:00" for days, start, end in spans)
            windows = (
                Window(frozenset(in_months), _DAYS[days], 60 * start, 60 * end)
                for (days, start, end), in_months in spans.items()
            )
            yield DemandCharge(f"Period {period + 1}: {hours}", per_kw, tuple(windows))


def _not_modelled(rate: _Rate, record: dict[str, Any]) -> Iterator[str]:
    for name, periods in (("energy", rate.energy), ("demand", rate.demand + rate.flat)):
        if any(len(tiers) > 1 for tiers in periods):
            yield f"the {name} tiers are not modelled: the first that is not free sets the price"
    for part, keys in _LEFT_OUT.items():
        for key in keys:
            if any(value if isinstance(value := record.get(key), list) else [value]):
                yield f"{part} ({key}) is not modelled"
    for unit in sorted({str(record.get(key, "kW")) for key in _DEMAND_UNITS} - {"kW"}):
        yield f"demand charges per {unit} are not modelled: they are read as per kW and month"
    if any(tier.sell for tiers in rate.energy for tier in tiers):
        yield "the sell rate is not modelled; set billing.export_price_per_kwh"
    if rate.demandwindow not in (None, 0, 15):
        yield f"demandwindow is not modelled; set billing.interval_minutes = {rate.demandwindow:g}"
    if not rate.energy:
        yield "the rate has no energy prices, so energy is free"
