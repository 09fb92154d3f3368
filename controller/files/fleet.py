"""The fleet from a table: each vehicle's id, type and tags."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from controller.files import fields
from controller.files.grids import read_grids
from controller.files.report import NO_FLAGS, Report, SkipError, Spelling
from controller.files.table import Table
from controller.site.sections.vehicles import FleetVehicle

_LONGEST = 256
_LIKE_A_TAG = "([0-9A-Fa-f]{2}[: ]?){4,}"


@dataclass(kw_only=True)
class FleetFile(Report):
    vehicles: list[FleetVehicle] = field(default_factory=list)
    """One for each id. A vehicle may have a row for each of its tags."""


def read_fleet(
    path: Path | str, columns: Mapping[str, str] | None = None, spelling: Spelling = NO_FLAGS
) -> FleetFile:
    file = FleetFile(path=Path(path))
    table = Table(file, read_grids(file, spelling), fields.FLEET, columns, spelling)
    if "vehicle_id" not in table:
        raise table.missing("vehicle_id")
    for name in ("capacity_kwh", "target_soc_percent"):
        if header := file.columns.get(name):
            table.forget(name)
            file.warnings.append(f"{header!r} is not used; set {name} in [[vehicle_types]]")
    for at in [] if "tags" in table else table.unused():
        if any(re.fullmatch(_LIKE_A_TAG, x) for x in table.sample(at)):
            advice = table.advice("tags", at)
            file.warnings.append(f"{table.headers[at]!r} is not used; if it holds tags, {advice}")
    tag_columns = [table.texts("tags"), *(table.cells(at) for at in table.rivals("tags"))]
    rows = zip(table.texts("vehicle_id"), table.texts("type"), *tag_columns, strict=True)
    vehicles: dict[str, FleetVehicle] = {}
    rounded = []
    for row, (name, kind, *cells) in enumerate(rows):
        tags = tuple(tag for cell in cells for tag in _tags(cell))
        known = vehicles.get(name)
        if not name:
            table.skip(row, SkipError("no vehicle_id"))
        elif max(map(len, (name, kind, *tags))) > _LONGEST:
            table.skip(row, SkipError(f"a name of over {_LONGEST} characters"))
        elif known and kind and known.type not in (None, kind):
            table.skip(row, SkipError("the vehicle already has another type"))
        else:
            vehicles[name] = joined(known, FleetVehicle(id=name, type=kind or None, tags=tags))
            if any(re.fullmatch(r"\d([.,]\d+)?e\+\d+", cell.lower()) for cell in cells):
                rounded.append(row)
    table.warn(
        "a spreadsheet has rounded the tag; format its column as text and type it again", rounded
    )
    file.vehicles = list(vehicles.values())
    if not file.vehicles:
        raise file.nothing_usable()
    return file


def joined(first: FleetVehicle | None, second: FleetVehicle) -> FleetVehicle:
    """Two entries for one vehicle as one, with the first type and all the tags."""
    first = first or second
    tags = tuple(dict.fromkeys(first.tags + second.tags))
    return first.model_copy(update={"type": first.type or second.type, "tags": tags})


def _tags(cell: str) -> list[str]:
    """Spaces part tags too, except between the bytes of one, as in 04 A1 B2 C3."""
    parts = [part.split() for part in re.split(r"[,;|/\n]", cell)]
    return [
        tag
        for words in parts
        for tag in (words if all(len(word) > 4 for word in words) else [" ".join(words)])
    ]
