"""Offers, commitments and regulation at one site."""

import csv
from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

from controller.control import Controller, State
from controller.market.score import score
from controller.site.messages import (
    Band,
    Commitment,
    CommitmentAnswer,
    CommitmentStatus,
    Limit,
    Offer,
    OfferCsv,
    RegulationSignal,
)
from controller.site.records import Stay
from tests.support.core import HOUR, MONDAY_S, Site
from tests.support.offers import bid, draw, edges_s, random_site


def two_vans(state=None, **offers):
    site = Site(offers=offers, state=state, control={"window_s": 900})
    site.send(site.event("a", hours=4, kwh=20), site.event("b", hours=4, kwh=12))
    return site


@pytest.mark.parametrize("seed", range(10))
def test_any_profile_of_an_offer_is_delivered_within_all_limits(seed):
    random = np.random.default_rng(seed)
    site, vehicles = random_site(
        random, batteries=[1, 2, 8][seed % 3], period_minutes=[15, 30][seed % 2]
    )
    offer = site.latest(Offer)
    assert len(offer.batteries) <= site.settings.offers.batteries
    profile_kw = draw(offer, random)
    site.offering = False
    site.send(bid(offer, profile_kw))
    assert site.latest(CommitmentAnswer).accepted
    for evse, leaves_s, need_kwh in vehicles:
        while site.now_s < leaves_s:
            site.wait(min(300, leaves_s - site.now_s))
            assert site.total_kw <= 30 + 1e-6
            assert sum(s.power_kw for e, s in site.setpoints.items() if "cp" in e) <= 14 + 1e-6
            assert all(setpoint.power_kw <= 11 for setpoint in site.setpoints.values())
        assert site.energy_kwh[evse] == approx(need_kwh, abs=0.05)
        site.plug_out(evse)
    site.wait(HOUR)
    delivered_kw = [site.mean_kw(*span) for span in pairwise(edges_s(offer))]
    assert delivered_kw == approx(profile_kw, abs=0.15)


@pytest.mark.parametrize("seed", range(8))
def test_vehicles_without_slack_do_not_spoil_the_offer(seed):
    random = np.random.default_rng(seed)
    site = Site(now_s=MONDAY_S + random.uniform(0, HOUR), offers={}, site={"limit_kw": 25})
    site.send(*(site.event(n, hours=random.uniform(2, 20), kwh=300) for n in "abc"[: 1 + seed % 3]))
    site.send(bid(site.latest(Offer), draw(site.latest(Offer), random)))
    assert site.latest(CommitmentAnswer).accepted


def test_an_empty_site_offers_nothing():
    site = Site(offers={})
    site.poll()
    assert site.latest(Offer).batteries == ()


def test_the_csv_has_the_offers_numbers():
    site = two_vans()
    offer, rows = site.latest(Offer), list(csv.DictReader(site.latest(OfferCsv).text.splitlines()))
    assert [float(row["max_kwh"]) for row in rows] == [
        x for b in offer.batteries for x in b.max_kwh
    ]
    assert rows[0]["start"] == offer.start.isoformat()


def test_there_is_always_a_valid_offer():
    site = two_vans()
    for _ in range(40):
        site.wait(47)
        assert site.at(0) < site.latest(Offer).valid_until <= site.latest(Offer).start


def test_the_margin_ends_the_offer_before_the_departure():
    ends_s = [edges_s(two_vans(margin_s=margin_s).latest(Offer))[-1] for margin_s in (0, HOUR)]
    assert ends_s == [MONDAY_S + 12 * HOUR, MONDAY_S + 11 * HOUR]


def test_energy_that_drivers_overstate_is_not_offered():
    history = [
        Stay(
            f"{day}-{n}", start_s, start_s + 4 * HOUR, 5 + n, 11, None, None, start_s + 4 * HOUR, 20
        )
        for day in range(1, 6)
        for n in range(16)
        for start_s in [MONDAY_S - 7 * day * 24 * HOUR + 8 * HOUR]
    ]
    offers = [two_vans(State(history=list(history)), confidence=c).latest(Offer) for c in (0, 0.9)]
    bold_kwh, careful_kwh = (sum(battery.max_kwh[-1] for battery in o.batteries) for o in offers)
    assert careful_kwh < 0.7 * bold_kwh


def test_a_profile_outside_is_refused_with_one_that_would_do():
    site = two_vans()
    site.send(bid(site.latest(Offer), [40, 5]))
    reply = site.latest(CommitmentAnswer)
    assert not reply.accepted and "outside the offer" in reply.reason
    assert reply.nearest.power_kw == approx((22, 5), abs=1e-3)
    assert site.view.commitment.state == "none"
    site.send(reply.nearest)
    assert site.latest(CommitmentAnswer).accepted


@pytest.mark.parametrize(
    ("hours", "minutes", "reason"),
    [(0, 15, "starts before"), (0.3, 15, "periods"), (1, 20, "periods"), (9, 15, "offer's end")],
)
def test_a_misplaced_profile_is_refused_with_the_cause(hours, minutes, reason):
    site = two_vans()
    site.send(
        Commitment(commitment_id="x", start=site.at(hours), period_minutes=minutes, power_kw=(5, 5))
    )
    assert reason in site.latest(CommitmentAnswer).reason


def test_a_commitment_outlives_a_newcomer_a_restart_and_a_repeat():
    state = State()
    site = two_vans(state)
    offer = site.latest(Offer)
    site.send(order := bid(offer, [15, None, 2, 9]))
    site.wait(1000)
    site.plug_in("c", hours=1, kwh=11)
    site.core.controller = Controller(site.settings, state)
    site.send(order)
    assert site.latest(CommitmentAnswer).accepted
    site.wait(HOUR)
    means_kw = [site.mean_kw(*span) for span in pairwise(edges_s(offer)[:5])]
    # The newcomer has no time to lose, and charges on top.
    assert means_kw[:1] + means_kw[2:] == approx([15 + 11 * 800 / 900, 2 + 11, 9 + 11], abs=0.05)
    states = [each.state for each in site.heard if isinstance(each, CommitmentStatus)]
    assert "short" not in states and states[-1] == "none"


def test_a_commitment_that_cannot_be_met_is_reported_at_once_with_the_amount():
    site = two_vans()
    site.send(bid(site.latest(Offer), [20, 20]))
    assert site.latest(CommitmentStatus).state == "kept"
    [status] = [each for each in site.plug_out("b") if isinstance(each, CommitmentStatus)]
    assert (status.state, status.short_kwh) == ("short", approx(4.5))
    assert status.planned_kw == approx((11, 11))


def test_a_booked_vehicle_is_offered_and_delivers_when_it_comes():
    site = Site(offers={}, control={"window_s": 900})
    site.send(site.event("any", "booking", arrival=site.at(0.5), hours=4, kwh=20, vehicle_id="v"))
    site.send(bid(site.latest(Offer), [0, None, 10]))
    site.wait(1800)
    site.plug_in("a", vehicle_id="v")
    site.wait(1000)
    assert (site.kw("a"), site.setpoints["a"].limited_by) == (approx(10), "commitment")


def test_a_commitment_can_be_withdrawn():
    site = two_vans()
    site.send(bid(site.latest(Offer), [20, 20]))
    site.send(bid(site.latest(Offer), []))
    site.wait(1000)
    assert site.view.commitment.state == "none" and site.total_kw < 10


def test_the_band_keeps_within_the_limit():
    site = two_vans()
    site.send(Limit(power_kw=10))
    band = site.latest(Band)
    assert band.max_kw == approx(10) and band.baseline_kw + band.band_kw <= 10.001


def test_a_lopsided_signal_is_followed_and_the_baseline_makes_up_for_it():
    site = Site()
    site.send(*(site.event(f"e{n}", hours=3, kwh=15) for n in range(4)))
    first_kw = site.total_kw
    for tick in range(360):
        level = -0.6 + 0.4 * np.sin(tick / 3)
        site.send(RegulationSignal(level=level, band_kw=8))
        band = site.latest(Band)
        assert site.total_kw == approx(band.baseline_kw + 8 * level, abs=0.03)
        site.wait(10)
    assert band.baseline_kw > first_kw + 1
    assert site.view.score.overall > 0.98
    site.wait(30)
    assert site.view.target_kw is None and site.setpoints["e0"].limited_by != "regulation"
    site.wait(2 * HOUR - 30)
    assert list(site.energy_kwh.values()) == approx([15] * 4, abs=0.03)


def test_the_score_tells_a_late_response_from_a_weak_one():
    signal_kw = np.cumsum(np.random.default_rng(0).normal(size=366))
    late, weak = score(signal_kw[6:], signal_kw[:-6]), score(signal_kw, signal_kw / 2)
    assert (late.accuracy, weak.accuracy) == approx((1, 1), abs=0.2)
    assert (weak.delay, weak.precision) == approx((1, 0.5))
    noise_kw = np.random.default_rng(0).normal(size=366)
    assert score(noise_kw[6:], noise_kw[:-6]).delay == approx(250 / 300)
    assert score(np.ones(50), np.ones(50)) is None
