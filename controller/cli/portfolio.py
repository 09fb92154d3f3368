"""`flexdepot portfolio`."""

from pathlib import Path

import click

from controller import logs
from controller.files import load_model
from controller.site.sections.portfolio import PortfolioSettings


@click.command()
@click.option("--config", type=click.Path(path_type=Path), help="Its settings, as TOML.")
@click.option("--log-level", type=click.Choice(logs.LEVELS), default="info", show_default=True)
def command(config: Path | None, log_level: str) -> None:
    """Offer many sites as one, and split what is bought among them.

    It starts no broker: with no [mqtt] url it looks for one on loopback.
    """
    settings = load_model(config, PortfolioSettings)
    logs.configure(log_level)
    # Imported late, so that help and mistakes in the settings do not wait for the solvers.
    from controller.daemon.portfolio import run_portfolio

    run_portfolio(settings)
