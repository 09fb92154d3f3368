"""A span's history as tables, for export. None is an empty cell."""

import math
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Literal

from controller.history.costs import METHOD
from controller.history.summary import History

TableName = Literal["summary", "departures", "vehicles", "peaks", "intervals"]
_Rows = Iterator[tuple[object, ...]]


def table_of(history: History, name: TableName) -> tuple[list[str], list[list[object]]]:
    """The header and the rows."""
    header, rows = _TABLES[name]
    return header.split(), [list(map(_cell, row)) for row in rows(history)]


def _cell(value: object) -> object:
    if isinstance(value, float):
        return None if math.isnan(value) else round(value, 4)
    return value


def _time(history: History, time_s: float) -> str:
    return datetime.fromtimestamp(int(time_s), history.zone).isoformat()


def _summary(history: History) -> _Rows:
    yield "start", _time(history, history.span.start_s)
    yield "end", _time(history, history.span.end_s)
    outcomes = history.outcomes
    yield from ((f"departures_{each}", outcomes[each]) for each in ("ready", "short", "unknown"))
    yield "charged_kwh", history.charged_kwh
    yield "currency", history.currency
    for name, costs in (("bill", history.bill), ("saving", history.saving)):
        yield from ((f"{name}_{e}", getattr(costs, e)) for e in ("energy", "demand", "total"))
    yield "saving_method", METHOD
    yield from (("note", note) for note in history.notes)


def _departures(history: History) -> _Rows:
    for stay, outcome, needed_kwh, cause, cost in history.departures:
        names = stay.session_id, stay.vehicle_id, stay.evse_id
        times = _time(history, stay.arrival_s), _time(history, stay.departure_s)
        yield *names, *times, outcome, stay.energy_kwh, needed_kwh, cost, cause


def _peaks(history: History) -> _Rows:
    for line in history.peaks:
        term = line.paid.term
        set_at = " ".join(_time(history, day.time_s) for day in line.paid.days)
        paid = term.per_kw, line.paid.billed_kw, set_at, line.cost
        within_kw = line.within.billed_kw, line.unmanaged.billed_kw
        yield term.charge.name, _time(history, term.start_s), *paid, *within_kw


def _intervals(history: History) -> _Rows:
    load = history.load
    columns = load.fleet_kw, load.other_kw, history.unmanaged.fleet_kw, load.price_per_kwh
    starts = (_time(history, start_s) for start_s in load.start_s.tolist())
    yield from zip(starts, *(column.tolist() for column in columns), strict=True)


_TABLES: dict[TableName, tuple[str, Callable[[History], _Rows]]] = {
    "summary": ("figure value", _summary),
    "departures": (
        "session_id vehicle_id evse_id arrival departure outcome energy_kwh needed_kwh cost cause",
        _departures,
    ),
    "vehicles": (
        "vehicle_id evse_id departures short energy_kwh cost",
        lambda history: iter(history.vehicles),
    ),
    "peaks": (
        "charge period_start per_kw billed_kw set_at cost span_kw span_unmanaged_kw",
        _peaks,
    ),
    "intervals": ("start fleet_kw other_kw unmanaged_fleet_kw price_per_kwh", _intervals),
}
