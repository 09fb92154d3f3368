from controller.daemon.outbox import Outbox
from controller.site.messages import ClearSetpoint, CommitmentAnswer, Setpoint, as_time


class SlowLink:
    online = False

    def __init__(self):
        self.sent, self.receipts = [], []

    def publish(self, message, on_sent):
        self.sent.append(message)
        self.receipts.append(on_sent)


def setpoint(evse, power_kw):
    fixed = {"session_id": "s", "seq": 1, "valid_until": as_time(0), "limited_by": "peak"}
    return Setpoint(evse_id=evse, power_kw=power_kw, **fixed)


def test_decreases_leave_first_and_only_the_newest_setpoint_leaves():
    link = SlowLink()
    outbox = Outbox(link, [setpoint(evse, 5) for evse in "abc"])
    answers = [CommitmentAnswer(commitment_id=name, accepted=True) for name in "xy"]
    outbox.put([setpoint("a", 1), setpoint("b", 9), setpoint("new", 3), *answers])
    outbox.put([setpoint("a", 8), setpoint("b", 2), ClearSetpoint(evse_id="c")])
    link.online = True
    outbox.send()
    lower = [setpoint("b", 2), ClearSetpoint(evse_id="c")]
    assert link.sent == [*lower, setpoint("new", 3), *answers, setpoint("a", 8)]


def test_a_long_queue_follows_the_brokers_receipts():
    link = SlowLink()
    link.online = True
    outbox = Outbox(link)
    outbox.put(setpoint(str(number), 1) for number in range(100))
    assert len(link.sent) <= 20
    while link.receipts:
        link.receipts.pop()()
    assert (len(link.sent), outbox.empty) == (100, True)
