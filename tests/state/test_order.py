"""Kept messages against what is known, and taking over from another daemon."""

import pytest

from controller.site.messages import EvseStatus, Limit, Prices, Setpoint, Signal, as_time
from controller.state.journal import State
from controller.state.order import Stale
from tests.support.core import HOUR, Site


@pytest.fixture
def site():
    return Site(state=State(), site={"limit_kw": 30})


def kept(site, message, route="retained"):
    site.core.controller.handle(message, site.now_s, route)
    site.poll()


def open_sessions(site):
    return sorted(each.session_id for each in site.view.vehicles)


def profile(site, *power_kw):
    return Signal(start=site.at(0), period_minutes=60, power_kw=power_kw)


def prices(site, price):
    return Prices(start=site.at(0), period_minutes=60, price_per_kwh=[price])


UNDONE = {
    "a withdrawn profile": lambda site: (profile(site, 0, 0), Signal(power_kw=())),
    "a replaced profile": lambda site: (profile(site, 0, 0), profile(site, 5, 5)),
    "a replaced target": lambda site: tuple(
        Signal(power_kw=power_kw, valid_until=site.at(1)) for power_kw in (0, 9)
    ),
    "corrected prices": lambda site: (prices(site, 9), prices(site, 0.1)),
    "a lifted limit": lambda site: (Limit(power_kw=5), Limit(power_kw=None)),
    "a lowered limit": lambda site: (Limit(power_kw=20), Limit(power_kw=5)),
    "a replaced booking": lambda site: (
        site.event("a", "booking", arrival=site.at(500)),
        site.event("a", "booking", session_id="other", arrival=site.at(600)),
    ),
    "an ended session": lambda site: (site.event("a"), site.event("a", "plug_out")),
    "an id that is used again": lambda site: (
        site.event("a", "plug_out", time=site.at(-1)),
        site.event("a", time=site.at(0)),
    ),
}


@pytest.mark.parametrize("case", UNDONE)
def test_a_retained_message_does_not_come_back_after_a_later_one(site, case):
    old, new = UNDONE[case](site)
    site.send(old, new)
    kept(site, new)
    with pytest.raises(Stale, match="heard before"):
        kept(site, old)


def test_what_was_retained_while_nobody_listened_is_taken(site):
    site.send(Limit(power_kw=20), Signal(power_kw=()), site.event("a"))
    for message in (Limit(power_kw=9), profile(site, 4), site.event("a", "plug_out")):
        kept(site, message)
    kept(site, site.event("a", session_id="next"))
    assert (site.view.limit_kw, site.view.target_kw, open_sessions(site)) == (9, 4, ["next"])
    with pytest.raises(Stale, match="publish it again"):
        kept(site, Limit(power_kw=25))


@pytest.mark.parametrize(
    ("hours", "evicts"), [(None, False), (-200, False), (-1, False), (1, True)]
)
def test_a_retained_plug_in_evicts_only_an_older_session(site, hours, evicts):
    site.plug_in("a")
    other = site.event("a", session_id="other", time=hours and site.at(hours))
    site.now_s += 2 * HOUR
    if evicts:
        kept(site, other)
    else:
        with pytest.raises(Stale):
            kept(site, other)
    assert open_sessions(site) == ["other" if evicts else "s-a"]


@pytest.mark.parametrize("route", ["retained", "repeated"])
@pytest.mark.parametrize("skew_h", [None, -0.5, 5])
def test_a_vacancy_from_before_the_session_does_not_end_it(site, route, skew_h):
    vacant = EvseStatus(evse_id="a", online=True, vacant=True, time=skew_h and site.at(skew_h))
    site.send(vacant, site.event("a"), EvseStatus(evse_id="a", online=False))
    kept(site, vacant, route)
    assert open_sessions(site) == ["s-a"]
    assert site.view.evses[0].online
    kept(site, vacant.model_copy(update={"time": site.at(6)}), route)
    assert open_sessions(site) == []


def test_a_retained_target_outlasts_a_restart():
    site = Site(state=(state := State()))
    site.send(target := Signal(power_kw=7, valid_until=site.at(1)))
    kept(restarted := Site(state=state), target)
    assert restarted.view.target_kw == 7


def test_a_queue_keeps_its_order(site):
    site.send(Limit(power_kw=20), Limit(power_kw=5), site.event("a"))
    kept(site, Limit(power_kw=20), "queued")
    kept(site, EvseStatus(evse_id="a", online=True, vacant=True), "queued")
    assert (site.view.limit_kw, open_sessions(site)) == (20, [])


def found(site, evse, seq, session_id=None, valid_h=0.2):
    names = {"evse_id": evse, "session_id": session_id or f"s-{evse}", "limited_by": "peak"}
    return Setpoint(**names, seq=seq, power_kw=11, valid_until=as_time(site.now_s + valid_h * HOUR))


def test_taking_over_loses_no_session_and_lowers_no_number(site):
    for evse in ("same", "changed", "lost", "replaced", "left"):
        site.plug_in(evse, 8, 20)
    site.plug_out("left")
    site.send(site.event("fresh", session_id="new"))
    there = [
        site.setpoints["same"],
        found(site, "changed", 900),
        found(site, "replaced", 901, "next"),
        found(site, "left", 902),
        found(site, "unknown", 903),
        found(site, "expired", 904, valid_h=-1),
        found(site, "fresh", 1),
    ]
    controller = site.core.controller
    unknown = controller.take_over({each.evse_id: each for each in there}, 0, site.now_s)
    assert [each.session_id for each in unknown] == ["next", "s-unknown", "s-expired"]
    numbers = {each.evse_id: each.seq for each in controller.republish() if hasattr(each, "seq")}
    assert all(numbers[each.evse_id] >= each.seq for each in there if each.evse_id != "left")
    assert numbers["same"] == there[0].seq
    assert numbers["lost"] > 904
    assert "new" in open_sessions(site)
    assert "s-left" not in open_sessions(site)
