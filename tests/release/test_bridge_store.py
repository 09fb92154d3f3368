"""`e16f79b/bridge.db` was written by that release, and has every kind of record."""

import shutil
from contextlib import closing
from pathlib import Path

import pytest

from controller.ocpp.letters import Letter, Letters
from controller.ocpp.profiles import Style
from controller.ocpp.store import BridgeStore


@pytest.fixture(params=["as released", "saved again"])
def store(request, tmp_path):
    path = Path(shutil.copy(Path(__file__).parent / "e16f79b" / "bridge.db", tmp_path))
    if request.param == "saved again":
        BridgeStore(path).close()
    with closing(BridgeStore(path)) as store:
        yield store


def test_open_transactions_go_on(store):
    [charging], [waiting] = store.live_sessions["cp1"], store.live_sessions["cp2"]
    assert (charging.id, charging.transaction_id, charging.connector) == ("s-open", "41", 1)
    assert (charging.state, charging.request.vehicle_id) == ("open", "van-2")
    assert (charging.tally.energy_kwh, charging.tally.register_wh) == (1.25, 501_250)
    assert (waiting.state, waiting.awaits_tag, waiting.plug) == ("waiting", True, 1)


def test_ended_transactions_are_known_again(store):
    assert store.ended_session("cp1", "transaction_id", "40").tally.energy_kwh == 9
    assert store.ended_session("cp1", "start_key", "2/VAN5/0").state == "closed"


def test_what_chargers_hold_is_remembered(store):
    memory = store.memories["cp1"]
    assert (memory.connectors, memory.fallback_w, memory.guarded) == ({1, 2}, 4140, {0})
    assert (memory.borrowed, memory.exposed) == ({2: Style("connector", "A", "Relative", 1)}, {2})
    assert store.memories["cp2"].guarded == set()


def test_unsent_events_still_wait(store):
    [(_, event)] = store.unsent
    assert (event.type, event.evse_id, event.session_id) == ("plug_in", "cp1.1", "s-open")


def test_transaction_ids_go_on(store, monkeypatch):
    monkeypatch.setattr("time.time", lambda: 0)
    assert store.next_transaction_id() > 30_500_000


def test_it_has_gained_room_for_what_waits_for_a_backend(store):
    letters = Letters(store, "cp1")
    letters.keep(Letter("1.6", "StopTransaction", {"transactionId": 41}))
    assert Letters(store, "cp1").first().call == {"transactionId": 41}
