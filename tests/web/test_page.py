"""The page in Chromium."""

import sys
from datetime import datetime, timedelta

import httpx
from playwright.sync_api import expect

from controller.site.messages import Commitment, EvseStatus
from sim.probe import Probe
from sim.processes import Process, free_port, wait_until

MARKUP = '<img src=x onerror="document.title=1"><b>van</b>'
TOKEN = "a-token-of-some-length"
# The share of a chart that is blue, as only the plan and its band are.
BLUE_SHARE = """canvas => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let blue = 0;
  for (let at = 0; at < data.length; at += 4) blue += data[at + 2] > data[at] + 100;
  return blue / (data.length / 4);
}"""


def wait_drawn(page, chart):
    canvas = page.locator(f"{chart} canvas")
    wait_until(lambda: canvas.evaluate(BLUE_SHARE) > 0.01, f"{chart} to draw", 60)


def row(page, text):
    return page.locator("#vehicles tbody tr", has_text=text)


def test_the_demo(page, tmp_path, cleanup):
    listen = f"127.0.0.1:{free_port()}"
    command = [sys.executable, "-c", "from sim.cli import main; main()", "demo"]
    demo = Process([*command, "--speed", "20", "--listen", listen], tmp_path / "demo.log").start()
    cleanup.callback(demo.stop)
    wait_until(lambda: "MQTT on" in demo.log or not demo.running, "the demo to start", 150)
    assert demo.running, demo.log
    api = cleanup.enter_context(httpx.Client(base_url=f"http://{listen}/api/v1", trust_env=False))
    now = datetime.fromisoformat(api.get("/site", timeout=60).json()["time"])
    with Probe(int(demo.log.partition("MQTT on ")[2].partition(")")[0]), "demo", ()) as charger:
        event = {"type": "plug_in", "session_id": "s", "vehicle_id": MARKUP, "energy_kwh": 70}
        charger.send("evse/guest/event", event | {"departure": now + timedelta(hours=14)})

    def planned_until():
        reply = api.get("/session?evse_id=guest&session_id=s", timeout=60).json()
        ends = [step["end"] for step in reply.get("plan", ()) if step["power_kw"] > 0]
        return ends and datetime.fromisoformat(ends[-1])

    page.goto(f"http://{listen}/")
    expect(row(page, "guest").locator(".name")).to_have_text(MARKUP)
    wait_drawn(page, "#load-chart")
    wait_drawn(page, "#energy-chart")
    early = now + timedelta(hours=2)
    assert wait_until(planned_until) > early + timedelta(minutes=15)

    row(page, "guest").locator(".edit").click()
    expect(page.locator("#editor-title")).to_have_text(MARKUP)
    wait_drawn(page, "#session-chart")
    page.get_by_label("Departure").fill(early.strftime("%Y-%m-%dT%H:%M"))
    page.get_by_role("button", name="Save").click()
    expect(page.locator("#toast")).to_contain_text(MARKUP)
    expect(row(page, "guest").locator(".departure")).to_have_text(early.strftime("%H:%M"))
    wait_until(lambda: planned_until() <= early + timedelta(minutes=15), "a new plan", 60)
    expect(row(page, "guest")).to_contain_text("kWh short")
    assert page.locator("b, img[src=x]").count() == 0


def test_the_keyboard_and_the_token(page, start_site):
    site = start_site(http={"token": TOKEN})
    site.submit(site.event("a"), site.event("b", energy_kwh=None))
    page.goto(site.url)
    expect(row(page, "about 30 kWh")).to_be_visible()

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)

    press("Tab", "Enter", "b", "Tab", "Enter")
    for token, complaint in [("wrong", ""), (TOKEN, "That is not the token.")]:
        expect(page.locator("#unlock .error")).to_have_text(complaint)
        expect(page.get_by_label("Token", exact=True)).to_be_focused()
        page.keyboard.type(token)
        press("Enter")
    expect(page.get_by_label("Charge now: b")).to_have_attribute("aria-pressed", "true")
    expect(row(page, "Charging at 11 kW")).to_be_visible()

    press("Tab", "Enter")
    expect(page.get_by_label("Departure")).to_be_focused()
    page.get_by_label("Priority").fill("5")
    press("Enter")
    expect(row(page, "priority 5")).to_be_visible()
    expect(page.get_by_label("Edit b")).to_be_focused()
    changed = site.view().vehicles[1]
    assert (changed.charge_now, changed.energy_from) == (True, "default")


def test_500_vehicles_on_a_phone(page, start_site):
    site = start_site(site={"limit_kw": 5000, "limit_a": 8000})
    site.submit(
        *(site.event(f"cp{n}", vehicle_id=f"van-{n}") for n in range(499)),
        site.event("late", hours=1, vehicle_id="W" * 200),
        EvseStatus(evse_id="broken", online=True, fault=MARKUP),
    )
    page.set_viewport_size({"width": 360, "height": 740})
    page.emulate_media(color_scheme="dark")
    page.goto(site.url)
    rows = page.locator("#vehicles tbody tr")
    expect(rows.first).to_contain_text("29 kWh short")
    expect(page.locator("#troubles")).to_contain_text(MARKUP)
    page.get_by_text("Show all 500").click()
    expect(rows).to_have_count(500)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.locator("#search").fill("VAN-498")
    expect(rows).to_have_count(1)


def test_it_says_what_is_wrong(page, start_site):
    site = start_site()
    site.submit(site.event("a"))
    site.offer()
    start = site.now + timedelta(hours=1)
    site.submit(Commitment(commitment_id="c", start=start, period_minutes=15, power_kw=(8,)))
    page.goto(site.url)
    expect(page.locator("#commitment")).to_have_text("Will be kept")

    page.get_by_label("Edit a").click()
    page.get_by_label("Departure").fill("2026-03-24T17:00")
    page.keyboard.press("Enter")
    expect(page.locator("#editor .error")).to_contain_text("in the past")
    page.keyboard.press("Escape")

    site.problems = ["not connected to the broker"]
    site.submit(site.event("a", type="plug_out"))
    expect(page.locator("#notices")).to_contain_text("not connected to the broker")
    expect(page.locator("#notices")).to_contain_text("will be missed by 2 kWh")
    page.context.set_offline(True)
    expect(page.locator("#link")).to_have_text("No contact")
    site.problems = []
    page.context.set_offline(False)
    expect(page.locator("#link")).to_have_text("Live")
