"""No message, refusal, dead thread or stalled log stops control or leaves it looking healthy."""

import json
import os
import resource
import signal
import socket
import subprocess
import sys
import threading

import pytest
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from controller.daemon import health
from controller.daemon.connection import Connection
from controller.mqtt.client import Client
from sim.probe import Probe
from sim.processes import wait_until
from tests.support.site import hours_ahead, plug_in, setpoints, wait_total

OPEN = "allow_anonymous true\n"
RULES = "topic readwrite #\nuser controller\ntopic readwrite #\n"


class NoReloader:
    refusal, waiting = None, ()


def test_refused_setpoints_are_named_and_sent_once_the_broker_allows(
    start_daemon, start_mosquitto, tmp_path
):
    (acl := tmp_path / "acl").write_text(f"{RULES}topic deny flexdepot/v1/depot/evse/a/setpoint\n")
    broker = start_mosquitto(f"{OPEN}acl_file {acl}")
    daemon = start_daemon(mqtt={"url": broker.url, "username": "controller"}, wait=False)
    with Probe(broker.port) as probe:
        wait_until(lambda: "in control" in daemon.log)
        probe.send("evse/a/event", {"type": "plug_in", "session_id": "s"})
        plug_in(probe, "allowed")
        wait_until(lambda: "evse/a/setpoint: not authorized" in daemon.get("/readyz").text)
        assert daemon.metric("flexdepot_part_failing", part="broker", cause="refusing") == 1
        assert daemon.metric("flexdepot_ready") == 0
        acl.write_text(RULES)
        broker.send_signal(signal.SIGHUP)
        probe.wait("evse/a/setpoint")
        daemon.wait_ready()


def test_a_broker_that_delivers_nothing_is_noticed(start_loop, start_mosquitto, tmp_path):
    (acl := tmp_path / "acl").write_text("topic write #\n")
    daemon = start_loop(mqtt={"url": start_mosquitto(f"{OPEN}acl_file {acl}").url})
    seen = health.Health(daemon.loop, daemon.store, NoReloader())
    assert wait_until(seen.unready) == ["the broker drops messages: check its access rules"]


def test_properties_that_the_client_library_rejects(start_loop, mosquitto, probe):
    daemon = start_loop()
    sender = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
    sender.connect("127.0.0.1", mosquitto.port)
    sender.loop_start()
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("source", "\ufeffexport")
    properties.ContentType = "\ufeff" * 100
    event = json.dumps({"type": "plug_in", "session_id": "s", "charge_now": True})
    sender.publish("flexdepot/v1/depot/evse/a/event", event, 1, properties=properties)
    probe.wait("evse/a/setpoint")
    sender.disconnect()
    assert daemon.loop.connection.generation == 1


@pytest.mark.parametrize("topic", ["evse/x/event", "meter"])
def test_a_huge_payload_is_refused_without_being_kept(start_loop, mosquitto, tmp_path, topic):
    start_loop()
    with (huge := tmp_path / "huge").open("wb") as file:
        file.truncate(size := 100 << 20)
    before_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with Probe(mosquitto.port, topics=["error"]) as probe:
        where = ["-p", str(mosquitto.port), "-t", f"flexdepot/v1/depot/{topic}"]
        subprocess.run(["mosquitto_pub", *where, "-q", "1", "-f", huge], check=True)
        assert f"the payload has {size} bytes" in probe.wait("error")["reason"]
    assert resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before_kb < 50_000


@pytest.mark.parametrize("stated", [True, False], ids=["MQTT 5", "3.1.1"])
def test_a_broker_that_hangs_up_on_large_packets(start_loop, start_mosquitto, monkeypatch, stated):
    real = Connection._open_session
    monkeypatch.setattr(Connection, "_open_session", lambda self, mqtt5: real(self, stated))
    broker = start_mosquitto(f"{OPEN}max_packet_size 1500")
    daemon = start_loop(mqtt={"url": broker.url})
    with Probe(broker.port) as probe:
        plug_in(probe, "a", energy_kwh=200, departure=hours_ahead(19))
        wait_until(lambda: "too large" in str(daemon.loop.connection.refusals))
        probe.send("limit", {"power_kw": 5})
        wait_total(probe, pytest.approx(4.97, abs=0.031))
    assert (daemon.loop.connection.generation == 1) == stated


def test_a_bug_in_the_network_thread_costs_only_a_reconnection(start_loop, probe, monkeypatch):
    start_loop()
    real = Client._handle_publish

    def fail_once(self):
        monkeypatch.setattr(Client, "_handle_publish", real)
        raise MemoryError

    monkeypatch.setattr(Client, "_handle_publish", fail_once)
    plug_in(probe, "a")
    assert Client._handle_publish is real


def test_a_stuck_loop_and_a_dead_thread_call_for_a_restart(start_loop, monkeypatch):
    daemon = start_loop()
    seen = health.Health(daemon.loop, daemon.store, NoReloader())
    assert seen.fatal() == seen.unready() == seen.concerns() == []
    with monkeypatch.context() as patch:
        patch.setattr(health, "STUCK_S", 0.2)
        threading.Timer(0, daemon.loop.call, [(released := threading.Event()).wait]).start()
        wait_until(lambda: seen.silent_s > 1.5)
        assert [(each.subject, each.cause) for each in seen.concerns()] == [("loop", "stuck")]
        released.set()

    monkeypatch.setattr(threading, "excepthook", lambda _: None)
    monkeypatch.setattr(Connection, "_survey", lambda *_: 1 / 0)
    daemon.loop.connection._renew()
    wait_until(lambda: seen.fatal() == ["the thread that connects to the broker has died"])


def test_the_watchdog_is_fed_and_concerns_are_logged(start_daemon, probe, monkeypatch):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0flexdepot-test-{os.getpid()}")
        systemd.settimeout(30)
        monkeypatch.setenv("NOTIFY_SOCKET", f"@flexdepot-test-{os.getpid()}")
        monkeypatch.setenv("WATCHDOG_USEC", "120000000")
        daemon = start_daemon()
        assert systemd.recv(100) == b"WATCHDOG=1"

    def told():
        lines = [json.loads(line) for line in daemon.log.splitlines()]
        return [(each["level"], each["subject"]) for each in lines if "concern" in each]

    probe.send("evse/a/status", {"online": True, "fault": "GroundFailure"})
    wait_until(lambda: told() == [("warning", "a")])
    assert daemon.metric("flexdepot_concerns", kind="charger") == 1
    probe.send("evse/a/status", {"online": True})
    wait_until(lambda: told() == [("warning", "a"), ("info", "a")])


STALLED_LOG = """
import sys, time, structlog
from controller import logs
logs.configure()
for number in range(300):
    structlog.get_logger().info("x" * 20_000)
while not logs.stalled_s() > 0.1:
    time.sleep(0.01)
print("went on", flush=True)
sys.stdin.read()
"""


def test_a_stalled_log_holds_nobody_up_and_says_what_it_lost():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", STALLED_LOG], text=True, **pipes) as child:
        guard = threading.Timer(60, child.kill)
        guard.start()
        assert child.stdout.readline() == "went on\n"
        written = 0
        while "lines_lost" not in (line := json.loads(child.stderr.readline())):
            written += 1
        guard.cancel()
    assert written + line["lines_lost"] == 300


def test_setpoints_return_after_the_broker_has_lost_them(start_loop, mosquitto, probe):
    start_loop()
    before = plug_in(probe, "a")
    mosquitto.kill()
    mosquitto.start()
    wait_until(lambda: setpoints(probe)["a"]["seq"] > before["seq"])
