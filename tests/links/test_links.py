"""The links on their threads: trouble, hangs and reloads."""

import sys
from queue import SimpleQueue
from types import SimpleNamespace

import pytest
from structlog.testing import capture_logs

from controller.clock import Clock
from controller.control import Refused
from controller.control.view import Concern
from controller.errors import InputError
from controller.files import read_site_series
from controller.links import Links, check_links, worker
from controller.site.settings import Settings
from sim.processes import wait_until
from tests.support.links import SECRET, Meter, Utility, Web, awattar, eastron, signal


class Host:
    def __init__(self):
        self.messages, self.concerns, self.looks, self.error = SimpleQueue(), [], 0, None

    def submit(self, message):
        if self.error:
            raise self.error
        self.messages.put(message)

    def view(self):
        self.looks += 1
        idle = {"vehicles": [], "plan": None, "safe_allocation": False}
        return SimpleNamespace(
            site_id="depot", now_s=Clock().now_s(), concerns=self.concerns, **idle
        )

    def next(self):
        return self.messages.get(timeout=30)


@pytest.fixture
def host():
    return Host()


@pytest.fixture
def links(host, cleanup):
    cleanup.callback((links := Links(host, Clock(), read_site_series)).close)
    return links


def causes(links):
    return {each.subject: each.cause for each in links.concerns()}


def polled(server, **keys):
    return {"modbus": server.address, "preset": "eastron", "poll_s": 0.1} | keys


def test_a_link_that_hangs_is_named_and_holds_up_nothing(host, links, cleanup, monkeypatch):
    web, meter = cleanup.enter_context(Web()), cleanup.enter_context(Meter(inputs=eastron(5000)))
    web.reply = web.hang
    monkeypatch.setattr(worker, "HUNG_S", 0.3)
    prices = {"url": web.url, "preset": "awattar"}
    links.configure(Settings(prices=prices, meter=polled(meter)))
    wait_until(lambda: causes(links) == {"prices": "hung"})
    assert host.next().power_kw == 5

    links.configure(Settings(meter=polled(meter, scale=2)))
    wait_until(lambda: host.next().power_kw == 10)
    assert "prices" not in causes(links)


def test_a_replaced_link_says_nothing_more(host, links, cleanup):
    def late(request):
        asked.put(request)
        slow.released.wait(30)
        return awattar(Clock().now_s() // 3600 * 3600, [10] * 24)

    asked, slow = SimpleQueue(), cleanup.enter_context(Web(late))
    quick = cleanup.enter_context(Web(awattar(Clock().now_s() // 3600 * 3600, [20] * 24)))
    links.configure(Settings(prices={"url": slow.url, "preset": "awattar"}))
    asked.get(timeout=30)
    links.configure(Settings(prices={"url": quick.url, "preset": "awattar"}))
    slow.released.set()
    assert host.next().price_per_kwh[0] == 0.02


@pytest.mark.parametrize(
    ("error", "cause"),
    [(Refused("no"), "refused"), (TimeoutError(), "refused"), (KeyError(SECRET), "internal")],
)
def test_no_error_ends_a_link(host, links, cleanup, error, cause):
    host.error = error
    with capture_logs() as logs:
        links.configure(Settings(meter=polled(cleanup.enter_context(Meter(inputs=eastron(1))))))
        wait_until(lambda: causes(links) == {"meter": cause})
    assert logs
    assert SECRET not in str([logs, links.concerns()])
    host.error = None
    wait_until(lambda: not causes(links))


def test_a_reload_repeats_no_alert_and_tells_a_new_address(host, links, cleanup, tmp_path):
    old, new = (cleanup.enter_context(Web()) for _ in range(2))

    def configure(*webs):
        alerts = {"urls": [f"json://{web.address}/" for web in webs], "settle_s": 0}
        links.configure(Settings(alerts=alerts, store={"path": tmp_path / "state.db"}))

    host.concerns = [Concern("meter", "grid", "frozen", "The grid meter is frozen.")]
    configure(old)
    wait_until(lambda: old.alerts)
    configure(new, old)
    looks = host.looks
    wait_until(lambda: new.alerts and host.looks >= looks + 4)
    assert len(old.alerts) == len(new.alerts) == 1


def test_a_reload_never_lifts_an_event(host, links, cleanup):
    utility = cleanup.enter_context(Utility())
    utility.add("e", signal("SIMPLE", "level", Clock().now_s() + 600, (60, 2)))
    settings = Settings(site={"limit_kw": 100}, openadr={"url": utility.url})
    links.configure(settings)
    assert [each.power_kw for each in host.next().limits] == [50]
    links.configure(settings.changed(meter={"stale_s": 30}))
    links.configure(settings.changed(site={"limit_kw": 80}))
    assert [each.power_kw for each in host.next().limits] == [40]
    assert utility.registrations == 2


def test_bad_settings_leave_the_running_links_alone(host, links, cleanup):
    meter = cleanup.enter_context(Meter(inputs=eastron(5000)))
    links.configure(Settings(meter=polled(meter)))
    with pytest.raises(InputError, match="number 1 is not an address") as caught:
        links.configure(Settings(alerts={"urls": [f"nothing://{SECRET}"]}))
    assert SECRET not in str(caught.value)
    assert [host.next().power_kw for _ in range(3)] == [5, 5, 5]


@pytest.mark.parametrize(
    ("library", "extra", "sections"),
    [
        ("apprise", "alerts", {"alerts": {"urls": ["json://127.0.0.1/"]}}),
        ("pymodbus.client", "modbus", {"meter": {"modbus": "127.0.0.1:1", "preset": "eastron"}}),
        ("openleadr", "openadr", {"openadr": {"url": "http://127.0.0.1/"}}),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, library, extra, sections):
    monkeypatch.setitem(sys.modules, library, None)
    check_links(Settings())
    with pytest.raises(InputError, match=rf"pip install 'flexdepot\[{extra}\]'"):
        check_links(Settings(**sections))
