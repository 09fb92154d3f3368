"""The site's offers, the commitment that a buyer made of one, and whether it is being kept."""

import math
from collections import deque

import numpy as np

from controller.control.state import Journal
from controller.planning import bids
from controller.planning.offers import offer_start_s
from controller.planning.plan import Plan
from controller.site.messages import (
    Commitment,
    CommitmentAnswer,
    CommitmentStatus,
    Offer,
    OfferCsv,
    Outbound,
)
from controller.site.series import Series
from controller.site.settings import Settings

_OFFERS_KEPT = 3
_CATCH_UP_S = 120.0
"""A period's miss so far is made up over what is left of it, but never faster than this."""


class Market:
    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._settings, self._journal = settings, journal
        self._orders = journal.state.orders
        self._offers: deque[Offer] = deque(maxlen=_OFFERS_KEPT)
        self._planned_s = self._changed_s = -math.inf
        self._news: list[Outbound] = []
        self._counted_s: float | None = None
        self._ahead_kwh = 0.0
        """What the fleet has drawn beyond the commitment, in the period under way."""
        standing = self._orders.commitment
        self._promised = bids.series_of(standing) if standing else None
        self.status = bids.status_of(standing)

    @property
    def offer(self) -> Offer | None:
        return self._offers[0] if self._offers else None

    def on_commitment(self, bid: Commitment, now_s: float) -> bool:
        """Answer a bid. Returns whether the commitment has changed."""
        standing = self._orders.commitment
        reply = CommitmentAnswer(commitment_id=bid.commitment_id, accepted=True)
        if not bid.power_kw:
            self._commit(None)
        elif not bids.is_repeat(bid, standing):
            reply, from_s = bids.answer(self._offers, bid, now_s)
            if reply.accepted:
                self._commit(bids.amended(standing, bid, from_s, now_s))
        self._news.append(reply)
        return self._orders.commitment is not standing

    def outdate_offers(self, now_s: float) -> None:
        """The fleet has changed, so the offers so far end when one is made that knows it."""
        self._changed_s = now_s

    def on_offer(self, offer: Offer, planned_s: float) -> None:
        if self._planned_s <= self._changed_s <= planned_s:
            self._offers.clear()
        self._planned_s = planned_s
        self._offers.appendleft(offer)
        self._news += [offer, OfferCsv(text=offer.as_csv())]

    def on_plan(self, plan: Plan) -> None:
        request, promised = plan.request, self._promised
        if promised and promised.edges_s[-1] <= request.now_s:
            self._commit(None)
        elif promised and request.commitment is self._orders.commitment and request.committed_kw:
            # Against the target that the plan was given, which makes up for the miss so far.
            miss_kw = Series(request.edges_s, plan.total_kw).means(promised.edges_s)
            miss_kw -= request.committed_kw.values
            left = np.diff(promised.edges_s.clip(request.now_s)) / np.diff(promised.edges_s)
            self._report(bids.status_of(request.commitment, promised.values + miss_kw * left))

    def committed_kw(self, now_s: float) -> Series | None:
        """The power to deliver from now on."""
        if (promised := self._promised) is None:
            return None
        edges_s = promised.edges_s
        running = (edges_s[:-1] <= now_s) & (now_s < edges_s[1:])
        left_h = np.maximum(edges_s[1:] - now_s, _CATCH_UP_S) / 3600
        return Series(edges_s, promised.values - running * self._ahead_kwh / left_h)

    def count(self, fleet_kw: float, now_s: float) -> None:
        """Add the time since the last call, in which the fleet drew `fleet_kw`."""
        counted_s, self._counted_s = self._counted_s, now_s
        if self._promised is None or counted_s is None:
            self._ahead_kwh = 0.0
            return
        period_s = self._settings.market_period_s
        if counted_s < (start_s := now_s // period_s * period_s):
            counted_s, self._ahead_kwh = start_s, 0.0
        if not math.isnan(promised_kw := self._promised.at(now_s)):
            self._ahead_kwh += (fleet_kw - promised_kw) * (now_s - counted_s) / 3600

    def restart_clock(self) -> None:
        self._counted_s = None
        self._offers.clear()

    def next_change_s(self, now_s: float) -> float:
        """When a period of the commitment next starts or ends, or the offer must move on."""
        times_s = self._promised.edges_s.tolist() if self._promised else []
        if self._settings.offers.enabled:
            times_s.append(offer_start_s(now_s, self._settings) - self._settings.offers.lead_s)
        return min((time_s for time_s in times_s if time_s > now_s), default=math.inf)

    def take_news(self) -> list[Outbound]:
        news, self._news = self._news, []
        return news

    def retained(self) -> list[Outbound]:
        if offer := self.offer:
            return [self.status, offer, OfferCsv(text=offer.as_csv())]
        return [self.status]

    def _commit(self, commitment: Commitment | None) -> None:
        self._orders.commitment = commitment
        self._journal.changes.orders = self._orders
        self._promised = bids.series_of(commitment) if commitment else None
        self._report(bids.status_of(commitment))

    def _report(self, status: CommitmentStatus) -> None:
        if status != self.status:
            self.status = status
            self._news.append(status)
