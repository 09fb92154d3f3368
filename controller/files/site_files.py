"""The files that a site's settings name, read together."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import TypeVar

from controller.errors import InputError
from controller.files.fleet import read_fleet
from controller.files.report import NO_FLAGS, Report
from controller.files.roster import read_roster
from controller.files.series import SeriesFile, SeriesKind, read_series
from controller.files.tariff import read_tariff_file
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.site.tariff import Tariff

File = TypeVar("File", bound=Report)


@dataclass(frozen=True)
class SiteFiles:
    roster: list[RosterLine]
    tariff: Tariff | None
    reports: list[Report]
    """Of each file, the fleet table included. Its vehicles are already in the settings."""


def read_site_files(settings: Settings) -> SiteFiles:
    fleet = _read(read_fleet, "vehicles.fleet", settings.vehicles.fleet)
    roster = _read(read_roster, "vehicles.roster", settings.vehicles.roster)
    tariff = _read(read_tariff_file, "billing.tariff", settings.billing.tariff)
    return SiteFiles(
        roster.lines if roster else [],
        tariff.tariff if tariff else None,
        [report for report in (fleet, roster, tariff) if report],
    )


def read_site_series(path: Path, kind: SeriesKind, timezone: tzinfo) -> SeriesFile:
    """A series that the settings name, so that its messages advise no flags."""
    return read_series(path, kind, timezone, spelling=NO_FLAGS)


def _read(read: Callable[[Path], File], key: str, path: Path | None) -> File | None:
    try:
        return read(path) if path else None
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
