"""`flexdepot run` and `flexdepot bridge`, against a client that we did not write."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from sim.probe import Probe
from sim.processes import flexdepot, free_port, is_listening, wait_until
from sim.rig.profiles import Profile
from tests.support.ocpp import VERSIONS

PASSWORD = "a long enough password"


@pytest.fixture
def client(tmp_path):
    """The script, with ocpp-rpc installed beside it."""
    if not (shutil.which("npm") and shutil.which("node")):
        pytest.skip("npm is not installed")
    folder = shutil.copytree(Path(__file__).parent / "client", tmp_path / "client")
    options = ["--no-package-lock", "--no-audit", "--ignore-scripts", "--prefer-offline"]
    install = subprocess.run(["npm", "install", *options], cwd=folder, capture_output=True)
    if install.returncode:
        pytest.skip(f"npm cannot install ocpp-rpc: {install.stderr[-300:]}")
    return folder / "charger.js"


def test_ocpp_rpc_in_strict_mode_completes_a_controlled_session(client, start_daemon, cleanup):
    """Both versions share one site, which has the embedded broker."""
    ocpp_port, mqtt_port = free_port(), free_port()
    daemon = start_daemon(
        wait=False,
        mqtt={"embedded_port": mqtt_port},
        ocpp={"listen": f"127.0.0.1:{ocpp_port}", "meter_interval_s": 10},
        vehicles={"energy_kwh": 100, "stay_h": 1},
        chargers=[{"id": each, "fallback_a": 6, "password": PASSWORD} for each in VERSIONS],
    )
    bridge = cleanup.enter_context(flexdepot("bridge", daemon.config))
    daemon.wait_ready()
    probe = cleanup.enter_context(Probe(mqtt_port))
    wait_until(lambda: is_listening(ocpp_port), "the bridge", 60)
    probe.wait("bridge", lambda body: body["state"] == "online")

    for version in VERSIONS:
        output = client.with_name(f"{version}.jsonl")
        arguments = ["node", client, f"ws://127.0.0.1:{ocpp_port}/ocpp", version, PASSWORD, version]
        probe.send("limit", {"power_kw": 100})
        with output.open("w") as stdout:
            charger = subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=stdout, bufsize=0)
        cleanup.callback(charger.kill)
        play_session(probe, charger, output, f"evse/{version}.1")
    assert bridge.stop() == 0
    assert "breaks the schema" not in bridge.log
    assert probe.wait("bridge", lambda body: body["state"] == "offline")


def play_session(probe, charger, output, evse):
    def holds(purpose, current_a):
        assert charger.poll() is None
        profiles = (Profile.parse(json.loads(each)) for each in output.read_text().split())
        latest = {each.purpose: each.periods[0][1].value for each in profiles}
        return latest.get(purpose) == current_a

    wait_until(lambda: holds("default", 6) and holds("transaction", 32), "the first profiles")
    assert probe.wait(f"{evse}/event")["vehicle_id"] == "BUS1"
    # 8.1 A is a limit that float validators trip over.
    probe.send("limit", {"power_kw": 5.6})
    wait_until(lambda: holds("transaction", 8.1), "the lower profile")
    seq = probe.wait(f"{evse}/setpoint", lambda body: body["current_a"] == 8.1)["seq"]
    probe.wait(f"{evse}/result", lambda body: body["seq"] >= seq and body["status"] == "accepted")

    charger.stdin.write(b"meter\n")
    reading = probe.wait(f"{evse}/meter")
    assert (reading["power_kw"], reading["energy_kwh"]) == (5.5, 0.25)
    charger.communicate(b"stop\n", timeout=30)
    assert charger.returncode == 0
    probe.wait(f"{evse}/setpoint", lambda body: body is None)
