"""`flexdepot-sim rig`: a scenario of virtual chargers and faults, against a real controller."""

import asyncio
import signal
import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import click

from controller import logs
from controller.errors import InputError
from controller.files import load_settings
from sim.rig.runner import Runner
from sim.rig.scenario import Target, find_scenario, load_scenario
from sim.rig.stack import Commanded, Service, launch
from sim.rig.verdicts import Verdict, as_junit


@click.command()
@click.argument("name", metavar="SCENARIO")
@click.option("--config", type=click.Path(path_type=Path), help="Instead of the scenario's.")
@click.option(
    "--launch",
    "launches",
    is_flag=True,
    help="Start Mosquitto, a controller and a bridge for the run, on free loopback ports.",
)
@click.option(
    "--speed",
    type=click.FloatRange(0.1, 1000),
    help="With --launch: how fast time runs, instead of the scenario's speed.",
)
@click.option(
    "--keep",
    type=click.Path(file_okay=False, path_type=Path),
    help="With --launch: a folder in which to leave the processes' logs and stores.",
)
@click.option(
    "--wait-s",
    type=click.FloatRange(0),
    default=60,
    show_default=True,
    help="How long to wait for the controller and the bridge at the start.",
)
@click.option("--junit", type=click.File("wb", lazy=False), help="Write the verdicts as XML.")
def command(
    name: str,
    config: Path | None,
    launches: bool,
    speed: float | None,
    keep: Path | None,
    wait_s: float,
    junit: BinaryIO | None,
) -> None:
    """Run a scenario file, or one of the examples: first, outage, quirks, liars and morning.

    The exit status is 1 if an expectation fails or a circuit goes over its limit.
    """
    path = find_scenario(name)
    scenario = load_scenario(path)
    settings = load_settings(config or scenario.config)
    if (speed or keep) and not launches:
        raise InputError("--speed and --keep need --launch. A running controller has its [clock]")
    logs.configure("error")
    verdicts: list[Verdict] = []

    def report(verdict: Verdict) -> None:
        verdicts.append(verdict)
        mark = (
            click.style("FAIL", fg="red") if verdict.problems else click.style("ok  ", fg="green")
        )
        click.echo(f"{mark} {verdict.name}" + (f" ({verdict.summary})" if verdict.summary else ""))

    async def run() -> None:
        await Runner(scenario, settings, services, report).run(wait_s)

    # As with Ctrl-C, what was started is stopped and what was killed is started.
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    with ExitStack() as stack:
        services: Mapping[Target, Service] = {
            target: Commanded(commands, path.parent)
            for target, commands in scenario.processes.items()
        }
        if launches:
            folder = _folder(keep, stack)
            launched = launch(settings, folder, speed or scenario.speed, scenario.start)
            settings, services = stack.enter_context(launched)
        asyncio.run(run())
    if junit:
        junit.write(as_junit(name, verdicts))
    if any(verdict.problems for verdict in verdicts):
        sys.exit(1)


def _folder(keep: Path | None, stack: ExitStack) -> Path:
    if keep is None:
        return Path(stack.enter_context(tempfile.TemporaryDirectory()))
    try:
        keep.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"--keep needs a new folder: {error}") from None
    return keep.absolute()
