"""Each kind of link through the real daemon, which shares them to save starts."""

import signal as signals
import time

import pytest

from sim.processes import wait_until
from tests.support.links import SECRET, Meter, Utility, Web, awattar, eastron, signal
from tests.support.site import hours_ahead, plug_in, plug_out


def wait_kw(probe, evse, low_kw, high_kw):
    probe.wait(f"evse/{evse}/setpoint", lambda body: body and low_kw <= body["power_kw"] <= high_kw)


def wait_trouble(daemon, **causes):
    """Until the page names exactly these links."""

    def named():
        concerns = daemon.get("/api/v1/site").json()["concerns"]
        return {each["subject"]: each["cause"] for each in concerns if each["kind"] == "link"}

    wait_until(lambda: named() == causes, f"trouble {causes}")


def test_a_topic_a_price_feed_and_alerts(start_daemon, probe, cleanup):
    hook, feed = cleanup.enter_context(Web()), cleanup.enter_context(Web(503))
    daemon = start_daemon(
        site={"limit_kw": 50},
        control={"objective": "cost"},
        meter={"topic": "tele/gate/SENSOR", "power": "SML.Power_curr", "unit": "W"},
        prices={"url": f"{feed.url}/?key={SECRET}", "preset": "awattar", "poll_s": 1},
        alerts={"urls": [f"json://me:{SECRET}@{hook.address}/{SECRET}"], "settle_s": 0},
    )
    probe.client.publish("tele/gate/SENSOR", '{"SML": {"Power_curr": "on"}}')
    wait_trouble(daemon, meter="nonsense", prices="error")
    assert "no number" in probe.wait("error")["reason"]
    assert SECRET not in daemon.get("/api/v1/site").text

    probe.client.publish("tele/gate/SENSOR", '{"SML": {"Power_curr": 42000}}')
    feed.reply = awattar(time.time() // 3600 * 3600, [900, 900, 10, 10] + [900] * 20)
    wait_trouble(daemon)
    plug_in(probe, "a", energy_kwh=10, max_kw=22, departure=hours_ahead(8))
    # It waits for the cheap hours, which start between one and two hours from now.
    probe.wait("plan", lambda body: sum(body["total_kw"][4:17]) / 4 > 8)
    plug_out(probe, "a")

    plug_in(probe, "b", vehicle_id="van-7", energy_kwh=40, max_kw=22, departure=hours_ahead(1))
    wait_kw(probe, "b", 7, 8)
    [alert] = wait_until(lambda: hook.alerts)
    assert "van-7" in alert["message"]
    plug_out(probe, "b")
    wait_until(lambda: hook.alerts[1:])
    assert [each["type"] for each in hook.alerts] == ["warning", "success"]
    assert SECRET not in daemon.log + daemon.get("/metrics").text


def test_modbus_and_the_utility_across_a_reload_and_a_restart(start_daemon, probe, cleanup):
    meter, utility = (
        cleanup.enter_context(Meter(inputs=eastron(0))),
        cleanup.enter_context(Utility()),
    )
    daemon = start_daemon(
        site={"limit_kw": 100},
        meter={"modbus": meter.address, "preset": "eastron", "poll_s": 0.2},
        openadr={"url": utility.url},
    )

    def limit_kw():
        return daemon.metric("flexdepot_limit_kilowatts")

    meter.stop()
    wait_trouble(daemon, meter="unreachable")
    meter.start(inputs=eastron(12_500))
    wait_until(lambda: daemon.get("/api/v1/site").json()["other_kw"] == pytest.approx(12.5))

    probe.send("limit", {"power_kw": 70})
    utility.add("e", signal("SIMPLE", "level", time.time(), (60, 2)))
    wait_until(lambda: limit_kw() == 50 and utility.answers == {"e": ["optIn"]})

    daemon.config.write_text(daemon.config.read_text().replace("= 100", "= 120"))
    daemon.send_signal(signals.SIGHUP)
    wait_until(lambda: limit_kw() == 60)

    daemon.kill()
    utility.drop("e")
    daemon.start().wait_ready()
    wait_until(lambda: limit_kw() == 70)
