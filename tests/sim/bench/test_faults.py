import json

import pytest

from controller.control import State
from controller.site.records import Stay
from controller.state.journal import Ending
from sim.bench import faults
from sim.bench._chargers import Car
from sim.probe import Heard
from sim.processes import find_mosquitto


@pytest.mark.skipif(not find_mosquitto(), reason="Mosquitto is not installed")
def test_a_short_fault_run_loses_nothing(tmp_path):
    figures = faults.measure(tmp_path, kills=3, restarts=1, seed=1)
    assert figures["run"]["events"] > 50
    assert not any(figures["failures"].values()), figures


def test_the_audit_sees_each_kind_of_loss():
    cars = [Car(0, "lost", 0, 0), Car(1, "ousted", 0, 0, vehicle_id="van", left_s=1)]
    state = State(history=[Stay("ousted", 0, 1, 0)] * 2, endings={"1/ousted": Ending(1, None)})
    assert set(faults.audit_store(cars, state).values()) == {1}


def test_the_audit_sees_an_overload_and_numbers_that_are_reused_or_fall():
    cars = [Car(0, "a", 0, 0), Car(1, "b", 0, 0)]
    bodies = [{"session_id": car.session_id, "seq": 1, "power_kw": 60} for car in cars]
    bodies.append({"session_id": "a", "seq": 0, "power_kw": 0})
    heard = [Heard("", json.dumps(body).encode(), False, 0) for body in bodies]
    found = faults.audit_setpoints(cars, heard)
    assert found == {"limit_exceeded": 2, "numbers_reused": 1, "numbers_lowered": 1}
