"""What looks wrong in sessions that could be read. Each finding comes with its rows."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime, tzinfo

from controller.site.calendar import DAY_S
from controller.site.records import Stay

Finding = tuple[str, list[int]]

_YEAR_2005_S = 1_104_537_600


def _too_fast(stay: Stay) -> bool:
    # A minute and a few percent allow for rounded times and ratings.
    length_h = (stay.departure_s - stay.arrival_s + 60) / 3600
    return stay.max_kw is not None and stay.energy_kwh > 1.05 * stay.max_kw * length_h


_CHECKS: dict[str, Callable[[Stay], bool]] = {
    "the stay lasts over a day": lambda stay: stay.departure_s - stay.arrival_s > DAY_S,
    "the stay lasts over 30 days": lambda stay: stay.departure_s - stay.arrival_s > 30 * DAY_S,
    "the arrival is before 2005, as from an unset clock": lambda s: s.arrival_s < _YEAR_2005_S,
    "the energy is 0": lambda stay: stay.energy_kwh == 0 and not stay.storage,
    "the energy is over 2,000 kWh; check its unit": lambda stay: stay.energy_kwh > 2000,
    "the energy is more than max_kw can deliver in the stay": _too_fast,
    "the stated departure is not after the arrival": lambda stay: (
        stay.stated_departure_s is not None and stay.stated_departure_s <= stay.arrival_s
    ),
}


def doubts(stays: Mapping[int, Stay]) -> Iterator[Finding]:
    for what, applies in _CHECKS.items():
        yield what, [row for row, stay in stays.items() if applies(stay)]

    free_s: dict[str, float] = {}
    seen, overlaps, copies = set(), [], []
    for row, stay in sorted(stays.items(), key=lambda item: item[1].arrival_s):
        if stay.evse_id:
            last_s = free_s.get(stay.evse_id, stay.arrival_s)
            if stay.arrival_s < last_s:
                overlaps.append(row)
            free_s[stay.evse_id] = max(last_s, stay.departure_s)
        whose = (stay.session_id.partition("~")[0], stay.evse_id, stay.vehicle_id)
        if (key := (*whose, stay.arrival_s, stay.departure_s, stay.energy_kwh)) in seen:
            copies.append(row)
        seen.add(key)
    yield "the stay overlaps an earlier one on the same EVSE", sorted(overlaps)
    yield "the row is a copy of another, and both are counted", sorted(copies)

    at_midnight = {stay.arrival_s % 3600 == 0 for stay in stays.values()} == {True}
    whole_days = all((stay.departure_s - stay.arrival_s) % DAY_S == 0 for stay in stays.values())
    if at_midnight and whole_days and len(stays) > 1:
        yield "every stay lasts whole days; the times of day may be missing", list(stays)


def swapped_dates(
    backwards: Mapping[int, tuple[float, float]], zone: tzinfo | None
) -> Iterator[Finding]:
    """Stays that end before they start, and would not if day and month changed places."""

    def readings(time_s: float) -> Iterator[float]:
        yield time_s
        moment = datetime.fromtimestamp(time_s, zone or UTC)
        with suppress(ValueError):
            yield moment.replace(month=moment.day, day=moment.month).timestamp()

    yield (
        "day and month look swapped: exchanging them mends a departure before its arrival, "
        "so other dates up to the 12th may be wrong too",
        [
            row
            for row, (arrival_s, departure_s) in backwards.items()
            if any(
                0 < b - a < 7 * DAY_S for a in readings(arrival_s) for b in readings(departure_s)
            )
        ],
    )
