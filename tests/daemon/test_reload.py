"""New settings and files, while the daemon runs."""

import asyncio
import re
import signal
import tomllib
from datetime import UTC, datetime

import httpx
import pytest

from controller.daemon.reloader import Reloader
from controller.errors import InputError
from controller.files import load_settings
from sim.processes import Forked, free_port, wait_until, write_settings
from sim.rig.plugs import Car
from sim.rig.v16 import Station16
from sim.rig.v201 import Station201
from tests.support.ocpp import allowed_a, until
from tests.support.site import plug_in, wait_total

TOKEN = "a-token-of-some-length"


def roster(energy_kwh):
    return (
        f"vehicle,departure,energy_kwh\nvan,{(datetime.now(UTC).hour + 9) % 24}:00,{energy_kwh}\n"
    )


def edit(config, **sections):
    old = tomllib.loads(config.read_text())
    merged = {k: old.get(k, {}) | v if isinstance(v, dict) else v for k, v in sections.items()}
    write_settings(config, old | merged)


def test_settings_change_whole_or_not_at_all(start_daemon, probe):
    daemon = start_daemon(site={"limit_kw": 5})
    plug_in(probe, "a", charge_now=True)

    def concerns():
        return [each["text"] for each in daemon.get("/api/v1/site").json()["concerns"]]

    edit(daemon.config, site={"limit_kw": 8}, control={"window_s": "soon"})
    daemon.send_signal(signal.SIGHUP)
    wait_until(lambda: "control.window_s" in str(concerns()))
    assert daemon.metric("flexdepot_limit_kilowatts") == 5
    assert daemon.get("/readyz").status_code == 200

    edit(daemon.config, control={"window_s": 60}, store={"path": "other.db"}, http={"token": TOKEN})
    edit(daemon.config, meter={"topic": "tele/gate", "power": "watts", "unit": "W"})
    daemon.send_signal(signal.SIGHUP)
    wait_total(probe, pytest.approx(8, abs=0.1))
    wait_until(lambda: "These changes need a restart: store.path" in concerns())
    assert "window_s" not in str(concerns())
    assert httpx.patch(f"{daemon.url}/api/v1/session", json={}, trust_env=False).status_code == 401
    probe.send("meter", {"power_kw": 1})
    probe.client.publish("tele/gate", '{"watts": 8000}')
    wait_until(lambda: "\nflexdepot_other_power_kilowatts " in daemon.get("/metrics").text)
    assert daemon.metric("flexdepot_messages_total", topic="meter") == 1
    assert daemon.metric("flexdepot_internal_errors_total") == 0


@pytest.mark.anyio
@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_site_grows_under_load_and_nothing_is_interrupted(
    start_daemon, probe, cleanup, tmp_path, anyio_backend
):
    def write_roster(*priorities):
        rows = [
            f"VAN{n},{(datetime.now(UTC).hour + 3) % 24}:00,300,{p}"
            for n, p in enumerate(priorities)
        ]
        (tmp_path / "roster.csv").write_text("\n".join(["vehicle,departure,kwh,priority", *rows]))

    def charge(number):
        settings = load_settings(daemon.config)
        station = (Station16, Station201)[number % 2](settings, settings.chargers[number], 1)
        tasks.append(asyncio.create_task(station.run()))
        station.plug_in(Car(vehicle_id=f"VAN{number}", energy_kwh=300, lag_s=0))
        return station

    def priorities():
        sessions = daemon.get("/api/v1/site").json()["sessions"]
        return [each["priority"] for each in sorted(sessions, key=lambda each: each["evse_id"])]

    write_roster(0, 0)
    chargers = [{"id": f"cp{n}", "max_a": 16, "fallback_a": 6, "response_s": 0.2} for n in range(3)]
    daemon = start_daemon(
        site={"limit_kw": 15},
        vehicles={"roster": tmp_path / "roster.csv"},
        ocpp={key: f"127.0.0.1:{free_port()}" for key in ("listen", "metrics_listen")},
        chargers=chargers[:2],
    )
    bridge = Forked(["bridge", "--config", str(daemon.config)], tmp_path / "bridge.log")
    cleanup.enter_context(bridge)
    await asyncio.to_thread(probe.wait, "bridge")
    tasks = []
    stations = [charge(0), charge(1)]
    await until(lambda: sum(map(allowed_a, stations)) > 20)
    since, least_a = len(probe.heard), []

    edit(daemon.config, site={"limit_kw": 40}, chargers=chargers)
    for process in (daemon, bridge):
        process.send_signal(signal.SIGHUP)
    await until(lambda: "reloaded" in bridge.log and "reloaded" in daemon.log)
    write_roster(1, 2, 3)
    new = charge(2)

    def all_at_full_power():
        least_a.append(min(map(allowed_a, stations)))
        return least_a[-1] == 16 and new.transactions and allowed_a(new) == 16

    await until(all_at_full_power)
    await asyncio.to_thread(wait_until, lambda: priorities() == [1, 2, 3])
    assert min(least_a) >= 6
    assert [station.dialer.connections for station in stations] == [1, 1]
    old_setpoints = [
        each.body
        for each in probe.heard[since:]
        if re.fullmatch(r"evse/cp[01].1/setpoint", each.topic)
    ]
    assert min(each["current_a"] for each in old_setpoints) >= 6
    assert "Traceback" not in daemon.log + bridge.log
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


@pytest.fixture
def reloader(tmp_path, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    (tmp_path / "roster.csv").write_text(roster(10))
    (tmp_path / "fleet.csv").write_text("vehicle,tag\nvan,AA11\n")
    files = {"roster": "roster.csv", "fleet": "fleet.csv"}
    return Reloader(write_settings(tmp_path / "site.toml", {"vehicles": files}))


def test_changed_files_are_followed_and_a_half_edited_site_toml_is_not(reloader, tmp_path):
    (tmp_path / "site.toml").write_text("[site")
    (tmp_path / "fleet.csv").write_text("vehicle,tag\nbus,BB22\n")
    (tmp_path / "roster.csv").write_text("nonsense")
    for _ in range(2):
        reloader.turn()
    assert "vehicles.roster" in reloader.refusal
    assert [each.id for each in reloader.settings.fleet] == ["van"]
    (tmp_path / "roster.csv").write_text(roster(20))
    reloader.turn()
    assert reloader.files.roster[0].energy_kwh == 10, "it may still be being written"
    reloader.turn()
    assert (reloader.files.roster[0].energy_kwh, reloader.refusal) == (20, None)
    assert [each.id for each in reloader.settings.fleet] == ["bus"]


def test_an_uploaded_roster_is_in_force_and_on_disk_or_neither(reloader, tmp_path):
    reloader.replace_roster(good := roster(20).encode())
    with pytest.raises(InputError):
        reloader.replace_roster(b"nonsense")
    (tmp_path / "fleet.csv").unlink()
    with pytest.raises(InputError, match=r"fleet\.csv"):
        reloader.replace_roster(roster(30).encode())
    assert reloader.files.roster[0].energy_kwh == 20
    assert (tmp_path / "roster.csv").read_bytes() == good
