"""`flexdepot run`."""

from pathlib import Path

import click

from controller import logs
from controller.files import load_settings


@click.command()
@click.option("--config", type=click.Path(path_type=Path), help="The site's settings, as TOML.")
@click.option("--log-level", type=click.Choice(logs.LEVELS), default="info", show_default=True)
def command(config: Path | None, log_level: str) -> None:
    """Control the site: events in over MQTT, and setpoints out.

    With no [mqtt] url it starts a broker of its own on loopback. SIGTERM or Ctrl-C stops it.
    """
    settings = load_settings(config)
    logs.configure(log_level)
    # Imported late, so that help and mistakes in the settings do not wait for the solvers.
    from controller.daemon import run

    run(settings)
