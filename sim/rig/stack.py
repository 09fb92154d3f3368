"""The processes under test: started by the rig on loopback, or reached through commands."""

import os
import subprocess
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, Protocol

from pydantic import SecretStr

from controller.errors import InputError
from controller.files import environment_overrides, load_settings
from controller.site.messages import as_time
from controller.site.settings import Settings
from sim.processes import Mosquitto, flexdepot, free_port, write_settings
from sim.rig.scenario import Commands, Target

_COMMAND_S = 60


class Service(Protocol):
    def start(self) -> object: ...

    def kill(self) -> None: ...


class Commanded:
    """A process of the user's. Its commands must return, as those of a service manager do."""

    def __init__(self, commands: Commands, folder: Path) -> None:
        self._commands = commands
        self._folder = folder

    def start(self) -> None:
        self._run(self._commands.start)

    def kill(self) -> None:
        self._run(self._commands.kill)

    def _run(self, command: tuple[str, ...]) -> None:
        try:
            subprocess.run(command, cwd=self._folder, stdout=2, timeout=_COMMAND_S, check=True)
        except (OSError, subprocess.SubprocessError) as error:
            raise InputError(f"processes: {error}") from None


@contextmanager
def launch(
    settings: Settings, folder: Path, speed: float = 1.0, start: datetime | None = None
) -> Iterator[tuple[Settings, Mapping[Target, Service]]]:
    """Mosquitto, the controller and the bridge for this site, with ports and files of their own."""
    # These are part of `settings` by now, and would send the children to the real broker.
    for name in environment_overrides():
        del os.environ[name]
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        site = _revealed(settings.model_dump(exclude_defaults=True, exclude_none=True))
        site |= {
            "mqtt": {"url": broker.url},
            "http": {"listen": f"127.0.0.1:{free_port()}"},
            "store": {"path": "state.db"},
            "ocpp": site.get("ocpp", {})
            | {"listen": f"127.0.0.1:{free_port()}", "state_path": "state.db.bridge"},
            "clock": {"speed": speed, "origin": as_time(time.time())}
            | ({"start": start} if start else {}),
        }
        config = write_settings(folder / "site.toml", site)
        controller = stack.enter_context(flexdepot("run", config))
        bridge = stack.enter_context(flexdepot("bridge", config))
        yield load_settings(config), {"broker": broker, "controller": controller, "bridge": bridge}


def _revealed(value: Any) -> Any:
    match value:
        case SecretStr():
            return value.get_secret_value()
        case Path():
            return value.absolute()
        case dict():
            return {key: _revealed(each) for key, each in value.items()}
        case tuple():
            return [_revealed(each) for each in value]
    return value
