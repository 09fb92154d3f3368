"""Too many messages, and bad ones."""

import math

from controller.control import Controller
from controller.daemon import inbox
from controller.mqtt import Delivery
from controller.site.messages import Event, GridReading, Limit, Reading
from sim.probe import Probe
from sim.processes import wait_until
from tests.support.site import plug_in, send_event, setpoints


def test_a_flood_of_readings_crowds_out_no_event(start_loop, mosquitto):
    daemon = start_loop()
    with Probe(mosquitto.port, topics=["evse/+/setpoint"]) as probe:
        plug_in(probe, "noisy")
        for number in range(10_000):
            reading = {"session_id": "s-noisy", "power_kw": 3, "energy_kwh": number / 1e5}
            probe.publish("evse/noisy/meter", reading, qos=0)
            if number % 500 == 0:
                probe.publish(f"evse/{number}/event", {"type": "plug_in", "session_id": number})
        wait_until(lambda: len(setpoints(probe)) == 21)
    assert daemon.count("messages_refused_total") == 0


def test_a_full_inbox_drops_only_the_vehicles_older_readings(monkeypatch):
    monkeypatch.setattr(inbox, "MAX_BYTES", 100_000)
    drops = []
    box = inbox.Inbox(lambda: None, lambda: drops.append(1))
    for number in range(1000):
        box.put_reading(Delivery("a", b"%d" % number, "depot", Reading, False))
    for number in range(1000):
        box.put_reading(Delivery(f"b{number}", b"{}", "depot", Reading, False))
    box.put_reading(grid := Delivery("meter", b"{}", "depot", GridReading, False))
    box.put_message(event := Delivery("event", b"{}", "depot", Event, False))
    assert box.take_messages(math.inf) == [event]
    readings = box.take_readings(math.inf)
    assert [each.payload for each in readings if each.topic == "a"][-1] == b"999"
    assert readings[-1] is grid
    assert len(readings) < 200
    assert len(readings) + len(drops) == 2001


def test_a_burst_of_plug_ins_is_coalesced_and_none_is_dropped(start_loop, mosquitto):
    daemon = start_loop()
    with Probe(mosquitto.port, topics=["evse/+/setpoint"]) as probe:
        for number in range(300):
            probe.publish(f"evse/{number}/event", {"type": "plug_in", "session_id": "s"})
        wait_until(lambda: len(setpoints(probe)) == 300)
    wait_until(lambda: (plan := daemon.view().plan) and len(plan.request.demands) == 300)
    assert daemon.count("plans_total") < 100


def test_bad_messages_are_answered_and_never_come_back(start_loop, probe, monkeypatch):
    real = Controller.handle

    def handle(self, message, *more):
        assert not isinstance(message, Limit), "a bug"
        real(self, message, *more)

    monkeypatch.setattr(Controller, "handle", handle)
    daemon = start_loop()
    probe.send("evse/a/event", b" " * 300_000)
    probe.send("evse/a/event", b"[" * 10_000)
    send_event(probe, "a", "update")
    probe.send("limit", {"power_kw": 1})
    plug_in(probe, "a")
    assert [body["reason"] for body in probe.bodies("error")] == [
        "the payload has 300000 bytes, and the limit is 262144",
        "the payload is nested more than 16 levels deep",
        "there is no session 's-a' on this EVSE",
        "an internal error, which is in the log",
    ]
    daemon.stop()
    assert start_loop().count("messages_total") == 0
