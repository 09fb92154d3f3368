"""The controller, the bridge and Prometheus, as compose.yaml wires them."""

import json
import re

import httpx
import pytest
import yaml

from sim.processes import Process, free_port, is_listening, wait_until
from tests.support.deploy import DEPLOY, SECRET, need, run
from tests.support.site import hours_ahead, plug_in

PROMETHEUS = DEPLOY / "prometheus"
RARE = ("regulation_score_ratio", "source_distrusted", "part_failing", "concerns")


def get(port, path, **params):
    return httpx.get(f"http://127.0.0.1:{port}{path}", params=params, trust_env=False, timeout=30)


@pytest.fixture(scope="module")
def operator(stack):
    """A site with a vehicle, a grid meter and a signal, so that most series have a sample."""
    stack.start("controller", "FLEXDEPOT_SITE__LIMIT_A=160", "FLEXDEPOT_METER__STALE_S=900")
    stack.start("bridge", f"FLEXDEPOT_CHARGERS__CP1__PASSWORD={SECRET}")
    with stack.log_in("operator") as operator:
        operator.wait("status", lambda body: body == {"state": "online"}, 90)
        with stack.log_in("meter") as meter, stack.log_in("bay1") as charger:
            meter.send("meter", {"power_kw": 20})
            plug_in(charger, "bay1", energy_kwh=30, departure=hours_ahead(8))
        operator.send("signal", {"power_kw": 5})
        yield operator


def test_a_charger_is_controlled_and_cannot_publish_a_setpoint(stack, operator):
    operator.wait("bridge", lambda body: body == {"state": "online"}, 90)
    with stack.log_in("bay1") as charger:
        setpoint = charger.wait("evse/bay1/setpoint", lambda body: body["limited_by"] == "signal")
        assert setpoint["power_kw"] == pytest.approx(5, abs=0.05)
        for evse in ("bay1", "bay2"):
            charger.send(f"evse/{evse}/setpoint", setpoint | {"power_kw": 999}, retain=True)
        charger.send("evse/bay1/event", {"type": "update", "session_id": "unknown"})
    assert "unknown" in operator.wait("error")["reason"]
    assert 999 not in [body["power_kw"] for body in operator.bodies("evse/+/setpoint")]


def test_a_buyer_sees_the_site_through_a_portfolio(stack, operator):
    stack.start_portfolio()
    with stack.log_in("buyer", "portfolio") as buyer:
        buyer.wait("offer", lambda body: body and body["batteries"], 90)


def test_promtool_passes_the_configuration_and_a_test_of_each_alert():
    run("promtool", "check", "config", PROMETHEUS / "prometheus.yml")
    run("promtool", "test", "rules", PROMETHEUS / "alerts_test.yml")
    for rule in alerts():
        assert f"alertname: {rule['alert']}\n" in (PROMETHEUS / "alerts_test.yml").read_text()
        assert f"`{rule['alert']}`" in (DEPLOY.parent / "docs/deploy.md").read_text()


def test_promtool_passes_the_live_metrics(stack, operator):
    run("promtool", "check", "metrics", input=get(stack.ports[9464], "/metrics").text)


def test_every_query_finds_what_the_daemon_exports(stack, operator, tmp_path, cleanup):
    instance, port = f"127.0.0.1:{stack.ports[9464]}", free_port()
    config = (PROMETHEUS / "prometheus.yml").read_text().replace("controller:9464", instance)
    config = config.replace("bridge:9465", f"127.0.0.1:{stack.ports[9465]}")
    config = config.replace("15s", "1s").replace("alerts.yml", str(PROMETHEUS / "alerts.yml"))
    (tmp_path / "prometheus.yml").write_text(config)
    options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    command = [need("prometheus"), *options, f"--web.listen-address=127.0.0.1:{port}"]
    cleanup.enter_context(Process(command, tmp_path / "prometheus.log"))
    wait_until(lambda: is_listening(port) and get(port, "/-/ready").is_success, "Prometheus", 60)

    def finds(query):
        reply = get(port, "/api/v1/query", query=query.replace("$instance", instance)).json()
        assert reply["status"] == "success", reply
        return reply["data"]["result"]

    dashboard = json.loads((DEPLOY / "grafana/flexdepot.json").read_text())
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    others = [rule["expr"] for rule in alerts()] + [dashboard["templating"]["list"][0]["query"]]
    names = set(re.findall(r"flexdepot_\w+", " ".join(queries + others)))
    # These have no sample while all is well, or before a minute of regulation.
    rare = [f"flexdepot_{name}" for name in RARE]
    exported = get(stack.ports[9464], "/metrics").text
    assert [name for name in rare if f"# TYPE {name} gauge" not in exported] == []
    for query in [*queries, *names]:
        is_rare = any(name in query for name in rare)
        wait_until(lambda query=query, is_rare=is_rare: finds(query) or is_rare, query, 60)


def alerts():
    return yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]
