"""openleadr's own server, against the link and the real core."""

import math
import time
from datetime import UTC, datetime, timedelta

import pytest
import trustme
from openleadr import messaging, objects, utils

from controller.links import LinkError
from controller.links.utility import UtilityLink
from controller.site.messages import Limit
from controller.site.series import Series
from tests.support.core import HOUR, Site
from tests.support.links import SECRET, CoreHost, Utility, Web, signal

KW = ("powerReal", "k")
HTTP = {"transport_name": "simpleHttp"}


class Depot(CoreHost):
    """A site of 100 kW, at the start of the next hour: the server goes by the wall clock."""

    def __init__(self, url, site=None, **openadr):
        self.start_s = (time.time() // HOUR + 1) * HOUR
        sections = {"site": site or {"limit_kw": 100}, "openadr": {"url": url} | openadr}
        super().__init__(Site(now_s=self.start_s, control={"objective": "cost"}, **sections))
        self.restart_link()

    def restart_link(self):
        self._link = UtilityLink(lambda: self.site.settings)

    def turn(self):
        self._link.turn(self)
        return self

    def planned(self, name, *minutes):
        request = self.site.core.controller.request(self.site.now_s)
        series = Series(request.edges_s, getattr(request, name))
        values = [series.at(self.start_s + 60 * minute) for minute in minutes]
        return [round(value, 6) if math.isfinite(value) else None for value in values]

    def limits(self, *minutes):
        return self.planned("limit_kw", *minutes)

    def cap(self, *steps, after_minutes=0):
        start_s = self.start_s + 60 * after_minutes
        return signal("LOAD_CONTROL", "x-loadControlSetpoint", start_s, *steps, unit=KW)


@pytest.fixture
def utility():
    with Utility() as utility:
        yield utility


@pytest.fixture
def depot(utility):
    return Depot(utility.url).turn()


@pytest.mark.parametrize(
    ("name", "kind", "unit", "values", "field", "expected"),
    [
        ("SIMPLE", "level", None, (2, 0), "limit_kw", [50, None]),
        ("LOAD_CONTROL", "x-loadControlCapacity", None, (0.3, 0), "limit_kw", [30, 0]),
        (
            "LOAD_CONTROL",
            "x-loadControlSetpoint",
            ("powerReal", "none"),
            (9e3, 4e4),
            "limit_kw",
            [9, 40],
        ),
        ("LOAD_DISPATCH", "setpoint", ("powerReal", "M"), (0.02, -0.01), "target_kw", [20, -10]),
        (
            "ELECTRICITY_PRICE",
            "price",
            ("currencyPerKWh", "none"),
            (0.9, -0.1),
            "price_per_kwh",
            [0.9, -0.1],
        ),
    ],
)
def test_signals_become_orders(utility, depot, name, kind, unit, values, field, expected):
    steps = [(30, value) for value in values]
    utility.add("e", signal(name, kind, depot.start_s + HOUR, *steps, unit=unit))
    assert depot.turn().planned(field, 65, 95) == expected
    assert depot.limits(55, 125) == [None, None]
    assert utility.answers == {"e": ["optIn"]}

    utility.cancel("e")
    assert depot.turn().planned(field, 65) == [0 if field == "price_per_kwh" else None]


def test_levels_and_setpoints_mean_what_the_settings_say(utility):
    depot = Depot(utility.url, levels_kw=[70, 40, 5], setpoint="limit")
    utility.add("a", signal("SIMPLE", "level", depot.start_s, (30, 3)))
    utility.add("b", signal("LOAD_DISPATCH", "setpoint", depot.start_s + HOUR, (30, 12)))
    assert depot.turn().limits(5, 65) == [5, 12]


def test_changes_touch_neither_other_events_nor_other_limits(utility, depot):
    depot.site.send(Limit(power_kw=60, start=depot.site.at(0), end=depot.site.at(1)))
    utility.add("a", depot.cap((60, 20)))
    utility.add("b", depot.cap((60, 40)))
    assert depot.turn().limits(5, 65) == [20, None]
    utility.modify("a", depot.cap((60, 30), after_minutes=60))
    assert depot.turn().limits(5, 65) == [40, 30]
    utility.cancel("b")
    assert depot.turn().limits(5, 65) == [60, 30]
    sent = len(depot.messages)
    assert len(depot.turn().messages) == sent
    assert utility.registrations == 1


def test_the_event_of_the_highest_priority_sets_the_price(utility, depot):
    for name, priority, price in (("a", 2, 0.2), ("b", 1, 0.1), ("c", 0, 0.5)):
        prices = signal("ELECTRICITY_PRICE", "price", depot.start_s, (60, price))
        utility.add(name, prices, priority=priority)
    assert depot.turn().planned("price_per_kwh", 5) == [0.1]


def test_an_event_without_an_end_lasts(utility, depot):
    utility.add("e", depot.cap((0, 15)))
    assert depot.turn().limits(5, 20 * 60) == [15, 15]


def test_a_restart_keeps_what_stands_and_lifts_what_vanished(utility, depot):
    utility.add("gone", depot.cap((60, 20)))
    utility.add("stays", depot.cap((60, 30), after_minutes=60))
    depot.turn()
    utility.stop()
    depot.restart_link()
    with pytest.raises(LinkError, match="cannot connect"):
        depot.turn()
    assert depot.limits(5, 65) == [20, 30]

    utility.drop("gone")
    utility.start()
    assert depot.turn().limits(5, 65) == [None, 30]
    utility.drop("stays")
    depot.restart_link()
    assert depot.turn().limits(5, 65) == [None, None]


def test_it_registers_again_when_the_server_has_forgotten_it(utility, depot):
    utility.knows_site = False
    utility.add("e", depot.cap((60, 20)))
    assert depot.turn().turn().limits(5) == [20]
    assert utility.registrations == 2


def test_it_opts_out_of_the_event_that_would_strand_a_vehicle(utility, depot):
    depot.site.plug_in("a", hours=4, kwh=25, max_kw=10, vehicle_id="van-1")
    utility.add("first", depot.cap((60, 0)))
    depot.turn()
    # Either alone leaves three hours for 25 kWh. Both leave two.
    utility.add("second", depot.cap((60, 0), after_minutes=120))
    with pytest.raises(LinkError, match=r"event second, since it would leave van-1 5\.0 kWh short"):
        depot.turn()
    assert utility.answers == {"first": ["optIn", "optIn"], "second": ["optOut"]}
    assert depot.limits(5, 125) == [0, None]
    assert depot.site.view.at_risk_kwh == 0

    utility.modify("second", depot.cap((60, 6), after_minutes=120))
    assert depot.turn().limits(125) == [6]
    assert utility.answers["second"] == ["optOut", "optIn"]


def test_a_vehicle_that_is_short_anyway_is_no_reason_to_opt_out(utility, depot):
    depot.site.plug_in("a", hours=1, kwh=50, max_kw=10)
    utility.add("e", depot.cap((60, 10)))
    assert depot.turn().turn().limits(5) == [10]

    # The next is short by less, but through the event.
    depot.site.plug_out("a")
    depot.site.plug_in("b", hours=1, kwh=15, max_kw=22)
    with pytest.raises(LinkError, match="the vehicle on b"):
        depot.turn()


@pytest.mark.parametrize("is_away", [False, True])
def test_it_opts_out_later_for_a_vehicle_that_comes_later(utility, depot, is_away):
    utility.add("e", depot.cap((120, 0)))
    assert depot.turn().limits(5) == [0]
    depot.site.plug_in("a", hours=2, kwh=15, max_kw=10)
    if is_away:
        utility.stop()
        with pytest.raises(LinkError, match="cannot connect"):
            depot.turn()
        assert depot.site.kw("a") > 0
        utility.start()
    with pytest.raises(LinkError, match=r"the vehicle on a 15\.0 kWh short"):
        depot.turn()
    assert utility.answers == {"e": ["optIn", "optOut"]}
    assert depot.site.kw("a") > 0


@pytest.mark.parametrize(
    ("name", "kind", "unit", "value", "reason"),
    [
        ("CHARGE_STATE", "setpoint", None, 5, r"\(CHARGE_STATE setpoint\) is not supported"),
        ("LOAD_CONTROL", "x-loadControlCapacity", None, 80, "not between 0 and 1"),
        ("LOAD_CONTROL", "x-loadControlSetpoint", KW, -5, "out of range"),
        ("LOAD_DISPATCH", "setpoint", KW, "NaN", "no number"),
        ("LOAD_DISPATCH", "setpoint", ("energyReal", "k"), 5, "unit .* does not fit"),
        ("LOAD_DISPATCH", "level", None, 7, "level 7"),
        ("ELECTRICITY_PRICE", "price", None, 250, "out of range"),
    ],
)
def test_nonsense_is_opted_out_of_and_other_events_count(
    utility, depot, name, kind, unit, value, reason
):
    utility.add("bad", signal(name, kind, depot.start_s, (60, value), unit=unit))
    utility.add("good", depot.cap((60, 20)))
    with pytest.raises(LinkError, match=f"event bad, since .*{reason}"):
        depot.turn()
    assert utility.answers == {"bad": ["optOut"], "good": ["optIn"]}
    assert depot.limits(5) == [20]


def test_an_event_that_cannot_be_read_harms_no_other(utility, depot):
    utility.add("bad", depot.cap((60, 0)))
    utility.event("bad").active_period["dtstart"] = datetime(9000, 1, 1, tzinfo=UTC)
    utility.add("good", depot.cap((60, 20)))
    with pytest.raises(LinkError, match="event bad, since its times"):
        depot.turn()
    assert depot.limits(5) == [20]


def test_a_server_is_asked_no_more_often_than_it_wishes():
    with Utility(poll_s=300) as utility:
        depot = Depot(utility.url).turn().turn()
        utility.add("e", depot.cap((60, 20)))
        assert depot.turn().limits(5) == [None]


def test_a_test_event_is_answered_and_changes_nothing(utility, depot):
    utility.add("e", depot.cap((60, 0)), test_event=True)
    assert depot.turn().limits(5) == [None]
    assert utility.answers == {"e": ["optIn"]}


def test_a_spread_start_is_the_same_after_a_restart(utility, depot):
    utility.add("e", depot.cap((60, 20)))
    utility.event("e").active_period["tolerance"] = {"startafter": timedelta(minutes=10)}
    [limit] = depot.turn().messages[-1].limits
    assert 0 < limit.start.timestamp() - depot.start_s <= 600
    assert limit.end - limit.start == timedelta(hours=1)
    depot.restart_link()
    assert depot.turn().messages[-1].limits == (limit,)


def test_an_unknown_site_is_told_so(utility):
    with pytest.raises(LinkError, match=r"does not register 'A & B'; check openadr\.ven_name"):
        Depot(utility.url, ven_name="A & B").turn()


@pytest.mark.parametrize(
    ("reply", "reason"),
    [(503, "answered 503"), (b"", "empty answer"), (b"<html/>", "is not OpenADR")],
)
def test_a_broken_server_changes_nothing(reply, reason):
    with Web(reply) as web:
        depot = Depot(f"{web.url}/{SECRET}")
        with pytest.raises(LinkError, match=reason) as caught:
            depot.turn()
    assert SECRET not in str(caught.value)
    assert depot.messages == []


def test_ids_that_look_like_numbers_come_back_as_they_were():
    def reply(request):
        ok = {"response": {"response_code": 200, "response_description": "OK", "request_id": "1"}}
        if b"oadrCreatePartyRegistration" in request.body:
            kind, fields = "oadrCreatedPartyRegistration", {"registration_id": "01"}
            fields["profiles"] = [{"profile_name": "2.0b", "transports": [HTTP]}]
        elif b"oadrRequestEvent" in request.body:
            kind, fields = "oadrDistributeEvent", {"request_id": "0042", "events": [event]}
        else:
            kind, fields = "oadrResponse", {}
        return messaging.create_message(kind, ven_id="007", vtn_id="V", **ok, **fields).encode()

    with Web(reply) as web:
        depot = Depot(web.url)
        about = objects.EventDescriptor("1.10", 3, "oadr://program", "far")
        event = objects.Event(about, [depot.cap((60, 20))], targets=[{"ven_id": "007"}])
        assert depot.turn().limits(5) == [20]
    assert all(text in web.requests[-1].body for text in (b">007<", b">0042<", b">1.10<"))


def test_certificates_and_signatures_in_both_directions(tmp_path):
    authority, prints = trustme.CA(), {}
    authority.cert_pem.write_to_path(ca := str(tmp_path / "ca.pem"))
    for name in ("vtn", "ven"):
        issued = authority.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
        prints[name] = utils.certificate_fingerprint(issued.cert_chain_pems[0].bytes())
    cert, key = tmp_path / "vtn.pem", tmp_path / "vtn.key"
    ours = {"ca_file": ca, "cert_file": tmp_path / "ven.pem", "key_file": tmp_path / "ven.key"}
    with Utility(
        prints["ven"], cert=cert, key=key, http_cert=cert, http_key=key, http_ca_file=ca
    ) as utility:
        depot = Depot(utility.url, fingerprint=prints["vtn"], **ours)
        utility.add("e", depot.cap((60, 20)))
        assert depot.turn().limits(5) == [20]
        with pytest.raises(LinkError, match="is not signed by"):
            Depot(utility.url, fingerprint=prints["ven"], **ours).turn()
        with pytest.raises(LinkError, match="certificate verify failed"):
            Depot(utility.url).turn()
