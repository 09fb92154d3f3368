"""What happened in a night, a week or a billing period, as JSON and as CSV."""

import math
from datetime import date, datetime
from typing import Annotated, Literal

import numpy as np
from fastapi import APIRouter, HTTPException, Query
from fastapi.responses import Response

from controller import history
from controller.site.settings import Settings
from controller.web.backend import Backend
from controller.web.models import Figure, Period, Reply
from controller.web.replies import Csv, download, local, placed, reading

MAX_DEPARTURES = 1000
_Day = Annotated[date | None, Query(ge=date(2000, 1, 1), le=date(2200, 1, 1))]


class Money(Reply):
    """Null is unknown, or does not apply."""

    energy: Figure | None
    demand: Figure | None
    total: Figure | None


class Departure(Reply):
    vehicle_id: str | None
    evse_id: str | None
    departure: datetime
    outcome: Literal["ready", "short", "unknown"]
    """`unknown`: nothing said what it needed."""
    energy_kwh: Figure
    needed_kwh: Figure | None
    cause: str | None
    """Why it left short, in words."""


class VehicleTotal(Reply):
    vehicle_id: str | None
    evse_id: str | None
    """Stays that named no vehicle are added up by EVSE."""
    departures: int
    short: int
    energy_kwh: Figure
    cost: Figure | None
    """Of its energy. Demand charges are not shared out."""


class Peak(Reply):
    """One demand charge in one billing period, as it stood at the end of the span."""

    charge: str
    per_kw: float
    billed_kw: Figure
    set_at: list[datetime]
    """The intervals that set it, which may be before the span."""
    cost: Figure
    span_kw: Figure
    """What the span alone set."""
    unmanaged_kw: Figure
    """What the span would have set with unmanaged charging."""


class PastPeriod(Period):
    unmanaged_fleet_kw: Figure


class History(Reply):
    kind: history.Kind
    start: datetime
    end: datetime
    previous_day: date
    next_day: date
    """With `previous_day`: the values of `day` that give the spans beside this one."""
    currency: str
    outcomes: dict[str, int]
    """How many departures had each outcome."""
    charged_kwh: Figure
    bill: Money
    """The whole site's."""
    saving: Money
    method: str
    """How the saving is worked out."""
    notes: list[str]
    """What is unknown or estimated."""
    departures: list[Departure]
    """Short ones first, then the latest. At most 1,000; the CSV has all."""
    vehicles: list[VehicleTotal]
    peaks: list[Peak]
    periods: list[PastPeriod]


def router(settings: Settings, backend: Backend) -> APIRouter:
    routes = APIRouter()

    @routes.get("/history")
    def get_span(kind: history.Kind = "night", day: _Day = None) -> History:
        """The night that starts on `day`, or the week or billing period that holds it.

        Without `day` it is last night, this week or this billing period.
        """
        with reading():
            return _reply(backend.history(kind, day))

    @routes.get("/history/{table}.csv", response_class=Csv)
    def get_span_csv(
        table: history.TableName, kind: history.Kind = "night", day: _Day = None
    ) -> Response:
        """One table of the same span."""
        with reading():
            past = backend.history(kind, day)
        text = backend.as_csv(*history.table_of(past, table))
        return download(f"{table}-{kind}-{past.span.first_day}.csv", text)

    @routes.get("/history.csv", response_class=Csv)
    def get_history(
        start: Annotated[datetime | None, Query(alias="from")] = None,
        end: Annotated[datetime | None, Query(alias="to")] = None,
    ) -> Response:
        """The ended sessions that arrived in [from, to), as a sessions file."""
        zone = settings.site.zone
        from_s = placed(start, zone).timestamp() if start else -math.inf
        to_s = placed(end, zone).timestamp() if end else math.inf
        if to_s <= from_s:
            raise HTTPException(422, "to: must be after from")
        with reading():
            return download("sessions.csv", backend.history_csv(from_s, to_s, zone))

    return routes


def _reply(past: history.History) -> History:
    span, zone = past.span, past.zone
    departures = sorted(past.departures, key=lambda e: (e.outcome != "short", -e.stay.departure_s))
    return History(
        kind=span.kind,
        start=local(span.start_s, zone),
        end=local(span.end_s, zone),
        previous_day=span.previous_day,
        next_day=span.next_day,
        currency=past.currency,
        outcomes={each: past.outcomes[each] for each in ("ready", "short", "unknown")},
        charged_kwh=past.charged_kwh,
        bill=Money.model_validate(past.bill),
        saving=Money.model_validate(past.saving),
        method=history.METHOD,
        notes=past.notes,
        departures=[
            Departure(
                vehicle_id=each.stay.vehicle_id,
                evse_id=each.stay.evse_id,
                departure=local(each.stay.departure_s, zone),
                outcome=each.outcome,
                energy_kwh=each.stay.energy_kwh,
                needed_kwh=each.needed_kwh,
                cause=each.cause,
            )
            for each in departures[:MAX_DEPARTURES]
        ],
        vehicles=[VehicleTotal.model_validate(each) for each in past.vehicles],
        peaks=[
            Peak(
                charge=line.paid.term.charge.name,
                per_kw=line.paid.term.per_kw,
                billed_kw=line.paid.billed_kw,
                set_at=[local(day.time_s, zone) for day in line.paid.days],
                cost=line.cost,
                span_kw=line.within.billed_kw,
                unmanaged_kw=line.unmanaged.billed_kw,
            )
            for line in past.peaks
        ],
        periods=_periods(past),
    )


def _periods(past: history.History) -> list[PastPeriod]:
    load = past.load
    columns = np.column_stack([load.start_s, load.fleet_kw, load.other_kw, past.unmanaged.fleet_kw])
    return [
        PastPeriod(
            start=local(start_s, past.zone),
            end=local(start_s + past.interval_s, past.zone),
            fleet_kw=fleet_kw,
            other_kw=None if math.isnan(other_kw) else other_kw,
            unmanaged_fleet_kw=unmanaged_kw,
        )
        for start_s, fleet_kw, other_kw, unmanaged_kw in columns[load.start_s.argsort()].tolist()
    ]
