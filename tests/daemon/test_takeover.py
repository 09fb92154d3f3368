"""Second daemons and restored backups."""

import os
import re
import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from sim.probe import Probe
from sim.processes import wait_until
from tests.support.site import hours_ahead, plug_in, plug_out, setpoints, wait_total

MANUAL = (Path(__file__).parents[2] / "docs/operations.md").read_text(encoding="utf-8")


def test_a_daemon_that_stalled_takes_up_all_that_its_stand_in_heard(start_daemon, probe):
    first = start_daemon(site={"limit_kw": 11})
    for evse in ("stays", "leaves"):
        plug_in(probe, evse, charge_now=True)
    first.send_signal(signal.SIGSTOP)
    second = start_daemon(site={"limit_kw": 11})
    plug_out(probe, "leaves")
    probe.send("limit", {"power_kw": 9})
    plug_in(probe, "comes", energy_kwh=77, departure=hours_ahead(3))
    first.send_signal(signal.SIGCONT)
    assert second.wait() == 2

    def needs():
        return {s["evse_id"]: s["energy_kwh"] for s in first.get("/api/v1/site").json()["sessions"]}

    wait_until(lambda: needs() == {"stays": 30, "comes": 77})
    wait_until(lambda: first.log.count('"in control"') > 1)
    plug_in(probe, "later")
    wait_total(probe, pytest.approx(8.9, abs=0.101))
    wait_until(lambda: setpoints(probe).keys() == {"stays", "comes", "later"})
    probe.wait("status", lambda body: body == {"state": "online"})
    numbers = [body["seq"] for body in probe.bodies("evse/stays/setpoint")]
    assert numbers == sorted(numbers)


def test_one_claim_of_a_daemon_that_has_ended_stops_nothing(start_loop, probe):
    daemon = start_loop()
    probe.send("claim", {"instance": "gone", "started": hours_ahead(-9), "in_control": True})
    probe.wait("claim", lambda body: body["instance"] != "gone")
    plug_in(probe, "a")
    assert not daemon.ended.done()


def restore(folder):
    [commands] = re.findall(r"```sh\n(mkdir old.*?)```", MANUAL, re.DOTALL)
    subprocess.run(["sh", "-ec", commands], cwd=folder, check=True)


def test_after_a_restore_and_a_loss_of_the_broker_no_number_falls(start_loop, mosquitto, tmp_path):
    daemon = start_loop()
    with Probe(mosquitto.port) as probe:
        plug_in(probe, "then")
        with (
            closing(sqlite3.connect(daemon.store.path)) as live,
            closing(sqlite3.connect(tmp_path / "backup.db")) as backup,
        ):
            live.backup(backup)
        last = plug_in(probe, "since")["seq"]
        for evse in ("then", "since"):
            plug_out(probe, evse)
    daemon.stop()
    restore(tmp_path)
    mosquitto.kill()
    mosquitto.start()
    start_loop()
    with Probe(mosquitto.port) as probe:
        assert min(plug_in(probe, "since")["seq"], probe.wait("evse/then/setpoint")["seq"]) > last


def test_a_restored_store_belongs_to_the_service_whoever_restores_it(tmp_path):
    (tmp_path / "backup.db").touch(0o400)
    if os.getuid() == 0:
        shutil.chown(tmp_path, 10_001, 10_001)
    restore(tmp_path)
    restored = (tmp_path / "state.db").stat()
    assert (restored.st_uid, restored.st_mode & 0o600) == (tmp_path.stat().st_uid, 0o600)
