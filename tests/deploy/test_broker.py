"""The shipped Mosquitto configuration: who may say and hear what."""

import subprocess

import pytest

from controller.mqtt.topics import TOPICS
from sim.processes import wait_until
from tests.support.deploy import SECRET, need

SELLING = {"status", "offer", "commitment/answer", "commitment/status"}
CHARGER_SAYS = ("event", "meter", "status", "result")


def evse(ids, *leaves):
    return {f"evse/{each}/{leaf}" for each in ids for leaf in leaves}


@pytest.mark.parametrize("login", ["bay1", "bridge", "meter", "operator", "buyer", "portfolio"])
def test_each_role_has_only_its_own_topics(stack, login):
    ids = ("bay2", login)
    every = {topic.path.replace("+", each) for topic in TOPICS for each in ids}
    says, hears = {
        "bay1": (evse([login], *CHARGER_SAYS), evse([login], "setpoint")),
        "bridge": (
            evse(ids, *CHARGER_SAYS) | {"bridge", "bridge/answer"},
            evse(ids, "setpoint") | {"status", "bridge/command"},
        ),
        "meter": ({"meter"}, set()),
        "operator": (
            evse(ids, "event")
            | evse([login], *CHARGER_SAYS)
            | {"limit", "signal", "prices", *(f"vehicle/{each}/state" for each in ids)},
            every - {"bridge/command", "bridge/answer"},
        ),
        "buyer": ({"commitment", "regulation/signal"}, SELLING | {"offer/csv", "regulation"}),
        "portfolio": ({"commitment"}, SELLING),
    }[login]

    def heard(probe, sender):
        # The broker answers in order, so all that it let through has come by this receipt.
        probe.send("sync", None)
        return {item.topic for item in probe.heard if item.payload == sender.encode()}

    with stack.log_in("controller") as controller, stack.log_in(login) as role:
        for topic in every:
            role.send(topic, b"role")
            controller.send(topic, b"controller")
        wait_until(lambda: heard(controller, "role") >= says and heard(role, "controller") >= hears)
        assert heard(controller, "role") == says
        assert heard(role, "controller") == hears


def publish(stack, port, *options):
    command = [need("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(stack.ports[port]), "-t", "x"]
    return subprocess.run([*command, "-n", *options], capture_output=True, text=True)


@pytest.mark.parametrize("port", [1883, 1884])
def test_there_is_no_way_in_without_a_password(stack, port):
    assert publish(stack, port, "-u", "bay1", "-P", SECRET).returncode == 0
    assert "not authorised" in publish(stack, port).stderr
    assert "not authorised" in publish(stack, port, "-u", "bay1", "-P", "wrong").stderr


def test_a_device_cannot_choose_its_client_id(stack):
    publish(stack, 1883, "-u", "bay2", "-P", SECRET, "-i", "flexdepot-depot-daemon")
    wait_until(lambda: " as bay2 " in stack.broker.log)
    assert "flexdepot-depot-daemon" not in stack.broker.log
