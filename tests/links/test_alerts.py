"""Alerts through the real Apprise to a local web server, on a clock that the test moves."""

from contextlib import suppress
from types import SimpleNamespace

import pytest

from controller.control.view import Concern
from controller.links import LinkError
from controller.links.alerts import AlertLink
from controller.site.settings import Settings
from tests.support.links import Web

VAN = Concern("at_risk", "van-1", "limit", "van-1 is at risk: the limits leave too little.")


def offline(evse):
    return Concern("charger", evse, "offline", f"Charger {evse} is offline.", evse)


class Phone:
    def __init__(self, web, folder):
        self.web, self._folder, self.now_s, self._read = web, folder, 0, 0
        self.vehicles = [SimpleNamespace(vehicle_id="van-1", evse_id="a", session_id="s")]
        self.restart()

    def restart(self, **keys):
        alerts = {"urls": [f"json://{self.web.address}/hook"]} | keys
        settings = Settings(alerts=alerts, store={"path": self._folder / "state.db"})
        self.link = AlertLink(settings, 0, lambda: self.now_s)

    def view(self):
        return SimpleNamespace(site_id="depot", concerns=self.concerns, vehicles=self.vehicles)

    def during(self, seconds, *concerns):
        """The messages that come while these concerns stand."""
        self.concerns = concerns
        for _ in range(seconds):
            self.now_s += 1
            with suppress(LinkError):
                self.link.turn(self)
        alerts = self.web.alerts
        new, self._read = alerts[self._read :], len(alerts)
        return [(each["type"], each["title"], each["message"]) for each in new]


@pytest.fixture
def phone(tmp_path):
    with Web() as web:
        yield Phone(web, tmp_path)


def test_one_alert_and_one_all_clear(phone):
    assert phone.during(15, VAN) == [("warning", "depot: van-1 needs attention", VAN.text)]
    assert phone.during(7200, Concern("at_risk", "van-1", "time", "Other words.")) == []
    assert phone.during(15) == [
        ("success", "depot: all clear for van-1", "All clear: van-1 is no longer at risk.")
    ]
    assert phone.during(7200) == []


def test_a_vehicle_that_leaves_at_risk_is_not_called_fine(phone):
    phone.during(15, VAN)
    phone.vehicles = []
    [(_, _, body)] = phone.during(15)
    assert body == "Left while at risk, and may be short: van-1."


def test_a_blip_is_no_news(phone):
    assert phone.during(8, VAN) + phone.during(600) == []
    assert phone.during(60, Concern("link", "prices", "error", "503")) + phone.during(600) == []


@pytest.mark.parametrize(("half_s", "expected"), [(3, 2), (30, 4), (300, 4)])
def test_a_fault_that_flaps_for_an_hour_is_told_twice_at_most(phone, half_s, expected):
    messages = []
    for _ in range(1800 // half_s):
        messages += phone.during(half_s, offline("cp1")) + phone.during(half_s)
    messages += phone.during(1000)
    assert [kind for kind, _, _ in messages] == ["warning", "success"] * (expected // 2)


def test_a_storm_is_one_summary_and_so_is_its_end(phone):
    storm, messages = [VAN, *(offline(f"cp{number}") for number in range(50))], []
    for count in range(1, len(storm) + 1, 2):
        messages += phone.during(1, *storm[:count])
    [(_, title, body)] = messages + phone.during(120, *storm)
    assert title == "depot: van-1, cp0, cp1 and 48 more need attention"
    assert body.startswith(f"{VAN.text}\n50 chargers in trouble (offline): cp0, cp1, ")
    assert body.endswith("cp39 and 10 more.")
    [(kind, _, _)] = phone.during(120)
    assert kind == "success"


def test_a_long_drizzle_is_told_once_a_minute_and_nothing_is_left_out(phone):
    messages = []
    for count in range(1, 61):
        messages += phone.during(15, *(offline(f"cp{n}.") for n in range(count)))
    messages += phone.during(120, *phone.concerns)
    assert len(messages) <= 15 + 5
    text = " ".join(body for _, _, body in messages)
    assert [text.count(f"cp{n}.") for n in range(60)] == [1] * 60


def test_a_failed_delivery_is_trouble_and_is_tried_again(phone):
    phone.web.reply = 500
    own = Concern("link", "alerts.1", "undelivered", "It cannot tell of itself.")
    assert phone.during(600, VAN, own) == []
    assert 3 <= len(phone.web.requests) <= 8
    with pytest.raises(LinkError, match="could not be delivered"):
        phone.link.turn(phone)
    phone.web.reply = b""
    assert [body for _, _, body in phone.during(600, VAN, own)] == [VAN.text]
    phone.link.turn(phone)


def test_an_address_that_mends_after_the_trouble_has_passed_still_hears_of_it(phone):
    phone.web.reply = 500
    phone.during(60, offline("cp1"))
    phone.during(60)
    phone.web.reply = b""
    [(_, _, body)] = phone.during(600)
    assert body == "Over before it could be told: Charger cp1 is offline."
    phone.link.turn(phone)


def test_a_restart_repeats_nothing_and_still_clears(phone):
    assert len(phone.during(15, VAN, offline("cp1"))) == 1
    phone.restart()
    assert phone.during(20) + phone.during(30, VAN) == []
    assert [title for _, title, _ in phone.during(600, VAN)] == ["depot: all clear for cp1"]


def test_kinds_can_be_left_out(phone):
    phone.restart(ignore=["charger"])
    assert [body for _, _, body in phone.during(60, VAN, offline("cp1"))] == [VAN.text]
