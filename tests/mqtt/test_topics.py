import json
import re
from pathlib import Path

import pytest

from controller.mqtt import BadMessageError, decode, encode
from controller.mqtt.topics import TOPICS
from controller.site.messages import ClearSetpoint, ClearStatus, Event, Limit, VehicleReport

ROOT = "flexdepot/v1/depot/"
PAGE = (Path(__file__).parents[2] / "docs/mqtt.md").read_text(encoding="utf-8")


def event(fields):
    return b'{"type": "plug_in", "session_id": "s", %s}' % fields


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("limit", b"", "the payload is empty"),
        ("limit", b"42", "must be a JSON object"),
        ("limit", b"{'power_kw': 5}", "is not JSON"),
        ("limit", b'{"power_kw": "\xff"}', "is not JSON"),
        ("limit", b"{}", "power_kw: field required"),
        ("limit", b'{"power_kw": true}', "must be a number"),
        ("limit", b'{"power_kw": 1e999}', "finite number"),
        ("limit", b'{"power_kw": "NaN"}', "finite number"),
        ("limit", b'{"power_kw": -1}', "greater than or equal to 0"),
        ("limit", b'{"power_kw": %s}' % (b"9" * 5000), "power_kw|not JSON"),
        ("signal", b'{"power_kw": [1, 2]}', "needs start and period_minutes"),
        ("signal", b'{"power_kw": [%s1]}' % (b"1," * 10_000), "power_kw"),
        ("evse/a/event", event(b'"departure": "2026-03-02T18:00"'), "departure: .*timezone"),
        ("evse/a/event", event(b'"departure": "9999-01-01T00:00Z"'), "1970 and 2200"),
        ("evse/a/event", event(b'"vehicle_id": "\\ud800"'), "is not JSON"),
        ("evse/a/event", event(b'"x": %s' % (b"[" * 16 + b"]" * 16)), "nested more than 16"),
        ("evse/a/event", event(b'"x": "%s"' % (b"y" * 262_144)), "the limit is 262144"),
        ("evse//event", event(b'"x": 1'), "the EVSE id must have 1 to 128"),
        ("evse/a/meter", b'{"session_id": "s"}', "needs power_kw, energy_kwh or soc"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_refusals_name_the_cause(topic, payload, reason):
    with pytest.raises(BadMessageError, match=reason) as caught:
        decode(ROOT + topic, payload)
    assert len(str(caught.value)) < 200


def test_what_senders_commonly_get_wrong_is_understood():
    body = {
        "type": "plug_in",
        "session_id": 7,
        "max_kw": "11",
        "evse_id": "other",
        "x": [[{}]] * 20,
    }
    message = decode(ROOT + "evse/a/event", json.dumps(body).encode("utf-8-sig"))
    assert decode(ROOT + "limit", b'{"power_kw": 1, "end": 1800000000}').end.year == 2027
    assert message == Event(evse_id="a", type="plug_in", session_id="7", max_kw=11)


def test_a_vehicles_id_travels_in_its_topic():
    report = VehicleReport(vehicle_id="bus 12", soc_percent=35)
    topic, payload, *_ = encode("depot", report)
    assert (topic, json.loads(payload)) == (ROOT + "vehicle/bus 12/state", {"soc_percent": 35})
    assert decode(topic, payload) == report


@pytest.mark.parametrize(
    "message", [Limit(power_kw=None), ClearSetpoint(evse_id="cp 1.ø"), ClearStatus(evse_id="a")]
)
def test_nothing_is_a_message_too(message):
    assert decode(*encode("depot", message)[:2]) == message


def test_the_manual_names_every_topic_and_field():
    paths = [re.sub(r"(\w+)/\+", r"\1/<\1>", topic.path) for topic in TOPICS]
    assert [path for path in paths if f"`{path}`" not in PAGE] == []
    elsewhere = ("offer", "commitment", "regulation")
    kinds = [topic.kind for topic in TOPICS if not topic.path.startswith(elsewhere)]
    names = {name for kind in kinds for name in kind.model_fields} - {t.id_field for t in TOPICS}
    assert [name for name in names if f"`{name}`" not in PAGE] == []


def test_the_manuals_examples_are_sound():
    examples = re.findall(r"-t (\S+) (?:\\\s+)?-m '(.*)'", PAGE)
    assert examples
    assert all(decode(topic, payload.encode()) for topic, payload in examples)
