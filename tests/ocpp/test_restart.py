"""Bridge and controller agree on who is plugged in, whichever of them was away."""

import sqlite3
import time
from contextlib import closing

import pytest

from controller.errors import InputError
from controller.ocpp import Bridge
from controller.site.messages import BridgeStatus, Event, EvseStatus, Status
from sim.rig.plugs import Car
from tests.support.ocpp import allowed_a, until

pytestmark = pytest.mark.anyio


async def test_a_session_and_its_energy_survive_a_restart(bench):
    charger = await bench.scripted()
    number = await charger.start(meterStart=1000)
    await until(lambda: bench.status().guarded)
    session = bench.session()
    await bench.restart()
    assert (bench.status().online, bench.status().guarded) == (False, True)
    charger = await bench.scripted(boots=False)
    await charger.meter({"value": "5000"}, transactionId=number)
    assert (bench.reading().session_id, bench.reading().energy_kwh) == (session, 4)
    assert await bench.command(16) == "accepted"
    await charger.stop(number, meterStop=5000)
    assert await charger.start(meterStart=5000) > number


async def test_cars_that_came_and_went_while_the_bridge_was_down(bench, version, short_boot_wait):
    leaving = await bench.charging(version, "no_stop", "silent_reconnect")
    coming = bench.virtual(version, "silent_reconnect", index=1)
    await until(lambda: bench.status("cp2.1").guarded)
    await bench.stop()
    await until(lambda: leaving.trouble and coming.trouble)
    leaving.unplug()
    coming.plug_in(Car())
    await bench.restart()
    await until(lambda: bench.session("cp2.1") and not bench.session())


async def test_a_lost_file_is_made_up_for_by_the_chargers(bench, version, tmp_path):
    await bench.start(connectors=2)
    station = await bench.charging(version)
    station.plug_in(Car(), 2)
    await until(lambda: station.dialer.is_idle)
    await bench.stop()
    (tmp_path / "state.db.bridge").unlink()
    bench.sent.clear()
    await bench.restart()
    await until(lambda: bench.session() and bench.session("cp1.2"))
    assert [await bench.command(16), await bench.command(10, "cp1.2")] == ["accepted"] * 2
    assert [allowed_a(station, number=number) for number in (1, 2)] == [16, 10]


async def test_events_that_the_broker_never_took_are_sent_after_a_restart(bench):
    charger = await bench.scripted()
    bench.is_receiving = False
    await charger.stop(await charger.start())
    bench.is_receiving = True
    await bench.restart()
    assert bench.events() == ["plug_in", "plug_out"]


async def test_after_an_outage_of_the_broker_states_go_first_and_then_events(bench):
    charger = await bench.scripted()
    bench.bridge.broker_lost()
    await charger.start()
    await charger.meter({"value": "100"})
    bench.sent.clear()
    bench.bridge.broker_found()
    assert [type(each) for each in bench.sent] == [EvseStatus, BridgeStatus, Event]


async def test_a_controller_that_has_forgotten_a_session_is_told_again(bench):
    await bench.charging("2.0.1", vehicle_id="BUS1", stay_h=2, energy_kwh=41)
    setpoint = bench.send_setpoint(16, seq=1000, valid_s=0.2)
    bench.bridge.hear(Status(state="offline"))
    await until(lambda: time.time() > setpoint.valid_until.timestamp())
    bench.bridge.hear(Status(state="online"))
    await until(lambda: bench.events() == ["plug_in", "update", "plug_in"])
    first, _, again = bench.of(Event)
    assert (again.session_id, again.vehicle_id, again.energy_kwh) == (first.session_id, "BUS1", 41)
    assert await bench.command(10, seq=1) == "accepted"


async def test_a_changed_fallback_is_not_claimed_until_it_is_installed(bench):
    station = await bench.charging()
    station.disconnect()
    await bench.start(fallback_a=0)
    assert not bench.status().guarded
    station.reconnect()
    await until(lambda: bench.status().guarded)
    assert allowed_a(station) == 0


async def test_a_second_bridge_cannot_take_the_file(bench):
    await bench.start()
    with pytest.raises(InputError, match="another bridge is using it"):
        await Bridge(bench.settings, bench).__aenter__()


@pytest.mark.parametrize(
    ("sql", "cause"),
    [
        ("PRAGMA user_version = 99", "a newer version"),
        ("PRAGMA application_id = 1", "not a bridge's file"),
        ("INSERT INTO chargers VALUES ('cp1', '{')", "it is damaged. Move it away"),
    ],
)
async def test_a_file_that_cannot_be_used_is_named_and_left_alone(bench, tmp_path, sql, cause):
    await bench.start()
    await bench.stop()
    path = tmp_path / "state.db.bridge"
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(sql)
    before = path.read_bytes()
    with pytest.raises(InputError, match=f"ocpp.state_path: .*state.db.bridge: .*{cause}"):
        await bench.restart()
    assert path.read_bytes() == before
