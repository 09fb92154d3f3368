"""Users' files, read as they were saved.

A table goes from bytes (`text`) to rows (`grids`), to a header and data (`layout`), to columns by
field (`table`). `sessions`, `series` and `roster` give those columns their meaning.
"""

from controller.files.cells import write_csv
from controller.files.fleet import FleetFile, read_fleet
from controller.files.history import write_sessions
from controller.files.options import config_option, file_options, flag_time_s, print_report
from controller.files.report import Report, Spelling
from controller.files.roster import RosterFile, read_roster
from controller.files.series import SeriesFile, SeriesKind, read_series
from controller.files.sessions import SessionsFile, read_sessions
from controller.files.settings import environment_overrides, load_model, load_settings
from controller.files.site_files import SiteFiles, read_site_files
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
    "read_fleet",
    "read_roster",
    "read_series",
    "read_sessions",
    "read_site_files",
    "read_tariff",
    "read_tariff_file",
    "write_csv",
    "write_sessions",
]
