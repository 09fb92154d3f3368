import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from controller.control import Controller
from controller.daemon.outbox import Outbox
from controller.site.messages import (
    ClearSetpoint,
    CommitmentAnswer,
    Event,
    EvseStatus,
    Setpoint,
    as_time,
)
from controller.site.settings import Settings


class SlowLink:
    online = False

    def __init__(self):
        self.sent, self.receipts, self.refusals = [], [], []

    def publish(self, message, on_sent, on_refused):
        self.sent.append(message)
        self.receipts.append(on_sent)
        self.refusals.append(on_refused)


def setpoint(evse, power_kw):
    fixed = {"session_id": "s", "seq": 1, "valid_until": as_time(0), "limited_by": "peak"}
    return Setpoint(evse_id=evse, power_kw=power_kw, **fixed)


def added_load(message, from_kw):
    """Two circuits, under one total."""
    odd = sum(message.evse_id.encode()) % 2
    return np.array([odd, 1 - odd, 1]) * (message.power_kw - from_kw)


def test_decreases_leave_first_and_only_the_newest_setpoint_leaves():
    link = SlowLink()
    outbox = Outbox(link, added_load, lambda: link.online)
    outbox.resume({evse: setpoint(evse, 5) for evse in "abc"})
    answers = [CommitmentAnswer(commitment_id=name, accepted=True) for name in "xy"]
    outbox.put([setpoint("a", 1), setpoint("b", 9), setpoint("new", 3), *answers], retry=True)
    outbox.put([setpoint("a", 8), setpoint("b", 2), ClearSetpoint(evse_id="c")])
    link.online = True
    outbox.send()
    news = [setpoint("new", 3), *answers]
    assert link.sent == [setpoint("b", 2), *news, ClearSetpoint(evse_id="c"), setpoint("a", 8)]


def test_a_new_session_waits_only_until_decreases_have_made_room_for_it():
    link = SlowLink()
    outbox = Outbox(link, added_load, lambda: True)
    outbox.resume({evse: setpoint(evse, 5) for evse in "acegi"})
    outbox.put([*(setpoint(evse, 3) for evse in "acegi"), setpoint("k", 3)], retry=True)
    assert "".join(each.evse_id for each in link.sent) == "ackegi"


def test_what_was_refused_or_lost_is_sent_again_unless_it_is_outdated():
    link = SlowLink()
    outbox = Outbox(link, added_load, lambda: True)
    outbox.put(setpoint(evse, 5) for evse in "abc")
    for settle in (link.receipts[0], *link.refusals[1:]):
        settle()
    assert outbox.has_refused
    outbox.put([setpoint("c", 4)], retry=True)
    assert link.sent[3:] == [setpoint("b", 5), setpoint("c", 4)]
    link.receipts[3]()
    outbox.resume({})
    outbox.put([], retry=True)
    assert link.sent[5:] == [setpoint("c", 4)]


STEP = st.tuples(st.lists(st.integers(0, 9), min_size=30, max_size=30), st.integers(0, 25))


@given(st.lists(STEP, min_size=2, max_size=6))
def test_no_circuit_is_overloaded_on_the_way_from_one_full_step_to_the_next(steps):
    link = SlowLink()
    outbox = Outbox(link, added_load, lambda: True)
    for number, (weights, receipts) in enumerate(steps):
        # Each step has two more sessions, and shares out 100 kW on each circuit.
        wants = [setpoint(str(n), w + 0.1) for n, w in enumerate(weights[: 20 + 2 * number])]
        sums = sum(added_load(each, 0) for each in wants)
        shares = [100 * (added_load(each, 0) / sums)[:2].sum() for each in wants]
        outbox.put(setpoint(each.evse_id, kw) for each, kw in zip(wants, shares, strict=True))
        for _ in range(min(receipts, len(link.receipts))):
            link.receipts.pop()()
    in_force = {}
    for message in link.sent:
        in_force[message.evse_id] = added_load(message, 0)
        assert (sum(in_force.values())[:2] < 100.001).all()


def test_an_increase_for_a_charger_in_trouble_frees_no_room():
    controller = Controller(Settings.model_validate({"site": {"limit_kw": 50}}))
    for evse in "ab":
        controller.handle(Event(evse_id=evse, type="plug_in", session_id="s"), 0)
    controller.handle(EvseStatus(evse_id="b", online=False), 0)
    assert controller.added_load(setpoint("a", 5), 2).tolist() == [3, 3]
    assert controller.added_load(setpoint("b", 5), 2).tolist() == [0, 0]
    assert controller.added_load(setpoint("b", 2), 5).tolist() == [-3, -3]


def test_a_long_queue_follows_the_brokers_receipts():
    link = SlowLink()
    outbox = Outbox(link, added_load, lambda: True)
    outbox.put(setpoint(str(number), 1) for number in range(100))
    assert len(link.sent) <= 20
    while link.receipts:
        link.receipts.pop()()
    assert (len(link.sent), outbox.empty) == (100, True)
