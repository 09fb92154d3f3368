"""`flexdepot run` and `flexdepot bridge`, between chargers and a backend that we did not write."""

import json
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

import httpx
import pytest
from click.testing import CliRunner

from controller.cli import main
from sim.probe import Probe
from sim.processes import flexdepot, free_port, is_listening, wait_until
from sim.rig.profiles import Profile, Store
from tests.support.ocpp import VERSIONS, backend_profile

PASSWORD = "a long enough password"
TOKEN = "a-long-enough-token"


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    """Their folder, with ocpp-rpc installed in it."""
    if not (shutil.which("npm") and shutil.which("node")):
        pytest.skip("npm is not installed")
    folder = shutil.copytree(Path(__file__).parent / "client", tmp_path_factory.mktemp("npm") / "a")
    options = ["--no-package-lock", "--no-audit", "--ignore-scripts", "--prefer-offline"]
    install = subprocess.run(["npm", "install", *options], cwd=folder, capture_output=True)
    if install.returncode:
        pytest.skip(f"npm cannot install ocpp-rpc: {install.stderr[-300:]}")
    return folder


class Node:
    """A script that takes commands, and prints lines of JSON."""

    def __init__(self, output, *arguments):
        self._output = output
        with output.open("a") as stdout:
            self.process = subprocess.Popen(
                ["node", *map(str, arguments)], stdin=subprocess.PIPE, stdout=stdout, bufsize=0
            )

    def tell(self, *commands):
        self.process.stdin.write("".join(f"{each}\n" for each in commands).encode())

    def lines(self):
        assert self.process.poll() is None
        return [json.loads(each) for each in self._output.read_text().split("\n")[:-1]]

    def holds(self, purpose):
        profiles = (Profile.parse(each["profile"]) for each in self.lines() if each["profile"])
        return [None, *(x.periods[0][1].value for x in profiles if x.purpose == purpose)][-1]


@pytest.fixture
def node(scripts, tmp_path, cleanup):
    def start(name, script, *arguments):
        started = Node(tmp_path / f"{name}.jsonl", scripts / script, *arguments)
        cleanup.callback(started.process.kill)
        return started

    return start


@pytest.fixture
def start_site(start_daemon, cleanup):
    """Both versions share one site, which has the embedded broker."""

    def start(ocpp, **sections):
        ocpp_port, mqtt_port = free_port(), free_port()
        daemon = start_daemon(
            wait=False,
            mqtt={"embedded_port": mqtt_port},
            ocpp={"listen": f"127.0.0.1:{ocpp_port}", "meter_interval_s": 10} | ocpp,
            vehicles={"energy_kwh": 100, "stay_h": 1},
            chargers=[{"id": each, "fallback_a": 6, "password": PASSWORD} for each in VERSIONS],
            **sections,
        )
        bridge = cleanup.enter_context(flexdepot("bridge", daemon.config))
        daemon.wait_ready()
        probe = cleanup.enter_context(Probe(mqtt_port))
        wait_until(lambda: is_listening(ocpp_port), "the bridge", 60)
        probe.wait("bridge", lambda body: body["state"] == "online")
        return daemon, bridge, probe, f"ws://127.0.0.1:{ocpp_port}/ocpp"

    return start


def test_a_controlled_session_with_operations_a_reload_and_monitoring(start_site, node):
    monitor = f"127.0.0.1:{free_port()}"
    daemon, bridge, probe, url = start_site({"metrics_listen": monitor}, http={"token": TOKEN})

    def operate(*arguments):
        return CliRunner().invoke(main, ["charger", *arguments, "--config", str(daemon.config)])

    def reload(old, new, logged):
        daemon.config.write_text(daemon.config.read_text().replace(old, new))
        bridge._child.send_signal(signal.SIGHUP)
        wait_until(lambda: logged in bridge.log, logged)

    assert "not connected" in operate("unlock", "1.6").output
    for version in VERSIONS:
        probe.send("limit", {"power_kw": 100})
        charger = node(version, "charger.js", url, version, PASSWORD, version)
        play_session(probe, charger, f"evse/{version}.1")
        assert operate("unlock", version).output == "Unlocked\n"
        trace = operate("trace", version).output
        assert "SetChargingProfile" in trace and "BUS1" not in trace
        assert operate("stop", version).exit_code == 0
        probe.wait(f"evse/{version}.1/setpoint", lambda body: body is None)
        if version == "1.6":
            reload('"fallback_a" = 6', '"fallback_a" = 3', "refused the new settings")
            probe.wait("bridge", lambda body: "fallback_a" in str(body.get("problems")))
            reload('"fallback_a" = 3', '"fallback_a" = 7', "reloaded")
            wait_until(lambda charger=charger: charger.holds("default") == 7, "the new fallback")
            reload('"fallback_a" = 7', '"fallback_a" = 6', "reloaded")
            reload(url.split("/")[2], "127.0.0.1:1", '"keys": ["ocpp.listen"]')
            assert "disconnected" not in bridge.log
        charger.process.communicate(timeout=30)
        assert charger.process.returncode == 0

    with httpx.Client(trust_env=False) as http:
        assert http.post(f"{daemon.url}/api/v1/chargers/1.6/trace", json={}).status_code == 401
        assert http.head(f"http://{monitor}/readyz").status_code == 200
        wanted = 'flexdepot_bridge_commands_total{status="accepted"} 6.0'
        wait_until(lambda: wanted in http.get(f"http://{monitor}/metrics").text, "the metrics")
    assert bridge.stop() == 0
    assert "breaks the schema" not in bridge.log
    assert probe.wait("bridge", lambda body: body["state"] == "offline")


def play_session(probe, charger, evse):
    wait_until(lambda: (charger.holds("default"), charger.holds("transaction")) == (6, 32))
    assert probe.wait(f"{evse}/event")["vehicle_id"] == "BUS1"
    # 8.1 A is a limit that float validators trip over.
    probe.send("limit", {"power_kw": 5.6})
    wait_until(lambda: charger.holds("transaction") == 8.1, "the lower profile")
    seq = probe.wait(f"{evse}/setpoint", lambda body: body["current_a"] == 8.1)["seq"]
    probe.wait(f"{evse}/result", lambda body: body["seq"] >= seq and body["status"] == "accepted")
    charger.tell("meter")
    reading = probe.wait(f"{evse}/meter")
    assert (reading["power_kw"], reading["energy_kwh"]) == (5.5, 0.25)


def test_sessions_are_billed_though_the_backend_and_then_the_bridge_are_killed(
    start_site, node, cleanup, monkeypatch, tmp_path
):
    port, limit_a = free_port(), 24
    # The bridge must start although its metrics cannot have their port.
    busy = cleanup.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1]
    ocpp = {"backend_url": f"ws://127.0.0.1:{port}/csms", "metrics_listen": f"127.0.0.1:{busy}"}
    backend = node("backend", "backend.js", port, PASSWORD, 100)
    wait_until(lambda: is_listening(port), "the backend")
    _, bridge, probe, url = start_site(ocpp, site={"limit_a": limit_a})
    chargers = {each: node(each, "charger.js", url, each, PASSWORD, each) for each in VERSIONS}

    def each_charger(*commands, until, what):
        for version, charger in chargers.items():
            charger.tell(*commands)
            wait_until(lambda version=version: until(version), f"{what} in {version}", 60)

    def command(version, action, params):
        backend.tell(json.dumps([version, action, params]))

    def energy_kwh(version):
        heard = probe.latest.get(f"evse/{version}.1/meter")
        return heard and heard.body["energy_kwh"]

    each_charger("meter", until=lambda x: bills(backend, x) == [(250, False)], what="billing")
    each_charger(until=lambda x: chargers[x].holds("transaction"), what="a profile")
    for current_a in (32, 0):
        for version in VERSIONS:
            command(version, "SetChargingProfile", backend_profile(version, current_a))
    each_charger(until=lambda x: chargers[x].holds("transaction") == 0, what="the backend's limit")
    for version in VERSIONS:
        command(version, "ClearChargingProfile", {})
    each_charger(until=lambda x: chargers[x].holds("transaction"), what="its end")

    backend.process.kill()
    swap = "stop", "start", "meter", "meter"
    each_charger(*swap, until=lambda x: energy_kwh(x) == 0.5, what="a second session")
    bridge.kill()
    each_charger("meter", until=lambda _: True, what="nothing")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(tmp_path / "notify"))
        systemd.settimeout(60)
        monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "notify"))
        monkeypatch.setenv("WATCHDOG_USEC", "120000000")
        bridge.start()
        assert systemd.recv(100) == b"WATCHDOG=1"
    each_charger(until=lambda x: energy_kwh(x) == 0.75, what="the reading that waited")
    backend = node("backend", "backend.js", port, PASSWORD, 200)
    running = [(250, True), (750, False)]
    each_charger(until=lambda x: bills(backend, x) == running, what="the messages that waited")
    command("1.6", "RemoteStopTransaction", {"transactionId": 200})
    command("2.0.1", "RequestStopTransaction", {"transactionId": "tx-2"})
    billed = [(250, True), (750, True)]
    each_charger(until=lambda x: bills(backend, x) == billed, what="the remote stop")

    assert "ocpp.metrics_listen" in bridge.log
    assert [x["action"] for x in backend.lines()].count("Authorize") == 2
    assert 12 < most_allowed_a(chargers) <= limit_a


def bills(backend, version):
    """The energy of each transaction as the backend has heard of it, and whether it has ended."""
    registers, ended = {}, set()
    for line in (each for each in backend.lines() if each["charger"] == version):
        call = line["params"] | line["params"].get("transactionInfo", {}) | line["answer"]
        samples = [each["sampledValue"][0]["value"] for each in call.get("meterValue", [])]
        samples += [call[key] for key in ("meterStart", "meterStop") if key in call]
        if samples:
            registers.setdefault(call["transactionId"], []).extend(map(int, samples))
        if "meterStop" in call or call.get("eventType") == "Ended":
            ended.add(call["transactionId"])
    assert all(each == sorted(each) for each in registers.values())
    return [(each[-1] - each[0], number in ended) for number, each in registers.items()]


def most_allowed_a(chargers):
    """The most that their profiles allowed together, at any change and long after the last."""
    stores, most_a = {version: Store(version) for version in chargers}, 0
    sent = [(x["time_s"], version, x) for version, each in chargers.items() for x in each.lines()]
    for time_s, version, line in sorted(sent, key=lambda each: each[0]):
        if line["profile"]:
            stores[version].install(Profile.parse(line["profile"]))
        else:
            stores[version].clear(purpose="TxProfile")
        for at_s in (time_s, time.time() + 86400):
            limits = [
                store.limit("transaction", 1, at_s, 0) or store.limit("default", 1, at_s, 0)
                for store in stores.values()
                if store.profiles
            ]
            most_a = max(most_a, sum(each.value for each in limits))
    return most_a
