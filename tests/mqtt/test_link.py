import queue
import socket
import subprocess
import threading

import pytest
import trustme
from structlog.testing import capture_logs

from controller.errors import InputError
from controller.mqtt import Link
from controller.mqtt.broker import embedded_broker
from controller.site.messages import Event, Limit, Status
from controller.site.settings import MqttSettings
from sim.probe import Probe
from sim.processes import free_port, wait_until

PLUG_IN = {"type": "plug_in", "session_id": "s1"}


@pytest.fixture
def connect(cleanup):
    """Gives a link that is online, and the queue of its deliveries."""

    def connect(settings, wait=True, **options):
        inbox = queue.Queue()
        options = {"hears": [Event], "on_delivery": inbox.put} | options
        link = cleanup.enter_context(Link(MqttSettings(**settings), "depot", "test", **options))
        if wait:
            wait_until(lambda: link.online, "the link")
        return link, inbox

    return connect


def test_messages_go_both_ways_and_the_will_is_sent_at_close(mosquitto, probe, connect):
    link, inbox = connect({"url": mosquitto.url}, will=Status(state="offline"))
    probe.send("evse/a/event", PLUG_IN)
    assert inbox.get(timeout=30).decode() == Event(evse_id="a", **PLUG_IN)
    sent = threading.Event()
    link.publish(Limit(power_kw=5), on_sent=sent.set)
    assert probe.wait("limit") == {"power_kw": 5}
    assert sent.wait(30)
    link.close()
    assert probe.wait("status") == {"state": "offline"}


def test_what_was_not_acknowledged_or_sent_while_away_comes_again(mosquitto, probe, connect):
    link, inbox = connect({"url": mosquitto.url}, manual_ack=True)
    probe.send("evse/done/event", PLUG_IN)
    probe.send("evse/owed/event", PLUG_IN)
    inbox.get(timeout=30).ack()
    inbox.get(timeout=30)
    link.close()
    probe.send("evse/away/event", PLUG_IN)
    _, inbox = connect({"url": mosquitto.url})
    assert [inbox.get(timeout=30).decode().evse_id for _ in range(2)] == ["owed", "away"]


def test_a_failing_callback_neither_ends_nor_stalls_the_link(mosquitto, probe, connect):
    seen = []

    def fail(delivery):
        seen.append(delivery)
        raise RuntimeError

    connect({"url": mosquitto.url}, manual_ack=True, on_delivery=fail)
    for _ in range(30):
        probe.send("evse/a/event", PLUG_IN)
    wait_until(lambda: len(seen) == 30)


def test_a_broker_that_is_absent_and_then_forgets_everything(mosquitto, connect):
    mosquitto.kill()
    changes = []
    link, inbox = connect(
        {"url": mosquitto.url},
        wait=False,
        on_online=lambda: changes.append("up"),
        on_offline=lambda: changes.append("down"),
    )
    link.publish(Status(state="online"))
    mosquitto.start()
    with Probe(mosquitto.port) as probe:
        assert probe.wait("status") == {"state": "online"}
    wait_until(lambda: changes)
    mosquitto.kill()
    mosquitto.start()
    wait_until(lambda: changes == ["up", "down", "up"])
    with Probe(mosquitto.port) as probe:
        probe.send("evse/a/event", PLUG_IN)
    assert inbox.get(timeout=30).decode().evse_id == "a"


def test_all_sites_can_be_heard(mosquitto, connect):
    _, inbox = connect({"url": mosquitto.url}, sites=["+"])
    with Probe(mosquitto.port, "north") as probe:
        probe.send("evse/a/event", PLUG_IN)
    assert inbox.get(timeout=30).site == "north"


def test_passwords(start_mosquitto, tmp_path, connect):
    passwords = tmp_path / "passwords"
    subprocess.run(["mosquitto_passwd", "-b", "-c", passwords, "me", "p@ss/word"], check=True)
    port = start_mosquitto(f"password_file {passwords}").port
    with capture_logs() as logs:
        link, _ = connect({"url": f"mqtt://me:hunter2@127.0.0.1:{port}"}, wait=False)
        wait_until(lambda: "refused the login" in str(logs))
        assert not link.online
        link.close()
    assert "hunter2" not in str(logs)
    connect({"url": f"mqtt://me:p%40ss%2Fword@127.0.0.1:{port}"})


def test_tls_checks_both_ends(start_mosquitto, tmp_path, connect):
    authority = trustme.CA()
    ca, other, server, client = (tmp_path / f"{n}.pem" for n in ("ca", "other", "server", "client"))
    authority.cert_pem.write_to_path(ca)
    trustme.CA().cert_pem.write_to_path(other)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
    authority.issue_cert("depot").private_key_and_cert_chain_pem.write_to_path(client)
    broker = start_mosquitto(
        f"cafile {ca}\ncertfile {server}\nkeyfile {server}\n"
        "require_certificate true\nallow_anonymous true"
    )
    url = f"mqtts://127.0.0.1:{broker.port}"
    for files, complaint in [
        ({"ca_file": other, "cert_file": client}, "certificate verify failed"),
        ({"ca_file": ca}, "warning"),
    ]:
        with capture_logs() as logs:
            link, _ = connect({"url": url} | files, wait=False)
            wait_until(lambda complaint=complaint: complaint in str(logs))
            assert not link.online
            link.close()
    connect({"url": url, "ca_file": ca, "cert_file": client})


@pytest.mark.parametrize("key", ["ca_file", "cert_file"])
def test_a_missing_certificate_is_named(tmp_path, key):
    settings = MqttSettings(url="mqtts://127.0.0.1", **{key: tmp_path / "absent.pem"})
    with pytest.raises(InputError, match=f"mqtt.{key}.*absent.pem"):
        Link(settings, "depot", "test")


def test_the_embedded_broker_delivers_only_what_was_asked_for():
    port = free_port()
    with embedded_broker(port), Probe(port) as probe:
        probe.send("limit", {"power_kw": 1}, retain=True)
        probe.wait("limit")
        probe.send("bridge", {"state": "online"}, retain=True)
        with Probe(port, topics=["bridge", "evse/#"]) as other:
            probe.send("evse/a/event", PLUG_IN)
            other.wait("evse/a/event")
        assert other.latest.keys() == {"bridge", "evse/a/event"}


def test_the_embedded_broker_says_when_its_port_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as other:
        port = other.getsockname()[1]
        with pytest.raises(InputError, match=f"{port}: address already in use"):
            embedded_broker(port).__enter__()
