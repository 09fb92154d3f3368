"""The Compose stack's own files and variables, run as plain processes on free loopback ports."""

import getpass
import os
import re
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml

from sim.probe import Probe
from sim.processes import (
    Process,
    find_mosquitto,
    flexdepot,
    free_port,
    is_listening,
    wait_until,
    write_settings,
)
from tests.support.deploy import DEPLOY, SECRET, run

DEVICES = ("bay1", "bay2", "meter", "operator", "buyer", "portfolio")


class Stack:
    def __init__(self, folder, cleanup):
        self.folder, self._cleanup = folder, cleanup
        self.ports = {shipped: free_port() for shipped in (1883, 1884, 9000, 9464, 9465)}
        self.services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]

    def start_broker(self):
        (self.folder / "data").mkdir()
        shutil.copytree(DEPLOY / "mosquitto", self.folder / "config")
        config = self.folder / "config/mosquitto.conf"
        text = re.sub(
            r"listener (\d+)",
            lambda found: f"listener {self.ports[int(found[1])]} 127.0.0.1",
            config.read_text(),
        )
        config.write_text(f"user {getpass.getuser()}\n{text}")
        (self.folder / "data/passwords").touch()
        for login in DEVICES:
            run("mosquitto_passwd", "-b", "data/passwords", login, SECRET, cwd=self.folder)
        path = f"PATH={Path(find_mosquitto()).parent}:{os.environ['PATH']}"
        self.broker = self._start("mosquitto", path, *self.services["mosquitto"]["entrypoint"])
        wait_until(lambda: is_listening(self.ports[1884]), "Mosquitto to listen")

    def start(self, name, *variables):
        command = [
            word.replace("/etc/flexdepot", str(DEPLOY / "site"))
            for word in self.services[name]["command"]
        ]
        program = [sys.executable, "-c", "from controller.cli import main; main()"]
        return self._start(name, *variables, *program, *command)

    def start_portfolio(self):
        mqtt = {"url": f"mqtt://portfolio:{SECRET}@127.0.0.1:{self.ports[1884]}"}
        config = write_settings(self.folder / "portfolio.toml", {"mqtt": mqtt})
        return self._cleanup.enter_context(flexdepot("portfolio", config))

    def log_in(self, login, site="depot"):
        probe = Probe(self.ports[1883], site)
        probe.client.username_pw_set(login, SECRET)
        return probe

    def _start(self, name, *words):
        variables = [f"{k}={self._local(v)}" for k, v in self.services[name]["environment"].items()]
        process = Process(["env", *variables, *words], self.folder / f"{name}.log")
        self._cleanup.callback(lambda: print(process.log))
        return self._cleanup.enter_context(process)

    def _local(self, value):
        value = re.sub(r"\$\{\w+:\?\}", SECRET, value)
        value = re.sub(r"[\w.]+:(\d+)$", lambda m: f"127.0.0.1:{self.ports[int(m[1])]}", value)
        return value.replace("/var/lib/flexdepot", str(self.folder))


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    if not find_mosquitto():
        pytest.skip("Mosquitto is not installed")
    with ExitStack() as cleanup:
        stack = Stack(tmp_path_factory.mktemp("stack"), cleanup)
        stack.start_broker()
        yield stack
