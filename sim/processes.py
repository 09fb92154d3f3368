"""Real processes on loopback, to start, kill and start again: Mosquitto and our own commands."""

import getpass
import json
import logging
import multiprocessing
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Self, TypeVar

from controller.cli import main
from controller.errors import InputError

T = TypeVar("T")

_ports_given: set[int] = set()


def free_port() -> int:
    """Below the ephemeral range, so that no outgoing connection takes it during a restart."""
    while True:
        port = random.SystemRandom().randrange(20_000, 32_000)
        with socket.socket() as trial:
            try:
                trial.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _ports_given:
            _ports_given.add(port)
            return port


def wait_until(condition: Callable[[], T | None], what: str = "", timeout_s: float = 30) -> T:
    """The first true value of `condition`."""
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline_s:
            raise TimeoutError(f"waited {timeout_s:g} s for {what or 'a condition'}")
        time.sleep(0.02)
    return value


def is_listening(port: int) -> bool:
    with socket.socket() as trial:
        return trial.connect_ex(("127.0.0.1", port)) == 0


def write_settings(path: Path, sections: Mapping[str, object]) -> Path:
    text = "".join(f"{key} = {_toml(value)}\n" for key, value in sections.items())
    path.write_text(text, encoding="utf-8")
    return path


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    # TOML refuses the surrogate pairs with which JSON escapes some characters.
    return json.dumps(value, default=str, ensure_ascii=False)


class Process:
    """A child process that works in the folder of its log."""

    def __init__(self, arguments: Sequence[str], log_path: Path) -> None:
        self.arguments = list(arguments)
        self.log_path = log_path
        self._child: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.kill()

    def start(self) -> Self:
        with self.log_path.open("ab") as log:
            self._child = subprocess.Popen(
                self.arguments,
                cwd=self.log_path.parent,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        return self

    @property
    def running(self) -> bool:
        return self._child is not None and self._child.poll() is None

    @property
    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def wait(self, timeout_s: float = 30) -> int:
        """The exit status."""
        assert self._child
        return self._child.wait(timeout_s)

    def send_signal(self, number: int) -> None:
        assert self._child
        self._child.send_signal(number)

    def stop(self) -> int:
        """Ask it to stop, and give its exit status."""
        self.send_signal(signal.SIGTERM)
        return self.wait()

    def kill(self) -> None:
        if self._child:
            self._child.kill()
            self._child.wait()


def flexdepot(subcommand: str, config: Path) -> Process:
    """`flexdepot SUBCOMMAND --config CONFIG`, not yet started."""
    program = "from controller.cli import main; main()"
    arguments = [sys.executable, "-c", program, subcommand, "--config", str(config)]
    return Process(arguments, config.with_suffix(f".{subcommand}.log"))


class Forked(Process):
    """`flexdepot` with these arguments, forked from a process that has done the slow imports."""

    _fork: BaseProcess | None = None

    def start(self) -> Self:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["controller.cli.run", "controller.daemon", __name__])
        self.log_path.touch()
        self._fork = context.Process(
            target=_main, args=(self.arguments, self.log_path, dict(os.environ))
        )
        self._fork.start()
        return self

    @property
    def running(self) -> bool:
        return self._fork is not None and self._fork.is_alive()

    def wait(self, timeout_s: float = 30) -> int:
        assert self._fork
        self._fork.join(timeout_s)
        if self._fork.exitcode is None:
            raise subprocess.TimeoutExpired(self.arguments, timeout_s)
        return self._fork.exitcode

    def send_signal(self, number: int) -> None:
        if self._fork and self._fork.pid and self.running:
            os.kill(self._fork.pid, number)

    def kill(self) -> None:
        if self._fork:
            self._fork.kill()
            self._fork.join()


def _main(arguments: list[str], log_path: Path, environment: dict[str, str]) -> None:
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(log_path.parent)
    with log_path.open("ab") as log:
        for descriptor in (1, 2):
            os.dup2(log.fileno(), descriptor)
    try:
        main(arguments)
    finally:
        logging.shutdown()


def find_mosquitto() -> str | None:
    """Packages put it in sbin, which is often not on a user's path."""
    folders = [os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin"]
    return shutil.which("mosquitto", path=os.pathsep.join(folders))


class Mosquitto(Process):
    """A broker on a free port. It saves its state when stopped, and loses it when killed."""

    def __init__(self, folder: Path, options: str = "allow_anonymous true") -> None:
        program = find_mosquitto()
        if program is None:
            raise InputError("this needs the mosquitto program, which is not installed")
        folder.mkdir(parents=True, exist_ok=True)
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        config = folder / "mosquitto.conf"
        config.write_text(
            f"user {getpass.getuser()}\npersistence true\npersistence_location {folder}/\n"
            f"set_tcp_nodelay true\nmax_queued_messages 100000\n"
            f"listener {self.port} 127.0.0.1\n{options}\n"
        )
        super().__init__([program, "-c", str(config)], folder / "mosquitto.log")

    def start(self) -> Self:
        super().start()
        wait_until(lambda: is_listening(self.port) or not self.running, "Mosquitto to listen")
        if not self.running:
            raise RuntimeError(f"Mosquitto did not start:\n{self.log}")
        return self
