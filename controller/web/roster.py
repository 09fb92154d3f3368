"""The roster in words, what an upload would change in it, and putting that in force."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

from fastapi import APIRouter
from pydantic import Base64Bytes, ConfigDict, Field

from controller.site.messages import Message
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.web.backend import Backend
from controller.web.models import Reply
from controller.web.replies import TOKEN, changing, natural

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_NAMED = 10


class Rostered(Reply):
    vehicle_id: str
    trips: list[str]
    """In words."""


class Roster(Reply):
    replaceable: bool
    """`vehicles.roster` names a file, which an upload can replace."""
    vehicles: list[Rostered]


class Upload(Message):
    model_config = ConfigDict(extra="forbid")

    name: str = Field("roster", min_length=1, max_length=255)
    """For messages."""
    data: Base64Bytes
    """The file, in Base64."""


class Difference(Reply):
    vehicle_id: str
    before: list[str]
    """Empty for a vehicle that is added."""
    after: list[str]
    """Empty for a vehicle that is removed."""


class Preview(Reply):
    changes: list[Difference]
    """Removed vehicles first, then changed ones, then added ones."""
    unchanged: int
    warnings: list[str]


def router(settings: Settings, backend: Backend) -> APIRouter:
    routes = APIRouter()

    @routes.get("/roster")
    def get_roster() -> Roster:
        """The roster in force."""
        vehicles = [Rostered(vehicle_id=k, trips=v) for k, v in _trips(backend.roster()).items()]
        return Roster(replaceable=settings.vehicles.roster is not None, vehicles=vehicles)

    @routes.post("/roster/preview", dependencies=[TOKEN])
    def preview_roster(upload: Upload) -> Preview:
        """What this file would change. It changes nothing."""
        with changing():
            lines, warnings = backend.read_roster(upload.name, upload.data)
        before, after = _trips(backend.roster()), _trips(lines)
        changes = [
            Difference(vehicle_id=name, before=before.get(name, []), after=after.get(name, []))
            for name in before | after
            if before.get(name) != after.get(name)
        ]
        listed = {each.id for each in settings.fleet}
        if listed and (strangers := [name for name in after if name not in listed]):
            names = ", ".join(strangers[:_NAMED]) + (", ..." if strangers[_NAMED:] else "")
            warnings = [*warnings, f"Not in the fleet list: {names}"]
        return Preview(
            changes=sorted(changes, key=lambda each: (bool(each.after), not each.before)),
            unchanged=len(before | after) - len(changes),
            warnings=warnings,
        )

    @routes.put("/roster", status_code=204, dependencies=[TOKEN])
    def replace_roster(upload: Upload) -> None:
        """Replace the roster's file with this one, and put it in force."""
        with changing():
            backend.replace_roster(upload.data)

    return routes


def _trips(lines: Sequence[RosterLine]) -> dict[str, list[str]]:
    """Each vehicle's trips. Rosters that mean the same give the same words."""
    weekdays: dict[RosterLine, set[int]] = defaultdict(set)
    for line in lines:
        days = range(7) if line.weekday is None else [line.weekday]
        weekdays[replace(line, weekday=None)].update(days)
    trips = defaultdict(list)
    for line, on in weekdays.items():
        days_text = line.day.isoformat() if line.day else _days_text(on)
        place = str(line.day or ""), min(on), line.departure_minute
        trips[line.vehicle_id].append((place, f"{days_text}: {_trip_text(line)}"))
    return {name: [text for _, text in sorted(trips[name])] for name in sorted(trips, key=natural)}


def _days_text(weekdays: set[int]) -> str:
    if len(weekdays) == len(_DAYS):
        return "Daily"
    grouped = groupby(range(len(_DAYS)), weekdays.__contains__)
    runs = [[_DAYS[day] for day in run] for is_on, run in grouped if is_on]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(run) for run in runs)


def _trip_text(line: RosterLine) -> str:
    if line.cancelled:
        return "does not go out"
    parts = [f"leaves {_clock(line.departure_minute)}"]
    if line.arrival_minute is not None:
        parts.append(f"due in {_clock(line.arrival_minute)}")
    if line.energy_kwh is not None:
        parts.append(f"{line.energy_kwh:g} kWh")
    if line.target_soc_percent is not None:
        parts.append(f"to {line.target_soc_percent:g}%")
    if line.priority:
        parts.append(f"priority {line.priority}")
    return ", ".join(parts)


def _clock(minute: int) -> str:
    return f"{minute // 60:02}:{minute % 60:02}"
