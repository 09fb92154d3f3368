"""`flexdepot-sim demo`: a broker, the daemon and a simulated depot on a fast clock."""

import signal
import sys
import tempfile
from pathlib import Path

import click

from controller import logs
from controller.site.sections.base import split_address
from sim.comparison import Comparison, progress_bar
from sim.demo import running_demo
from sim.demo_depot import ABSENT_VAN, FAULTY_EVSE, VANS
from sim.processes import free_port, is_listening

_USUAL_PORT = 9464


@click.command()
@click.option(
    "--speed",
    type=click.FloatRange(1, 5000),
    default=900,
    show_default=True,
    help="How many times faster than real time. The night lasts about 16 hours.",
)
@click.option(
    "--listen", metavar="HOST:PORT", help=f"The page. Default: 127.0.0.1:{_USUAL_PORT}, if free."
)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
def command(speed: float, listen: str | None, seed: int) -> None:
    """Run one night at a simulated van depot, through the real daemon and MQTT."""
    listen = listen or f"127.0.0.1:{free_port() if is_listening(_USUAL_PORT) else _USUAL_PORT}"
    try:
        split_address(listen)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--listen") from None
    logs.configure("error")
    # Leaving through `with` stops the daemon too.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    click.echo(f"Starting a broker, the daemon and {VANS} simulated chargers ...", err=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        running_demo(Path(folder), speed, listen, seed) as demo,
    ):
        click.echo(
            f"Watch the depot at http://{listen}/ (MQTT on {demo.settings.mqtt.address[1]})",
            err=True,
        )
        click.echo(f"Tonight {ABSENT_VAN} never plugs in, and {FAULTY_EVSE} has a fault.", err=True)
        with progress_bar(demo.replay, "night") as on_progress:
            outcome = demo.run(on_progress)
    click.echo(Comparison.of(demo.replay, outcome).text())
    click.echo(
        "The table bills this night alone, and its optimum has no fault. flexdepot knew that\n"
        "earlier nights had set the month's peak, and was free to use that much."
    )
