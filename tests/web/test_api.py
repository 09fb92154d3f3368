import csv
import io
import json
from dataclasses import replace
from datetime import datetime, timedelta

import pytest

from controller.site.messages import EvseStatus, Limit, Offer, Signal
from controller.web.words import reason
from sim.processes import wait_until
from tests.support.site import plug_in, plug_out


def change(site, body, evse_id="a", session_id="s"):
    ids = {"evse_id": evse_id, "session_id": session_id}
    headers = {"Content-Type": "application/json"}
    text = body if isinstance(body, str) else json.dumps(body)
    return site.client.patch("/api/v1/session", params=ids, content=text, headers=headers)


def hours(period):
    start, end = map(datetime.fromisoformat, (period["start"], period["end"]))
    return (end - start) / timedelta(hours=1)


def test_an_empty_site(start_site):
    site = start_site()
    assert site.client.get("/api/v1/site").json()["plan"] is None
    assert site.client.get("/api/v1/offer.csv").status_code == 404
    site.submit()
    reply = site.client.get("/api/v1/site").json()
    assert reply["time"] == "2026-03-24T18:00:00+01:00"
    assert {period["max_kw"] for period in reply["plan"]["periods"]} == {0}


def test_the_plan_lies_in_its_band_and_carries_limits_and_signals(start_site):
    site = start_site(site={"limit_kw": 20})
    later = site.now + timedelta(hours=1)
    site.submit(
        site.event("a"),
        site.event("b", 5, energy_kwh=20),
        Limit(power_kw=3, start=later, end=later + timedelta(hours=1)),
        Signal(power_kw=(7,), start=site.now, period_minutes=60),
    )
    periods = site.client.get("/api/v1/site").json()["plan"]["periods"]
    assert sum(each["fleet_kw"] * hours(each) for each in periods) == pytest.approx(60, abs=0.1)
    assert periods[-1]["energy_kwh"] == pytest.approx(60, abs=0.1)
    for each in periods:
        hour = each["start"][8:13]
        assert each["min_kw"] - 0.01 <= each["fleet_kw"] <= each["max_kw"] + 0.01
        assert each["min_kwh"] - 0.01 <= each["energy_kwh"] <= each["max_kwh"] + 0.01
        assert each["limit_kw"] == (3 if hour == "24T19" else 20)
        assert each["target_kw"] == (7 if hour == "24T18" else None)


def test_risk_and_trouble_come_first(start_site):
    site = start_site()
    site.submit(
        site.event("cp1", type="booking", arrival=site.now + timedelta(hours=1)),
        site.event("cp10"),
        site.event("cp2", energy_kwh=0),
        site.event("cp30"),
        site.event("cp40", hours=1),
        EvseStatus(evse_id="cp30", online=False),
        EvseStatus(evse_id="cp5", online=True, fault="GroundFailure"),
    )
    reply = site.client.get("/api/v1/site").json()
    found = [(each["evse_id"], each["outlook"]) for each in reply["sessions"]]
    assert found[1][0] == "cp30"
    assert found[1][1] != "on_time"
    del found[1]
    assert found == [("cp40", "at_risk"), ("cp2", "ready"), ("cp10", "on_time"), ("cp1", "on_time")]
    assert reply["sessions"][0]["short_kwh"] == pytest.approx(29, abs=0.1)
    assert reply["chargers_in_trouble"] == [
        {"evse_id": "cp5", "trouble": "Fault: GroundFailure"},
        {"evse_id": "cp30", "trouble": "Offline"},
    ]


def test_the_summary_counts_each_vehicle_once(depot):
    reply = depot.get()
    assert reply["summary"] == "1 ready, 1 waiting, 2 at risk, 1 not plugged in"
    assert reply["counts"]["due"] == 1
    assert [each["vehicle_id"] for each in reply["absent"]] == ["overdue"]
    assert all(each["advice"] for each in reply["concerns"])
    states = [each["state"] for each in reply["evses"]]
    assert states == ["in_use", "in_use", "in_use", "out_of_order", "free"]


def test_a_roster_stay_that_will_fall_short_is_told_but_raises_no_alarm(start_site):
    site = start_site()
    site.replace_roster(b"vehicle_id,arrival,departure,energy_kwh\nvan,21:00,22:00,50\n")
    reply = site.get()
    assert (reply["counts"], reply["concerns"]) == ({"due": 1}, [])
    assert reply["expected"][0]["outlook"] == "at_risk"


def test_the_spans_of_charging_hold_the_planned_energy(start_site):
    site = start_site()
    gap = {"start": site.now + timedelta(hours=1), "end": site.now + timedelta(hours=2)}
    site.submit(site.event("a"), Limit(power_kw=0, **gap))
    first, second = spans = site.get()["sessions"][0]["charging"]
    assert (first["end"][11:16], second["start"][11:16]) == ("19:00", "20:00")
    assert sum(each["power_kw"] * hours(each) for each in spans) == pytest.approx(40, abs=0.1)


@pytest.mark.parametrize(
    ("limits", "uncapped_kw"), [({"limit_kw": 20}, 20), ({"limit_a": 10}, 6.9), ({}, 22.08)]
)
def test_headroom_counts_a_cap_on_every_circuit(start_site, limits, uncapped_kw):
    site = start_site(site=limits, circuits=[{"id": "row", "limit_a": 32}])

    def headroom_kw():
        return [each["headroom_kw"] for each in site.get()["circuits"]]

    assert set(headroom_kw()) == {uncapped_kw}
    cap = {"power_kw": 3, "end": "2026-03-24T20:00:00.25"}
    assert site.client.put("/api/v1/cap", json=cap).status_code == 204
    assert set(headroom_kw()) == {3}
    site.submit(site.event("a", hours=1))
    assert max(headroom_kw()) == pytest.approx(0, abs=0.05)

    (listed,) = site.get()["caps"]
    assert listed["end"] == "2026-03-24T20:00:00.250000+01:00"
    site.client.put("/api/v1/cap", json=listed | {"power_kw": None})
    assert (site.get()["caps"], site.get()["limit_kw"]) == ([], limits.get("limit_kw"))


def test_a_bad_cap_is_explained(start_site):
    site = start_site()
    for body, words in [
        ({}, "power_kw"),
        ({"power_kw": -1}, "power_kw"),
        ({"power_kw": True}, "power_kw"),
        ({"power_kw": 3, "until": "2026-03-25T00:00"}, "until"),
        ({"power_kw": 3, "end": "2026-03-24T17:00"}, "already ended"),
        ({"power_kw": 3, "end": "9999-12-31T23:59"}, "2200"),
    ]:
        reply = site.client.put("/api/v1/cap", json=body)
        assert (reply.status_code, words in reply.json()["detail"]) == (422, True), reply.text
    assert site.get()["caps"] == []


def test_without_a_plan_nothing_is_promised(start_site):
    site = start_site()
    site.submit(site.event("a"))
    site.controller.abandon_plan()
    assert site.client.get("/api/v1/site").json()["sessions"][0]["outlook"] == "unknown"


def test_reasons_name_the_limit(start_site):
    site = start_site(site={"limit_kw": 5})
    site.submit(site.event("a", hours=1))
    vehicle = site.view().vehicles[0]
    assert reason(vehicle) == "Held back by the site's limit"
    for cause, words in {
        "site:L2": "phase L2 of the site's connection",
        "circuit:north row": "the circuit north row",
        "circuit:L1": "the circuit L1",
        "circuit:a:b:L3": "phase L3 of the circuit a:b",
    }.items():
        assert reason(replace(vehicle, limited_by=cause)) == f"Held back by {words}"


def test_a_change_touches_only_what_it_names(start_site):
    site = start_site()
    ids = {"evse_id": "a b&c", "session_id": "../1/?#"}
    site.submit(site.event(**ids, priority=3))
    # Summer time has begun by then.
    assert change(site, {"departure": "2026-03-30T07:00"}, **ids).status_code == 204
    assert change(site, {"charge_now": True}, **ids).status_code == 204
    session = site.client.get("/api/v1/session", params=ids).json()
    assert session["departure"] == "2026-03-30T07:00:00+02:00"
    assert (session["priority"], session["energy_kwh"]) == (3, 40)
    assert session["setpoint_kw"] == session["plan"][0]["power_kw"] == pytest.approx(11, abs=0.02)


def test_a_bad_change_is_explained_and_changes_nothing(start_site):
    site = start_site()
    site.submit(site.event("a"))
    before = site.view().vehicles
    for body, words in [
        ({}, "at least one"),
        ({"departure": "2026-03-24T17:00"}, "in the past"),
        ({"departure": "9999-12-31T23:59"}, "2200"),
        ({"departure": "0001-01-01T00:00"}, "in the past"),
        ({"departure": "soon"}, "departure"),
        ({"energy_kwh": -1}, "negative"),
        ({"energy_kwh": True}, "energy_kwh"),
        ('{"energy_kwh": NaN}', "finite"),
        ({"soc_percent": 101}, "soc_percent"),
        ({"priority": 101}, "priority"),
        ({"max_kw": 50}, "max_kw"),
        ("{", "JSON"),
    ]:
        reply = change(site, body)
        assert reply.status_code == 422, body
        assert words in reply.json()["detail"]
    assert change(site, {"priority": 1}, session_id="gone").status_code == 404
    assert site.view().vehicles == before


def test_a_busy_controller_says_so(start_site):
    def busy(_):
        raise TimeoutError

    site = start_site()
    site.submit(site.event("a"))
    site.submit = busy
    assert change(site, {"priority": 1}).status_code == 503


def test_the_description_covers_the_api(start_site):
    description = start_site().client.get("/openapi.json").json()
    assert {"/api/v1/site", "/api/v1/offer", "/metrics"} <= description["paths"].keys()
    assert description["paths"]["/api/v1/session"]["patch"]["security"]


def test_the_daemon_serves_its_offer_and_history(start_daemon, probe):
    daemon = start_daemon()
    plug_in(probe, "a", vehicle_id="=1+1", energy_kwh=20)
    probe.wait("offer", lambda body: body["batteries"])
    wait_until(lambda: daemon.get("/api/v1/offer").json().get("batteries"))
    offer = Offer.model_validate_json(daemon.get("/api/v1/offer").text)
    first = next(csv.DictReader(io.StringIO(daemon.get("/api/v1/offer.csv").text)))
    assert float(first["period_minutes"]) == offer.period_minutes

    def history(query=""):
        return list(csv.DictReader(io.StringIO(daemon.get(f"/api/v1/history.csv{query}").text)))

    plug_out(probe, "a")
    assert [(row["session_id"], row["vehicle_id"]) for row in history()] == [("s-a", "'=1+1")]
    assert history("?from=2000-01-01") == history()
    assert history("?to=2000-01-01") == []
    assert daemon.get("/api/v1/history.csv?from=2001-01-01&to=2000-01-01").status_code == 422
