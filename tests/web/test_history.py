import csv
import io

import pytest


def test_last_night(depot):
    night = depot.get("history")
    assert (night["start"], night["next_day"]) == ("2026-03-23T12:00:00+01:00", "2026-03-24")
    assert night["outcomes"] == {"ready": 1, "short": 1, "unknown": 0}
    assert night["departures"][0]["cause"] == "the site's limits leave too little power"
    # Unmanaged, the 24 kWh that cost 0.10 would have come in the first two hours, at 0.30.
    assert night["saving"] == {"energy": 4.8, "demand": None, "total": 4.8}


def test_a_billing_period_has_its_demand_charge(depot):
    period = depot.get("history", kind="period", day="2026-03-02")
    (peak,) = period["peaks"]
    assert (peak["billed_kw"], peak["set_at"]) == (19, ["2026-03-23T19:00:00+01:00"])
    assert (period["bill"]["demand"], period["saving"]["demand"]) == (190, 120)
    assert sum(each["fleet_kw"] / 4 for each in period["periods"]) == period["charged_kwh"] == 40


def test_the_export_keeps_text_as_text(depot):
    reply = depot.client.get("/api/v1/history/vehicles.csv?kind=week")
    assert "vehicles-week-2026-03-23.csv" in reply.headers["Content-Disposition"]
    rows = list(csv.DictReader(io.StringIO(reply.text)))
    assert {row["vehicle_id"]: row["short"] for row in rows} == {"'=<b>": "1", "full": "0"}


@pytest.mark.parametrize("kind", ["night", "week", "period"])
def test_a_span_with_no_record_claims_no_figure(start_site, kind):
    reply = start_site().get("history", kind=kind, day="2001-01-01")
    assert (reply["bill"]["total"], reply["saving"]["total"], reply["periods"]) == (None, None, [])
    assert "No load was recorded" in reply["notes"][0]


def test_a_bad_span_is_explained(start_site):
    site = start_site()
    for query in ({"kind": "year"}, {"day": "soon"}, {"day": "0001-01-01"}, {"day": "9999-12-31"}):
        assert site.get("history", **query)["detail"].startswith(*query)
