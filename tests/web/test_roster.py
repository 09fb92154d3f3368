import base64

import httpx


def upload(text):
    return {"name": "new.csv", "data": base64.b64encode(text.encode()).decode()}


def preview(site, text):
    return site.client.post("/api/v1/roster/preview", json=upload(text))


def test_a_preview_names_what_changes_and_changes_nothing(depot):
    before = depot.get("roster")
    reply = preview(
        depot,
        "vehicle_id,weekday,arrival,departure,target_soc_percent\n"
        "guest,Sat,,08:00,\nlater,Mon-Wed,21:00,06:30,80\nlater,Fri,21:00,06:30,80\n",
    ).json()
    assert [tuple(each.values()) for each in reply["changes"]] == [
        ("overdue", ["Daily: leaves 05:00, due in 17:00"], []),
        (
            "later",
            ["Daily: leaves 07:00, due in 21:00"],
            ["Mon-Wed, Fri: leaves 06:30, due in 21:00, to 80%"],
        ),
        ("guest", [], ["Sat: leaves 08:00"]),
    ]
    assert "Not in the fleet list: guest" in reply["warnings"]
    assert depot.get("roster") == before


def test_the_same_roster_in_another_form_is_no_change(depot):
    rows = "later;Mon-Sun;21:00;7:00\noverdue;Mon-Sun;17:00;5:00\n"
    reply = preview(depot, f"vehicle;days;arrival;departure\n{rows}").json()
    assert (reply["changes"], reply["unchanged"]) == ([], 2)


def test_an_unusable_upload_is_refused_with_its_name(depot):
    for text in ("", "colour\nred\n"):
        reply = preview(depot, text)
        assert (reply.status_code, "new.csv" in reply.json()["detail"]) == (422, True)
    assert depot.client.put("/api/v1/roster", json={"data": "A"}).status_code == 422


def test_the_daemon_keeps_an_upload_in_the_rosters_file(start_daemon, tmp_path):
    path, new = tmp_path / "roster.csv", "vehicle_id,departure\nvan,07:15\n"
    path.write_text("vehicle_id,departure\nvan,06:00\n")
    daemon = start_daemon(vehicles={"roster": path})
    for text, status in [(new, 204), ("colour\nred\n", 422)]:
        reply = httpx.put(f"{daemon.url}/api/v1/roster", json=upload(text), trust_env=False)
        assert (reply.status_code, path.read_text()) == (status, new)
    assert daemon.get("/api/v1/roster").json()["vehicles"][0]["trips"] == ["Daily: leaves 07:15"]
