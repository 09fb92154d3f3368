"""No circuit or phase goes over its limit, on random trees. The currents are added up afresh."""

from collections import Counter

import numpy as np
import pytest

from controller.site.messages import Limit, Signal
from tests.support.core import Site

LINES = ["L1", "L2", "L3"]


def random_site(random):
    def limits():
        both = {"limit_kw": random.uniform(5, 60), "limit_a": random.uniform(8, 70)}
        return {key: value for key, value in both.items() if random.random() < 0.7}

    names, circuits, chargers = ["site"], [], []
    for number in range(random.integers(0, 5)):
        circuits.append({"id": f"c{number}", "parent": str(random.choice(names))} | limits())
        names.append(f"c{number}")
    kinds = [{}, {"phases": 1}, {"phases": 1, "line_to_line": True}, {"kind": "dc", "max_kw": 50}]
    for number in range(random.integers(2, 10)):
        own = {
            "id": f"cp{number}",
            "circuit": str(random.choice(names)),
            "wiring": random.permutation(LINES).tolist(),
            "step_a": float(random.choice([0.1, 1])),
            "response_s": float(random.choice([0, 10])),
        }
        chargers.append(own | kinds[random.integers(4)])
    return {"site": limits(), "circuits": circuits, "chargers": chargers}


def loads(toml, setpoints, car_phases):
    """By circuit and line, with the line None for kW."""
    parents = {circuit["id"]: circuit["parent"] for circuit in toml["circuits"]}
    total = Counter()
    for charger in toml["chargers"]:
        if (setpoint := setpoints.get(f"{charger['id']}.1")) is None:
            continue
        if charger.get("kind") == "dc":
            lines, amperes, kw = LINES, setpoint.power_kw / 0.69, setpoint.power_kw
        elif charger.get("line_to_line"):
            lines, amperes = charger["wiring"][:2], setpoint.current_a
            kw = amperes * 0.398
        else:
            lines = charger["wiring"][: min(charger.get("phases", 3), car_phases[charger["id"]])]
            amperes, kw = setpoint.current_a, setpoint.current_a * 0.23 * len(lines)
        assert charger.get("kind") == "dc" or amperes == 0 or 6 <= amperes <= 32
        circuit = charger["circuit"]
        while circuit:
            total.update({(circuit, None): kw} | {(circuit, line): amperes for line in lines})
            circuit = parents.get(circuit)
    return total


def assert_within(toml, setpoints, car_phases):
    circuits = {each["id"]: each for each in toml["circuits"]} | {"site": toml["site"]}
    for (name, line), load in loads(toml, setpoints, car_phases).items():
        assert load <= circuits[name].get("limit_a" if line else "limit_kw", np.inf) + 1e-4


@pytest.mark.parametrize("seed", range(25))
def test_limits_hold_while_slow_cars_still_follow_their_last_setpoints(seed):
    random = np.random.default_rng(seed)
    toml = random_site(random)
    site = Site(**toml, control={"batteries": [2, "auto"][seed % 2]})
    slow = {f"{each['id']}.1" for each in toml["chargers"] if each["response_s"]}
    car_phases, busiest_kw = {}, 0
    for number in range(25):
        before = dict(site.setpoints)
        charger = toml["chargers"][random.integers(len(toml["chargers"]))]["id"]
        evse, luck = f"{charger}.1", random.random()
        if evse not in site.setpoints:
            car_phases[charger] = int(random.choice([1, 3]))
            told = {"phases": car_phases[charger]} if luck < 0.5 else {}
            need = {"hours": random.uniform(0.5, 6), "kwh": random.uniform(1, 50)}
            site.plug_in(evse, session_id=str(number), priority=number % 2, **need, **told)
        elif luck < 0.3:
            site.plug_out(evse, session_id=site.setpoints[evse].session_id)
        elif luck < 0.6:
            site.send(Signal(power_kw=random.uniform(0, 150)))
        elif luck < 0.8:
            site.send(Limit(power_kw=random.uniform(5, 100)))
        else:
            site.core.controller.abandon_plan()
            site.poll()
        lagging = {
            evse: max(new, before.get(evse, new) if evse in slow else new, key=lambda s: s.power_kw)
            for evse, new in site.setpoints.items()
        }
        assert_within(toml, lagging, car_phases)
        site.wait(random.choice([25, 400]))
        assert_within(toml, site.setpoints, car_phases)
        busiest_kw = max(busiest_kw, site.total_kw)
    assert busiest_kw > 0
