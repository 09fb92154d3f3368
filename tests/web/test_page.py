"""The page in Chromium."""

import sys
from datetime import timedelta

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from controller.control import Refused
from controller.site.messages import Commitment, EvseStatus, GridReading
from controller.site.messages.bridge import BridgeStatus
from sim.demo_depot import ABSENT_VAN
from sim.processes import Process, free_port, wait_until

MARKUP = '<img src=x onerror="document.title=1"><b>van</b>'
TOKEN = "a-token-of-some-length"
DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 640}
# The share of a chart that is blue, as only the plan and its band are.
BLUE_SHARE = """canvas => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let blue = 0;
  for (let at = 0; at < data.length; at += 4) blue += data[at + 2] > data[at] + 100;
  return blue / (data.length / 4);
}"""
at_both_widths = pytest.mark.parametrize("size", [DESKTOP, PHONE], ids=["desktop", "phone"])


def wait_drawn(page, chart):
    canvas = page.locator(f"{chart} canvas")
    wait_until(lambda: canvas.evaluate(BLUE_SHARE) > 0.01, f"{chart} to draw", 60)


def row(page, text):
    return page.locator("#vehicles tbody tr", has_text=text)


def press(within, name):
    within.get_by_role("button", name=name, exact=True).click()


def go(page, view):
    page.get_by_role("link", name=view, exact=True).click()


def choose_roster(page, text):
    with page.expect_file_chooser() as choosing:
        press(page, "Upload a roster")
    choosing.value.set_files({"name": "new.csv", "mimeType": "text/csv", "buffer": text.encode()})


def change_vehicles(page, depot):
    names = page.locator("#vehicles .name")
    expect(names).to_have_text(["hasty", "busy", "stuck", "overdue", "full", "later"])
    press(page, "Attention 3")
    expect(names).to_have_text(["hasty", "stuck", "overdue"])
    press(page, "All 6")

    press(page, "Charge now: busy")
    expect(page.locator("#notices")).to_contain_text("Charge now is on for busy")
    press(page, "Charge now: busy")
    expect(page.locator("#notices")).to_be_hidden()

    press(page, "Edit busy")
    wait_drawn(page, "#session-chart")
    page.get_by_label("Charge (%)").fill("50")
    page.get_by_label("Target (%)").fill("70")
    press(page, "Save")
    expect(row(page, "busy")).to_contain_text("50% → 70%")
    assert depot.get("session", evse_id="cp2.1", session_id="s")["energy_kwh"] == pytest.approx(16)

    press(page.locator("#problems"), "Edit hasty")
    page.get_by_label("Departure", exact=True).fill("2026-03-24T17:00")
    press(page, "Save")
    expect(page.locator("#editor .error")).to_contain_text("in the past")
    page.get_by_label("Departure", exact=True).fill("2026-03-25T06:00")
    press(page, "Save")
    expect(page.locator("#summary")).to_contain_text("1 at risk")


def operate_chargers(page, depot):
    press(page, "Reset cp4.1")
    press(page, "Cancel")
    press(page, "Reset cp4.1")
    press(page, "Reset")
    expect(page.locator("#toast")).to_have_text("cp4 accepted the reset.")
    press(page.locator("#problems li", has_text="overdue"), "Free chargers")
    expect(page.locator("#evses h3")).to_have_text(["cp5.1"])
    depot.answer = {"status": "rejected", "detail": "UnlockFailed"}
    press(page, "Unlock cp5.1")
    press(page, "Unlock")
    expect(page.locator("#operation .error")).to_contain_text("UnlockFailed")
    press(page, "Cancel")
    assert depot.commands == [("reset", "cp4", None), ("unlock", "cp5", 1)]


def cap_the_site(page, depot):
    go(page, "Power")
    expect(page.locator("#market")).to_be_hidden()
    press(page, "Set a cap")
    page.get_by_label("Most power").fill("3")
    press(page, "Set the cap")
    expect(page.locator("#circuits .free")).to_have_text("3 kW free")
    go(page, "Now")
    expect(page.locator("#notices")).to_contain_text("capped at 3 kW until 20:00")
    press(page, "Lift the cap of 3 kW")
    expect(page.locator("#notices")).to_be_hidden()
    assert depot.view().limit_kw == 60


def replace_the_roster(page, depot):
    go(page, "Roster")
    choose_roster(page, "colour\nred\n")
    expect(page.locator("#roster-error")).to_contain_text("new.csv")
    for button, count in [("Cancel", 2), ("Apply", 1)]:
        choose_roster(page, "vehicle_id,arrival,departure\nlater,21:00,08:15\n")
        expect(page.locator("#preview-title")).to_have_text("1 removed, 1 changed")
        press(page, button)
        expect(page.locator("#trips tbody tr")).to_have_count(count)
        assert len(depot.lines) == count
    go(page, "Now")
    expect(row(page, "later")).to_contain_text("08:15")


def read_history(page, _):
    go(page, "History")
    tiles = page.locator("#history-tiles .figure")
    expect(tiles).to_have_text(["1 of 2", "4.80 EUR", "47.28 EUR", "40 kWh"])
    expect(page.locator("#departures tbody tr").first).to_contain_text("too little power")
    press(page, "Billing period")
    expect(tiles.nth(1)).to_have_text("124.80 EUR")
    expect(page.locator("#peaks")).to_contain_text("Mon 23 Mar 19:00")
    with page.expect_download() as downloading:
        go(page, "Departures")
    assert downloading.value.path().read_text().count("\n") == 3
    press(page, "Earlier")
    expect(page.locator("#span-title")).to_have_text("Sun 1 Feb to Sat 28 Feb 2026")
    expect(tiles.nth(1)).to_have_text("Unknown")
    press(page, "Later")
    expect(page.locator("#later")).to_be_disabled()
    page.get_by_label("Go to a day").fill("2025-12-24")
    expect(page.locator("#span-title")).to_contain_text("31 Dec 2025")


@at_both_widths
def test_every_action(page, depot, size):
    page.set_viewport_size(size)
    page.goto(depot.url)
    for task in (change_vehicles, operate_chargers, cap_the_site, replace_the_roster, read_history):
        task(page, depot)


@pytest.mark.parametrize(("size", "scheme"), [(DESKTOP, "light"), (PHONE, "dark")])
def test_every_view_is_accessible_fits_and_keeps_text_as_text(page, depot, size, scheme):
    stranger = {"id": MARKUP, "address": "10.0.0.9", "time": depot.now}
    depot.submit(
        depot.event("guest", 1, vehicle_id=MARKUP),
        EvseStatus(evse_id="cp5.1", online=True, fault=MARKUP),
        BridgeStatus(state="online", unknown_chargers=[stranger]),
    )

    def check(shown):
        expect(page.locator(shown).first).to_be_visible()
        assert page.locator("b, img[src=x]").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == size["width"]
        found = Axe().run(page)
        impacts = {each["impact"] for each in found.response["violations"]}
        assert not impacts & {"serious", "critical"}, found.generate_report()

    page.set_viewport_size(size)
    page.emulate_media(color_scheme=scheme)
    page.goto(depot.url)
    check("#problems li")
    press(page, "Edit busy")
    check("#editor")
    press(page, "Cancel")
    for view, shown in [
        ("Chargers", "#strangers"),
        ("Power", "#load-chart canvas"),
        ("History", "#past[aria-busy=false]"),
        ("Roster", "#trips"),
    ]:
        go(page, view)
        check(shown)
    choose_roster(page, "vehicle_id,departure\n<b>van</b>,06:00\n")
    check("#preview")


def test_the_keyboard_and_the_token(page, start_site):
    site = start_site(http={"token": TOKEN})
    site.submit(site.event("a"), site.event("b", energy_kwh=None))
    page.goto(site.url)
    expect(row(page, "about 30 kWh")).to_be_visible()

    def keys(*names):
        for name in names:
            page.keyboard.press(name)

    page.locator("#search").focus()
    keys("b", "Tab", "Enter")
    for token, complaint in [("wrong", ""), (TOKEN, "That is not the token.")]:
        expect(page.locator("#token .error")).to_have_text(complaint)
        expect(page.get_by_label("Token", exact=True)).to_be_focused()
        page.keyboard.type(token)
        keys("Enter")
    expect(page.get_by_label("Charge now: b")).to_have_attribute("aria-pressed", "true")
    expect(row(page, "Charging at 11 kW")).to_be_visible()

    keys("Tab", "Enter")
    expect(page.get_by_label("Departure", exact=True)).to_be_focused()
    page.get_by_label("Priority").fill("5")
    keys("Enter")
    expect(row(page, "priority 5")).to_be_visible()
    expect(page.get_by_label("Edit b")).to_be_focused()
    changed = site.view().vehicles[1]
    assert (changed.charge_now, changed.energy_from) == (True, "default")


def test_a_phones_first_screen_holds_the_summary_and_the_first_problem(page, start_site):
    site = start_site(site={"limit_kw": 5000}, http={"hosts": ["depot.example.org"]})
    site.submit(
        *(site.event(f"cp{n}", vehicle_id=f"van-{n}") for n in range(99)),
        site.event("late", hours=1, vehicle_id="W" * 100),
        EvseStatus(evse_id="broken", online=True, fault="GroundFailure"),
    )
    page.set_viewport_size(PHONE)
    page.goto(site.url)
    problem, rows = page.locator("#problems li").first, page.locator("#vehicles tbody tr")
    expect(problem).to_contain_text("29 kWh short")
    expect(page.locator("#summary")).to_be_in_viewport(ratio=1)
    box = problem.bounding_box()
    assert box["y"] + box["height"] < page.locator("nav").bounding_box()["y"]
    # This page is read-only.
    expect(page.get_by_role("button", name="Edit")).to_have_count(0)
    press(page, "Show all 100")
    expect(rows).to_have_count(100)
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    page.locator("#search").fill("VAN-98")
    expect(rows).to_have_count(1)


def test_it_says_what_is_wrong(page, start_site):
    site = start_site(site={"limit_kw": 50})
    site.submit(site.event("a"))
    site.offer()
    start = site.now + timedelta(hours=1)
    site.submit(Commitment(commitment_id="c", start=start, period_minutes=15, power_kw=(8,)))
    page.goto(f"{site.url}/#power")
    expect(page.locator("#commitment")).to_have_text("Will be kept")
    wait_drawn(page, "#energy-chart")

    go(page, "Now")
    site.problems = ["not connected to the broker"]
    site.submit(site.event("a", type="plug_out"))
    with pytest.raises(Refused):
        site.submit(GridReading(power_kw=65535))
    expect(page.locator("#alarms")).to_contain_text("not connected to the broker")
    expect(page.locator("#problems")).to_contain_text("The grid meter")
    expect(page.locator("#notices")).to_contain_text("will be missed by 2 kWh")
    page.context.set_offline(True)
    expect(page.locator("#link")).to_have_text("No contact")
    site.problems = []
    page.context.set_offline(False)
    expect(page.locator("#link")).to_have_text("Live")


def test_the_demo(page, tmp_path, cleanup):
    listen = f"127.0.0.1:{free_port()}"
    command = [sys.executable, "-c", "from sim.cli import main; main()", "demo"]
    demo = Process([*command, "--speed", "20", "--listen", listen], tmp_path / "demo.log").start()
    cleanup.callback(demo.stop)
    wait_until(lambda: "MQTT on" in demo.log or not demo.running, "the demo to start", 150)
    assert demo.running, demo.log
    page.goto(f"http://{listen}/")
    expect(row(page, ABSENT_VAN).locator(".charging").first).to_be_visible()
    go(page, "Power")
    wait_drawn(page, "#load-chart")
    go(page, "History")
    expect(page.locator("#history-tiles")).to_contain_text("24 of 24")
    expect(page.locator("#history-tiles .figure").nth(1)).to_contain_text("EUR")
