"""Users' files, read as they were saved.

A table goes from bytes (`text`) to rows (`grids`), to a header and data (`layout`), to columns by
field (`table`, by the rules of `matching`). `amounts` reads a column's numbers in their unit, and
`dates` its times. `sessions`, `series`, `roster` and `fleet` give the columns their meaning.
"""

from controller.files.cells import printable, write_csv
from controller.files.fleet import FleetFile, read_fleet
from controller.files.history import write_sessions
from controller.files.options import config_option, file_options, flag_time_s, print_report
from controller.files.report import Report, Spelling
from controller.files.roster import RosterFile, read_roster
from controller.files.series import SeriesFile, SeriesKind, read_series
from controller.files.sessions import SessionsFile, read_sessions
from controller.files.settings import (
    environment_overrides,
    load_model,
    load_settings,
    with_fleet_table,
)
from controller.files.site_files import SiteFiles, read_site_files, read_site_series
from controller.files.tariff import read_tariff, read_tariff_file

__all__ = [
    "FleetFile",
    "Report",
    "RosterFile",
    "SeriesFile",
    "SeriesKind",
    "SessionsFile",
    "SiteFiles",
    "Spelling",
    "config_option",
    "environment_overrides",
    "file_options",
    "flag_time_s",
    "load_model",
    "load_settings",
    "print_report",
    "printable",
    "read_fleet",
    "read_roster",
    "read_series",
    "read_sessions",
    "read_site_files",
    "read_site_series",
    "read_tariff",
    "read_tariff_file",
    "with_fleet_table",
    "write_csv",
    "write_sessions",
]
