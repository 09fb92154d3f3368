"""Site cores and a portfolio core, joined by a broker that is a dictionary."""

from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

from controller.control import Refused
from controller.market.portfolio import Portfolio
from controller.site.messages import Battery, CommitmentAnswer, CommitmentStatus, Offer, Status
from controller.site.sections.portfolio import PortfolioSection
from tests.support.core import HOUR, Site
from tests.support.offers import bid, draw, edges_s, random_site


class Group:
    def __init__(self, sites, **settings):
        self.sites, self.settings = sites, PortfolioSection(refit_s=0, **settings)
        self.portfolio = Portfolio(self.settings)
        self.read = dict.fromkeys(sites, 0)
        self.said = {}
        self.exchange()

    @property
    def now_s(self):
        return max(site.now_s for site in self.sites.values())

    def exchange(self):
        for _ in range(4):
            for name, site in self.sites.items():
                for message in site.heard[self.read[name] :]:
                    self.portfolio.handle(name, message, self.now_s)
                self.read[name] = len(site.heard)
            for name, message in self.portfolio.step(self.now_s):
                if name in self.sites:
                    self.sites[name].send(message)
                elif name == "portfolio":
                    self.said[type(message)] = message

    def tell(self, name, message):
        self.portfolio.handle(name, message, self.now_s)
        self.exchange()

    def wait(self, seconds):
        for _ in range(int(seconds / 30)):
            for site in self.sites.values():
                site.wait(30)
            self.exchange()

    def means_kw(self, edges):
        return [
            sum(site.mean_kw(*span) for site in self.sites.values()) for span in pairwise(edges)
        ]


def depots():
    sites = {name: Site(offers={}) for name in ("north", "east", "west")}
    for site in sites.values():
        site.send(site.event("a", hours=6, kwh=30), site.event("b", hours=5, kwh=25))
    return Group(sites)


@pytest.mark.parametrize("seed", range(4))
def test_any_profile_of_the_combined_offer_is_delivered_within_all_limits(seed):
    random = np.random.default_rng(seed)
    built = {name: random_site(random, batteries=3) for name in "abc"}
    group = Group({name: site for name, (site, _) in built.items()}, batteries=[1, 4][seed % 2])
    offer = group.said[Offer]
    profile_kw = draw(offer, random)
    group.tell("portfolio", bid(offer, profile_kw))
    assert group.said[CommitmentAnswer].accepted
    assert group.said[CommitmentStatus].state == "kept"
    for site, vehicles in built.values():
        site.offering = False
        for evse, leaves_s, need_kwh in vehicles:
            site.wait(leaves_s - site.now_s)
            assert site.energy_kwh[evse] == approx(need_kwh, abs=0.05)
        assert max(kw for *_, kw in site.trace) <= 30 + 1e-6
    assert group.means_kw(edges_s(offer)) == approx(profile_kw, abs=0.3)


@pytest.mark.parametrize("says_goodbye", [True, False])
def test_the_others_take_up_a_lost_sites_share(says_goodbye):
    group = depots()
    offer = group.said[Offer]
    group.tell("portfolio", bid(offer, [30, 12, 36]))
    del group.sites["west"]
    if says_goodbye:
        group.tell("west", Status(state="offline"))
    group.wait(HOUR)
    assert group.means_kw(edges_s(offer)[:4]) == approx([30, 12, 36], abs=0.1)


def test_what_the_others_cannot_take_up_is_reported():
    group = depots()
    group.tell("portfolio", bid(group.said[Offer], [60]))
    group.tell("west", Status(state="offline"))
    status = group.said[CommitmentStatus]
    assert (status.state, status.planned_kw, status.short_kwh) == (
        "short",
        approx((44,)),
        approx(4),
    )


def test_a_restarted_portfolio_takes_its_commitment_back_from_the_broker():
    group = depots()
    group.tell("portfolio", bid(group.said[Offer], [30]))
    retained = group.said.pop(CommitmentStatus)
    group.portfolio, group.read = Portfolio(group.settings), dict.fromkeys(group.sites, 0)
    group.tell("portfolio", retained)
    assert group.said[CommitmentStatus] == retained


def test_a_withdrawal_reaches_every_site():
    group = depots()
    group.tell("portfolio", bid(group.said[Offer], [30]))
    assert {site.view.commitment.state for site in group.sites.values()} == {"kept"}
    group.tell("portfolio", bid(group.said[Offer], []))
    assert {site.view.commitment.state for site in group.sites.values()} == {"none"}


def test_an_offer_that_holds_no_profile_is_refused_and_harms_no_other():
    group = depots()
    before = group.said[Offer]
    hollow = Battery(min_kw=[0], max_kw=[1], min_kwh=[5], max_kwh=[5])
    with pytest.raises(Refused, match="no profile"):
        group.tell("rogue", before.model_copy(update={"batteries": (hollow,)}))
    group.exchange()
    assert group.said[Offer] is before
