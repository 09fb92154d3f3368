"""The core behind a channel that repeats, reorders and loses messages, with restarts between."""

import shutil
import tempfile
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from controller.control import Controller, Planner, Refused
from controller.site.messages import ClearSetpoint, Event, Limit, Reading, Setpoint, as_time
from controller.site.settings import Settings
from controller.store import Store
from tests.support.core import MONDAY_S

LIMIT_KW = 20
SETTINGS = Settings.model_validate({"site": {"limit_kw": LIMIT_KW}, "offers": {"enabled": False}})
EVSES = st.sampled_from("abc")
PICK = st.integers(0, 5)
FATES = st.sampled_from(["now", "now", "later", "now and later", "lost"])


@dataclass
class Car:
    number: int
    energy_kwh: float = 0.0


class Channel(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.now_s, self.limit_kw = MONDAY_S, LIMIT_KW
        self.cars, self.every_car, self.in_flight, self.retained = {}, [], [], {}
        self.newest, self.ended, self.last_seq = {}, set(), 0
        self.start()

    def start(self):
        self.store = Store(self.folder / "state.db").__enter__()
        self.controller, self.planner = Controller(SETTINGS, self.store.state), Planner(SETTINGS)
        self.turn()

    def teardown(self):
        self.store.__exit__(None, None, None)
        shutil.rmtree(self.folder)

    def turn(self, replan=False):
        if replan or self.controller.wants_plan:
            plan = self.planner.plan(self.controller.request(self.now_s))
            self.controller.adopt(plan, self.now_s)
        messages = self.controller.step(self.now_s)
        self.store.save(self.controller.take_changes())
        seqs = [message.seq for message in messages if isinstance(message, Setpoint)]
        assert min(seqs, default=self.last_seq + 1) > self.last_seq
        self.last_seq = max([self.last_seq, *seqs])
        for message in messages:
            if isinstance(message, Setpoint):
                self.retained[message.evse_id] = message
            elif isinstance(message, ClearSetpoint):
                self.retained.pop(message.evse_id, None)

    def post(self, message, fate):
        if "now" in fate:
            self.deliver(message)
        if "later" in fate:
            self.in_flight.append(message)

    def deliver(self, message):
        with suppress(Refused):
            self.controller.handle(message, self.now_s)
        if isinstance(message, Event):
            number = int(message.session_id)
            if message.type == "plug_out":
                self.ended.add(number)
            elif number not in self.ended:
                self.newest[message.evse_id] = max(self.newest.get(message.evse_id, -1), number)
        self.turn()

    def event(self, evse, kind, **fields):
        self.pass_time(1)
        session_id = str(self.cars[evse].number)
        return Event(
            evse_id=evse, type=kind, session_id=session_id, time=as_time(self.now_s), **fields
        )

    @rule(evse=EVSES, fate=FATES, hours=st.integers(1, 9), kwh=st.integers(0, 60))
    def plug_in_or_out(self, evse, fate, hours, kwh):
        if evse in self.cars:
            self.post(self.event(evse, "plug_out"), fate)
            del self.cars[evse]
        else:
            self.cars[evse] = Car(len(self.every_car))
            self.every_car.append(self.cars[evse])
            departure = as_time(self.now_s + hours * 3600)
            self.post(self.event(evse, "plug_in", departure=departure, energy_kwh=kwh), fate)

    @precondition(lambda self: self.cars)
    @rule(pick=PICK, fate=FATES)
    def read_a_meter(self, pick, fate):
        evse = sorted(self.cars)[pick % len(self.cars)]
        self.pass_time(60)
        fields = {"energy_kwh": self.cars[evse].energy_kwh, "time": as_time(self.now_s)}
        self.post(Reading(evse_id=evse, session_id=str(self.cars[evse].number), **fields), fate)

    @precondition(lambda self: self.in_flight)
    @rule(pick=PICK)
    def deliver_late(self, pick):
        self.deliver(self.in_flight.pop(pick % len(self.in_flight)))

    @rule(power_kw=st.integers(0, 30))
    def set_a_limit(self, power_kw):
        self.limit_kw = min(power_kw, LIMIT_KW)
        self.deliver(Limit(power_kw=power_kw))

    @rule(seconds=st.sampled_from([30, 290]))
    def pass_time(self, seconds):
        for evse, car in self.cars.items():
            setpoint = self.retained.get(evse)
            if setpoint and setpoint.session_id == str(car.number):
                car.energy_kwh += setpoint.power_kw * seconds / 3600
        self.now_s += seconds
        self.turn(replan=seconds > 60)

    @rule()
    def restart(self):
        self.store.__exit__(None, None, None)
        self.start()

    @invariant()
    def limits_are_kept(self):
        assert sum(each.power_kw for each in self.retained.values()) <= self.limit_kw + 1e-6

    @invariant()
    def no_session_is_lost_or_revived(self):
        due = {evse: str(n) for evse, n in self.newest.items() if n not in self.ended}
        sessions = self.store.state.sessions.values()
        assert {each.evse_id: each.session_id for each in sessions} == due
        assert {evse: each.session_id for evse, each in self.retained.items()} == due

    @invariant()
    def no_energy_counts_twice(self):
        for session in self.store.state.sessions.values():
            assert session.register.total_kwh <= self.every_car[int(session.session_id)].energy_kwh
        assert set(Counter(each.session_id for each in self.store.state.history).values()) <= {1}


TestChannel = Channel.TestCase
TestChannel.settings = settings(max_examples=40, stateful_step_count=40)
