"""`flexdepot run`."""

import signal
from pathlib import Path

import click

from controller import logs
from controller.files import config_option, load_settings


@click.command()
@config_option
@click.option("--log-level", type=click.Choice(logs.LEVELS), default="info", show_default=True)
def command(config: Path | None, log_level: str) -> None:
    """Control the site: events in over MQTT, and setpoints out.

    With no [mqtt] url it starts a broker of its own on loopback. SIGHUP reloads the settings,
    and SIGTERM or Ctrl-C stops it.
    """
    # A reload that comes before the daemon has read its settings must not end it.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    load_settings(config)
    logs.configure(log_level)
    # Imported late, so that help and mistakes in the settings do not wait for the solvers.
    from controller.daemon import run

    run(config)
