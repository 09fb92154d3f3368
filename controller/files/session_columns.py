"""Which of a sessions file's columns are used, where it has several ways to say one thing."""

from controller.errors import InputError
from controller.files.dates import durations_s
from controller.files.numbers import parse_number
from controller.files.table import Table
from controller.files.units import as_unit, parse_header
from controller.site.calendar import DAY_S

STORAGE = ("discharge_kw", "stored_kwh", "min_stored_kwh", "efficiency", "wear_per_kwh")
_ENDS = ("arrival", "departure")


def choose_columns(table: Table) -> None:
    """Keep one source for each quantity, so that the report lists only what is used."""
    _choose_times(table)
    _choose_energy(table)
    if "discharge_kw" not in table:
        table.forget(*STORAGE)
    present = {
        "arrival": "arrival" in table,
        "departure": table.has_any("departure", "departure_time", "duration"),
        "energy_kwh": table.has_any("energy_kwh", "meter_stop")
        or ("soc_percent" in table and "capacity_kwh" in table),
    }
    if not all(present.values()):
        raise table.missing(*(name for name, found in present.items() if not found))
    table.warn_of_spare("timezone", *([] if "departure" in table else ["departure"]))
    table.warn_of_unfit(
        "max_kw",
        "stated_departure",
        "stated_energy_kwh",
        "booked_arrival",
        "soc_percent",
        "priority",
    )


def _choose_times(table: Table) -> None:
    if not table.has_any(*_ENDS):
        dated = table.spare_columns("arrival")
        if len(dated) == 2 or (len(dated) == 1 and "duration" in table):
            for name, index in zip(_ENDS, dated, strict=False):
                table.guess(name, index)
    for name in _ENDS:
        if table.share_with_clock(name) > 0.5:
            table.forget(f"{name}_time")
    _choose_clocks(table)
    _warn_of_minutes(table)
    if "duration" in table.given and not {"departure", "departure_time"} & table.given:
        table.forget("departure", "departure_time")
    if "departure_time" in table and "departure" not in table and _any_over_a_day(table):
        table.forget("departure_time")  # It cannot tell one day from the next.
    if table.has_any("departure", "departure_time"):
        table.forget("duration")


def _any_over_a_day(table: Table) -> bool:
    try:
        return max(filter(None, durations_s(table, "duration")), default=0) > DAY_S
    except InputError:
        return False


def _choose_clocks(table: Table) -> None:
    """Dates alone would put every plug-in at midnight."""
    untimed = [
        name
        for name in _ENDS
        if name in table and f"{name}_time" not in table and f"{name}_time" not in table.given
        if not table.share_with_clock(name)
    ]
    spare = table.spare_columns("arrival_time") if untimed else []
    if len(spare) == len(untimed):
        for name, index in zip(untimed, spare, strict=True):
            table.guess(f"{name}_time", index)
        return
    for name in untimed:
        # A midnight that is written out may be meant.
        if spare or not any(":" in cell for cell in table.texts(name)):
            table.report.warnings.append(
                f"{table.report.columns[name]!r} has no time of day, so midnight is taken; "
                f"if a column has it, {table.advice(f'{name}_time')}"
            )


def _warn_of_minutes(table: Table) -> None:
    if "arrival_time" in table and all(
        map(parse_number, table.sample(table.index("arrival_time")))
    ):
        for header in (table.headers[at] for at in table.unused()):
            if parse_header(header)[0].endswith("minute"):
                table.report.warnings.append(f"{header!r} is not used; write times as in 18:30")


def _choose_energy(table: Table) -> None:
    if not table.has_any("energy_kwh", "meter_start", "stated_energy_kwh"):
        spare = [at for at in table.unused() if _is_in_energy_units(table, at)]
        if len(spare) == 1:
            table.guess("energy_kwh", spare[0])
    if "meter_stop" in table.given and "energy_kwh" not in table.given:
        table.forget("energy_kwh")
    if "energy_kwh" in table or not ("meter_start" in table and "meter_stop" in table):
        table.forget("meter_start", "meter_stop")
    if table.has_any("energy_kwh", "meter_stop"):
        table.forget("end_soc_percent")
    elif header := table.report.columns.get("stated_energy_kwh"):
        table.assign("energy_kwh", table.index("stated_energy_kwh"))
        table.report.warnings.append(f"no delivered energy is given, so {header!r} is the need")


def _is_in_energy_units(table: Table, index: int) -> bool:
    """By its header, its cells or the column after it."""
    first, *after = (table.sample(at) for at in range(index, min(index + 2, len(table.headers))))
    if not table.field("energy_kwh").reads(first):
        return False
    own = (parse_number(first[0]) or (0, None))[1]
    beside = next((as_unit(cells[0]) for cells in after if cells), None)
    unit = own or parse_header(table.headers[index])[1] or beside
    return unit is not None and unit.quantity == "energy"
