"""`flexdepot export`."""

import math
import sys
from pathlib import Path

import click

from controller.errors import InputError
from controller.files import config_option, flag_time_s, load_settings, write_sessions
from controller.store import read_history


@click.command()
@config_option
@click.option("--from", "start", metavar="DATE", help="The first arrival, in the site's zone.")
@click.option("--to", "end", metavar="DATE", help="Arrivals from then on are left out.")
@click.option("--output", type=click.Path(path_type=Path), help="Write here, not to stdout.")
def command(config: Path | None, start: str | None, end: str | None, output: Path | None) -> None:
    """Write the ended sessions as a sessions file. The daemon may be running."""
    settings = load_settings(config)
    zone, store = settings.site.zone, settings.store.path
    from_s = flag_time_s("--from", start, zone) if start else -math.inf
    to_s = flag_time_s("--to", end, zone) if end else math.inf
    if to_s <= from_s:
        raise InputError("--to must be after --from")
    if output and output.resolve() in {Path(f"{store.resolve()}{tail}") for tail in ("", "-wal")}:
        raise InputError(f"--output: {output} is the store itself")
    write_sessions(output or sys.stdout, read_history(store, from_s, to_s), zone)
