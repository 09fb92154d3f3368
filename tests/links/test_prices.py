"""Price feeds on a local web server, and a watched file, into the real core."""

import math
from types import SimpleNamespace

import pytest

from controller.files import read_site_series
from controller.links import LinkError, fetch
from controller.links.prices import PriceLink
from controller.site.messages import as_time
from controller.site.series import Series
from sim.processes import free_port
from tests.support.core import HOUR, MONDAY_S, Site
from tests.support.links import SECRET, CoreHost, Web, awattar

MAPPED = {"rows": "prices", "start": "from", "price": "eur"}


class Priced(CoreHost):
    """It is 8:00 on a Monday."""

    def __init__(self, **prices):
        super().__init__(site := Site(control={"objective": "cost"}, prices=prices))
        clock = SimpleNamespace(now_s=lambda: site.now_s, speed=1)
        self._link = PriceLink(
            site.settings.prices, site.settings.site.zone, clock, read_site_series
        )

    def turn(self):
        self._link.turn(self)
        return self

    def planned(self, *hours):
        """The prices that the next plan rests on, at these hours of Monday."""
        request = self.site.core.controller.request(self.site.now_s)
        prices = Series(request.edges_s, request.price_per_kwh)
        return pytest.approx([prices.at(MONDAY_S + HOUR * hour) for hour in hours])


@pytest.fixture
def web():
    with Web() as web:
        yield web


def at(hours):
    return as_time(MONDAY_S + HOUR * hours).isoformat().replace("+00:00", "Z")


def rows(hours, price=lambda hour: hour / 100):
    return {"prices": [{"from": at(hour), "eur": price(hour)} for hour in hours]}


def test_awattar_with_a_fee_and_tax(web):
    web.reply = awattar(MONDAY_S, [100] * 9 + [-20] + [50] * 14)
    url = f"{web.url}/v1/marketdata"
    site = Priced(url=url, preset="awattar", fee_per_kwh=0.05, tax_percent=20).turn()
    assert site.planned(8.5, 9.5, 10.5) == [0.18, 0.036, 0.12]
    query = web.requests[0].query
    assert int(query["start"]) == MONDAY_S * 1000 < int(query["end"]) - 48 * HOUR * 1000


def rate(pence, start, end, payment=None):
    values = {"value_exc_vat": pence, "value_inc_vat": pence * 1.05}
    return values | {"valid_from": start, "valid_to": end, "payment_method": payment}


def test_octopus_lists_half_hours_newest_first(web):
    rates = [rate(half - 17, at(half / 2), at(half / 2 + 0.5)) for half in reversed(range(46))]
    web.reply = {"count": 46, "next": None, "previous": None, "results": rates}
    site = Priced(url=f"{web.url}/standard-unit-rates/?x=1", preset="octopus").turn()
    assert site.planned(8.2, 8.7, 20.2) == [-0.01, 0, 0.23]
    assert web.requests[0].query.items() >= {"x": "1", "period_from": "2026-03-02T00:00Z"}.items()


def test_a_fixed_octopus_rate_has_no_end_and_one_row_for_each_way_to_pay(web):
    ways = {"NON_DIRECT_DEBIT": 26, "DIRECT_DEBIT": 24}
    web.reply = {"results": [rate(pence, at(-900), None, way) for way, pence in ways.items()]}
    assert Priced(url=web.url, preset="octopus").turn().planned(9, 30) == [0.24, 0.24]


def test_a_mapping_with_a_key_and_a_page_for_each_day(web):
    days = {"/2026/03-02.json": rows(range(24))}
    web.reply = lambda request: days.get(request.path, 404)
    site = Priced(url=web.url + "/{day:%Y/%m-%d}.json", headers=[f"X-Key: {SECRET}"], **MAPPED)
    assert site.turn().planned(8.5, 23.5) == [0.08, 0.23]
    assert web.requests[0].headers["X-Key"] == SECRET

    site.site.now_s += 11 * HOUR
    with pytest.raises(LinkError, match="the prices from Tue 00:00 on are late"):
        site.turn()
    days["/2026/03-03.json"] = rows([24 + quarter / 4 for quarter in range(96)])
    assert site.turn().planned(23.9, 24.1, 24.3) == [0.23, 0.24, 0.2425]


def test_a_hole_is_said_and_the_rest_is_used(web):
    web.reply = rows([*range(8), *range(9, 24)])
    site = Priced(url=web.url, **MAPPED)
    with pytest.raises(LinkError, match="the price for the present is missing"):
        site.turn()
    assert site.planned(9.5) == [0.09]


@pytest.mark.parametrize("drops_the_past", [False, True])
def test_days_of_polling_send_only_news(web, drops_the_past):
    site = Priced(url=web.url, preset="awattar")
    for poll in range(2 * 12):
        hours = 8 + 2 * poll
        site.site.now_s = MONDAY_S + hours * HOUR
        first = hours * drops_the_past
        web.reply = awattar(MONDAY_S + first * HOUR, range(first, 24 * ((hours + 10) // 24 + 1)))
        site.turn()
    assert len(site.messages) == 5  # The first, two afternoons and two midnights.


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (500, "answered 500 Internal Server Error"),
        (429, "answered 429"),
        (401, "check the login"),
        (301, "moved to"),
        (b"", "is empty"),
        (b"<html>Maintenance</html>", "not JSON"),
        (b" " * (3 << 20), "more than 2 MB"),
        ({"error": SECRET}, r"no list in the answer.*\['error'\]"),
        (f"Bad key {SECRET}", "which is text"),
        (awattar(MONDAY_S, []), "lists no prices"),
        (awattar(MONDAY_S, [None] * 24), "marketprice finds nothing"),
        (awattar(MONDAY_S, [math.nan] * 24), "no number"),
        (awattar(MONDAY_S, [1] * 23 + [1e9]), "beyond prices.max_per_kwh"),
        (awattar(MONDAY_S - 240 * HOUR, [1] * 24), "present is missing"),
        (awattar(MONDAY_S, [1] * 10_001), "over 10,000"),
        ({"data": [awattar(MONDAY_S, [9])["data"][0] | {"unit": "Cent/kWh"}]}, "not Eur/MWh"),
        ({"data": [{"start_timestamp": 2e12, "end_timestamp": 1e12}]}, "end after its start"),
        ({"data": [{"start_timestamp": "2026-03-02T08:00"}]}, "no time with an offset"),
        ({"data": [7]}, "start_timestamp finds nothing"),
        ({"data": awattar(MONDAY_S, [1])["data"] + awattar(MONDAY_S, [2])["data"]}, "two prices"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_answer_is_named_and_the_last_prices_stand(web, reply, reason):
    web.reply = awattar(MONDAY_S, [70] * 24)
    site = Priced(url=f"http://me:{SECRET}@{web.address}/{SECRET}?key={SECRET}", preset="awattar")
    site.turn()
    web.reply = reply
    with pytest.raises(LinkError, match=reason) as caught:
        site.turn()
    assert SECRET not in str(caught.value)
    assert site.planned(9) == [0.07]


def test_prices_per_mwh_are_not_taken_for_prices_per_kwh(web):
    web.reply = rows(range(24), lambda hour: 85)
    with pytest.raises(LinkError, match=r"85 per kWh .* check the unit"):
        Priced(url=web.url, **MAPPED).turn()
    assert Priced(url=web.url, unit="per_mwh", **MAPPED).turn().planned(9) == [0.085]


def test_a_server_that_is_away_or_hangs(web, monkeypatch):
    with pytest.raises(LinkError, match=r"cannot connect to 127\.0\.0\.1: .*refused"):
        Priced(url=f"http://127.0.0.1:{free_port()}/", preset="awattar").turn()
    monkeypatch.setattr(fetch, "TIMEOUT_S", 0.1)
    web.reply = web.hang
    with pytest.raises(LinkError, match="did not answer within"):
        Priced(url=web.url, preset="awattar").turn()


def test_a_watched_file(tmp_path):
    def write(price):
        lines = (f"{at(hour)};{price}\n" for hour in range(24))
        path.write_text("time;price (EUR/MWh)\n" + "".join(lines))

    site = Priced(file=(path := tmp_path / "prices.csv"), fee_per_kwh=0.1)
    with pytest.raises(LinkError, match="No such file"):
        site.turn()
    write("50,5")
    assert site.turn().turn().planned(9) == [0.1505]
    path.write_text("")
    with pytest.raises(LinkError, match=r"prices\.csv"):
        site.turn()
    assert site.planned(9) == [0.1505]
    write("200")
    assert site.turn().planned(9) == [0.3]
    assert len(site.messages) == 2
