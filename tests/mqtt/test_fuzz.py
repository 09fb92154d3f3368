"""Odd payloads, from the bytes to the setpoints and the store. Each is used or refused cleanly.

For a long run: pytest tests/mqtt/test_fuzz.py --hypothesis-profile long
"""

import json
from contextlib import suppress
from copy import deepcopy
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.control import Controller, Planner, Refused
from controller.market.offers import make_offer
from controller.metrics import Metrics
from controller.mqtt import BadMessageError, decode, encode
from controller.mqtt.topics import BY_KIND, TOPICS
from controller.site.messages import Inbound, Setpoint, as_time
from controller.site.settings import Settings
from controller.store import Store

# What earlier tests' servers left open is collected at any time, and is no fault of a message.
pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)

NOW_S = 1_800_000_000
LIMIT_KW = 30
SETTINGS = {
    "site": {"limit_kw": LIMIT_KW},
    "control": {"period_minutes": 60, "horizon_h": 6},
    "chargers": [{"id": "cp", "fallback_a": 6}],
}


def later(seconds):
    return as_time(NOW_S + seconds).isoformat()


PLUG_IN = {"type": "plug_in", "session_id": "s", "departure": later(9000), "energy_kwh": 20}
STORAGE = {"discharge_kw": 10, "capacity_kwh": 50, "stored_kwh": 20}
PERIODS = {"start": later(0), "period_minutes": 60}
SOUND = [
    ("evse/+/event", PLUG_IN),
    ("evse/+/event", PLUG_IN | {"session_id": "t", "vehicle_id": "a", "capacity_kwh": 50}),
    ("evse/+/event", PLUG_IN | STORAGE | {"type": "update"}),
    ("evse/+/event", {"type": "update", "session_id": "s"}),
    ("evse/+/event", {"type": "plug_out", "session_id": "s"}),
    ("evse/+/event", {"type": "booking", "session_id": "t", "arrival": later(3600)}),
    ("evse/+/meter", {"session_id": "s", "power_kw": 5, "energy_kwh": 1}),
    ("evse/+/status", {"online": True}),
    ("evse/+/result", {"session_id": "s", "seq": 1, "status": "accepted"}),
    ("vehicle/+/state", {"soc_percent": 50}),
    ("bridge", {"state": "offline"}),
    ("meter", {"power_kw": 12}),
    ("limit", {"power_kw": 10}),
    ("signal", {"power_kw": 10}),
    ("signal", PERIODS | {"power_kw": [5, 10]}),
    ("prices", PERIODS | {"price_per_kwh": [0.1, 0.2]}),
    ("commitment", PERIODS | {"commitment_id": "c", "power_kw": [None, 10]}),
    ("regulation/signal", {"level": 0.5}),
]
KINDS = {BY_KIND[kind].path: kind for kind in get_args(Inbound)}

NUMBERS = st.sampled_from(
    [0, -0.0, 5e-324, 1e-9, 1e-3, 1, -1, 3, 100, 1440, 1e4, -1e4, 1e5, -1e5, 1e7, -1e7]
)
TIMES = st.sampled_from(
    [
        *map(later, (0, 1e-6, 1, -1, 3600, -86_400, 86_400 * 400)),
        *("1970-01-01T00:00+23:59", "2199-12-31T23:59:59-23:59"),
    ]
)
JUNK = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner),
    max_leaves=4,
)


def edges_of(field):
    """Values that are likely to pass the parser, and so to reach the controller."""
    kind = str(field.annotation)
    if "PowerWindow" in kind:
        return st.lists(st.fixed_dictionaries({"start": TIMES, "end": TIMES, "max_kw": NUMBERS}))
    if "tuple" in kind:
        return NUMBERS | st.lists(NUMBERS, max_size=4)
    if "Datetime" in kind:
        return TIMES
    return st.booleans() if kind.startswith(("bool", "<class 'bool")) else NUMBERS


@st.composite
def messages(draw):
    path, body = draw(st.sampled_from(SOUND))
    fields = KINDS[path].model_fields
    for name in draw(st.lists(st.sampled_from(sorted(fields)), max_size=3)):
        body = body | {name: draw(edges_of(fields[name]) if draw(st.integers(0, 9)) else JUNK)}
    return path.replace("+", draw(st.sampled_from(["a", "cp.1"]))), body


def untouchable(state, topic):
    """What a refused message may not change. A reading may cost its meter trust, and no more."""
    requests = {key: (each.request, each.grant) for key, each in state.sessions.items()}
    return deepcopy((requests if topic.endswith("/meter") else state.sessions, state.orders))


def run(path, script, objective="peak"):
    settings = Settings.model_validate(SETTINGS).changed(control={"objective": objective})
    planner, now_s = Planner(settings), NOW_S
    with Store(path) as store:
        controller = Controller(settings, store.state)
        for topic, body in [("evse/a/event", PLUG_IN), ("evse/cp.1/event", PLUG_IN), *script]:
            now_s += 40
            # Time alone changes sessions too.
            sent = controller.step(now_s)
            before = untouchable(store.state, topic)
            try:
                message = decode(f"flexdepot/v1/depot/{topic}", json.dumps(body).encode())
                controller.handle(message, now_s)
            except (BadMessageError, Refused):
                assert untouchable(store.state, topic) == before
            sent += controller.step(now_s)
            if controller.wants_plan:
                controller.adopt(plan := planner.plan(controller.request(now_s)), now_s)
                controller.adopt_offer(make_offer(plan, settings))
                sent += controller.step(now_s)
            for each in sent:
                decode(*encode("depot", each)[:2])
            in_force = [each for each in controller.republish() if isinstance(each, Setpoint)]
            room_kw = LIMIT_KW - min(controller.view(now_s).assumed_other_kw, 0)
            assert sum(each.power_kw for each in in_force) <= room_kw + 1e-6
        metrics = Metrics("depot", [])
        metrics.watch(lambda: controller.view(now_s))
        assert b"NaN" not in metrics.text()
        assert store.save(controller.take_changes())
    with Store(path) as store:
        assert store.trouble is None
        Controller(settings, store.state).step(now_s)


def test_every_inbound_topic_is_fuzzed_from_a_sound_message():
    assert {path for path, _ in SOUND} == KINDS.keys()
    for path, body in SOUND:
        assert decode(f"flexdepot/v1/depot/{path.replace('+', 'a')}", json.dumps(body).encode())


@given(st.lists(messages(), min_size=1, max_size=6), st.sampled_from(["peak", "cost", "follow"]))
def test_odd_messages(tmp_path_factory, script, objective):
    run(tmp_path_factory.mktemp("fuzz") / "state.db", script, objective)


@given(
    st.sampled_from(TOPICS), st.text(max_size=5), st.binary() | JUNK.map(json.dumps).map(str.encode)
)
def test_odd_bytes(topic, evse, payload):
    with suppress(BadMessageError):
        message = decode(topic.filter("depot").replace("+", evse), payload)
        assert message is None or BY_KIND[type(message)] is topic
