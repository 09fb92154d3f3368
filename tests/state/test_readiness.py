"""Ready, on time, at risk or unknown: the same in the view, the plan message and the history."""

import pytest
from pytest import approx

from controller.control import State
from controller.site.messages import EvseStatus, PlanSummary, Prices
from tests.support.core import HOUR
from tests.support.vans import Yard


def verdict(yard):
    van, short = yard.vehicle("a"), yard.latest(PlanSummary).short
    at_risk = [van.cause] * (van.outlook == "at_risk")
    assert [each.cause for each in short] == list(yard.concerns("at_risk").values()) == at_risk
    return van.outlook, van.cause


@pytest.fixture
def state():
    return State()


@pytest.fixture
def yard(state):
    yard = Yard(state=state, site={"limit_kw": 20})
    yard.plug_in("a", hours=4, kwh=30, max_kw=11)
    yard.run(2)
    return yard


def test_an_estimate_of_when_it_is_ready_holds(yard):
    assert verdict(yard) == ("on_time", None)
    ready_s = yard.vehicle("a").ready_s
    yard.wait(ready_s - yard.now_s - 300)
    assert yard.vehicle("a").outlook == "on_time"
    yard.wait(600)
    assert verdict(yard) == ("ready", None)


@pytest.mark.parametrize(("now_kw", "hours"), [(5, 4), (6, 20 / 6), (11, 3.9)])
def test_the_estimate_counts_on_a_small_lead_over_the_plan_but_not_on_a_large_one(now_kw, hours):
    site = Yard(vehicles={"margin_s": 0})
    site.plug_in("a", hours=4, kwh=20, max_kw=11)
    plan = site.view.plan
    assert plan.vehicle_kw[0, :4] == approx(5, abs=0.01)
    plan.vehicle_kw[0, 0] = now_kw
    assert (site.vehicle("a").ready_s - site.now_s) / HOUR == approx(hours, abs=0.03)


def test_a_van_on_a_faulted_charger_is_at_risk_at_once(yard, state):
    yard.send(EvseStatus(evse_id="a", online=True, fault="GroundFailure"))
    assert verdict(yard) == ("at_risk", "charger_fault")
    yard.plug_out("a")
    assert (state.history[0].needed_kwh, state.history[0].short_cause) == (30, "charger_fault")


@pytest.mark.parametrize("mended", ["charging", None])
def test_a_fault_takes_a_waiting_van_out_of_the_plan_until_it_is_over(mended):
    site = Yard(control={"objective": "cost"})
    site.send(Prices(start=site.at(0), period_minutes=60, price_per_kwh=(0.3, 0.3, 0.1, 0.1)))
    site.plug_in("a", hours=4, kwh=10)
    site.send(EvseStatus(evse_id="a", online=True, state="suspended_evse"))
    assert site.kw("a") == 0 and site.view.plan.total_kw.any()
    site.send(EvseStatus(evse_id="a", online=True, state="faulted"))
    assert verdict(site) == ("at_risk", "charger_fault") and not site.view.plan.total_kw.any()
    assert site.kw("a") > 0, "an offer stands, so that a false alarm starves nobody"
    site.send(EvseStatus(evse_id="a", online=True, state=mended))
    assert verdict(site) == ("on_time", None)


def test_a_van_of_unknown_need_that_a_fault_stops_is_not_taken_for_full():
    site = Yard()
    site.plug_in("a", hours=8)
    site.wait(120)
    site.read("a", power_kw=site.kw("a"))
    site.send(EvseStatus(evse_id="a", online=True, state="faulted"))
    assert verdict(site) == ("at_risk", "charger_fault")


def test_a_van_that_takes_nothing_is_at_risk(yard):
    yard.takes = lambda *_: 0
    yard.run(1)
    assert verdict(yard) == ("at_risk", "takes_nothing")
    assert yard.vehicle("a").short_kwh == approx(30 - yard.true_kwh["a"], abs=0.01)


def test_a_van_that_tapered_and_stopped_is_ready(yard, state):
    for takes_kw in (4, 2, 0):
        yard.takes = lambda evse, offer_kw, most_kw=takes_kw: min(offer_kw, most_kw)
        yard.run(3)
    assert verdict(yard) == ("ready", None)
    yard.plug_out("a")
    assert (state.history[0].needed_kwh, state.history[0].short_cause) == (
        state.history[0].energy_kwh,
        None,
    )


def test_an_offline_charger_becomes_a_risk_while_there_is_time_to_act(yard):
    yard.send(EvseStatus(evse_id="a", online=False))
    assert verdict(yard) == ("unknown", "charger_offline")
    yard.wait(0.5 * HOUR)
    assert verdict(yard) == ("at_risk", "charger_offline")


@pytest.mark.parametrize(("limit_kw", "kwh", "cause"), [(5, 20, "limit"), (50, 40, "time")])
def test_a_shortfall_names_its_cause(limit_kw, kwh, cause):
    yard = Yard(site={"limit_kw": limit_kw})
    yard.plug_in("a", hours=2, kwh=kwh, max_kw=11)
    assert verdict(yard) == ("at_risk", cause)


def test_a_van_that_leaves_early_says_so(yard, state):
    yard.plug_out("a")
    assert state.history[0].short_cause == "left_early"
