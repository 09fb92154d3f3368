"""The real daemon process against a real Mosquitto, through the public topics alone."""

import itertools
import socket
import subprocess

import pytest
import trustme

from sim.probe import Probe
from sim.processes import free_port, wait_until
from tests.support.site import hours_ahead, plug_in, plug_out, setpoints, wait_total


def test_a_day_at_the_depot(start_daemon, probe):
    daemon = start_daemon(site={"limit_kw": 20})
    probe.wait("status", lambda body: body == {"state": "online"})

    first = plug_in(probe, "a", energy_kwh=20, departure=hours_ahead(4))
    assert first.keys() == {"session_id", "seq", "power_kw", "valid_until", "limited_by"}
    plug_in(probe, "b", energy_kwh=20, departure=hours_ahead(4))
    # 40 kWh in four hours. The first minutes depend on what is left of the billing interval.
    plan = probe.wait("plan", lambda body: 9.5 < body["total_kw"][2] < 10.5)
    wait_until(lambda: 9.5 < sum(each["power_kw"] for each in setpoints(probe).values()) <= 20)
    assert plan["period_minutes"] == 15

    probe.send("signal", {"power_kw": 17})
    wait_total(probe, pytest.approx(17, abs=0.05))
    probe.send("limit", {"power_kw": 6})
    wait_total(probe, pytest.approx(5.97, abs=0.031))
    short = probe.wait("plan", lambda body: len(body["short"]) == 2)["short"]
    assert {each["evse"] for each in short} == {"a", "b"}

    probe.send("evse/b/event", b'{"type": "plug_in", "session_id": "x", "energy_kwh": NaN}')
    assert probe.wait("error") == {
        "topic": "flexdepot/v1/depot/evse/b/event",
        "reason": "energy_kwh: input should be a finite number",
    }
    plug_out(probe, "a")
    wait_total(probe, pytest.approx(5.97, abs=0.031))
    assert probe.wait("evse/b/setpoint")["session_id"] == "s-b"

    wait_until(lambda: daemon.metric("flexdepot_sessions") == 1)
    assert daemon.metric("flexdepot_limit_kilowatts") == 6
    assert daemon.metric("flexdepot_messages_refused_total", reason="malformed") == 1
    assert daemon.metric("flexdepot_energy_at_risk_kilowatthours") < 20
    assert daemon.metric("flexdepot_fallbacks_total") == 0
    assert daemon.metric("flexdepot_internal_errors_total") == 0
    assert daemon.get("/healthz").status_code == 200

    for evse in "ab":
        numbers = [body["seq"] for body in probe.bodies(f"evse/{evse}/setpoint") if body]
        assert all(a < b for a, b in itertools.pairwise(numbers))
    assert daemon.stop() == 0
    probe.wait("status", lambda body: body == {"state": "offline"})
    assert "Traceback" not in daemon.log


def test_windows_refit_on_the_clocks_grid(start_loop, probe):
    daemon = start_loop(clock={"speed": 900, "origin": hours_ahead(0)})
    wait_until(lambda: daemon.count("plans_total") >= 5)
    wait_until(lambda: len({body["start"] for body in probe.bodies("plan")}) >= 2)


def test_without_a_broker_it_starts_its_own(start_daemon, start_loop):
    port = free_port()
    daemon = start_daemon(mqtt={"embedded_port": port})
    with Probe(port) as probe:
        probe.wait("status", lambda body: body == {"state": "online"})
        assert plug_in(probe, "a")["power_kw"] > 0
        # Another site's daemon can use it by its url, though it speaks no MQTT 5.
        start_loop(site={"id": "north"}, mqtt={"url": f"mqtt://127.0.0.1:{port}"}).stop()
        assert daemon.stop() == 0
    assert "Traceback" not in daemon.log


def test_a_taken_port_is_a_mistake_in_the_settings(start_daemon):
    with socket.create_server(("127.0.0.1", 0)) as other:
        listen = f"127.0.0.1:{other.getsockname()[1]}"
        daemon = start_daemon(http={"listen": listen}, wait=False)
        assert daemon.wait() == 2
    assert "http.listen" in daemon.log
    assert "Traceback" not in daemon.log


def test_a_login_over_tls_leaves_no_secret_behind(start_daemon, start_mosquitto, tmp_path):
    authority, secret = trustme.CA(), "correct-horse"
    ca, server, client, logins = (tmp_path / name for name in ("ca", "server", "client", "logins"))
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(server)
    authority.issue_cert("depot").private_key_and_cert_chain_pem.write_to_path(client)
    subprocess.run(["mosquitto_passwd", "-b", "-c", logins, "me", secret], check=True)
    broker = start_mosquitto(
        f"cafile {ca}\ncertfile {server}\nkeyfile {server}\n"
        f"require_certificate true\npassword_file {logins}"
    )
    url = f"mqtts://me:{secret}@127.0.0.1:{broker.port}"
    daemon = start_daemon(mqtt={"url": url, "ca_file": ca, "cert_file": client})
    shown = daemon.get("/metrics").text
    broker.stop()
    wait_until(lambda: daemon.get("/readyz").status_code == 503)
    shown += daemon.get("/readyz").text
    assert daemon.get("/healthz").status_code == 200
    assert daemon.stop() == 0
    assert "lost the broker" in daemon.log
    assert secret not in shown + daemon.log


def test_sigterm_does_not_wait_for_a_solver(start_daemon, probe):
    daemon = start_daemon(control={"fit": "joint", "paper_fit_limit_s": 600})
    for number in range(12):
        plug_in(probe, f"e{number}", energy_kwh=20 + number, departure=hours_ahead(12 + number))
    assert daemon.stop() == 0
    assert "Traceback" not in daemon.log
