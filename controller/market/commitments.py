"""The site's offers, the commitment that a buyer made of one, and whether it is being kept."""

import math
from collections import deque

import numpy as np

from controller.market import bids
from controller.market.offers import Proposal, offer_start_s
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
from controller.state.journal import Journal
from controller.state.sessions import FOREVER_S, Session

_CATCH_UP_S = 120.0
"""A period's miss so far is made up over what is left of it, but never faster than this."""


class Market:
    def __init__(self, settings: Settings, journal: Journal) -> None:
        self._settings, self._journal = settings, journal
        self._orders = journal.state.orders
        self._sessions = journal.state.sessions
        self._proposals: deque[Proposal] = deque(maxlen=bids.OFFERS_KEPT)
        self._changed_s = -math.inf
        self._news: list[Outbound] = []
        self._marked_s = -math.inf
        self._marks_kwh: dict[str, tuple[Session, float]] = {}
        """What each session in the commitment had got when the period under way was first seen."""
        standing = self._orders.commitment
        self._promised = bids.series_of(standing) if standing else None
        self.status = bids.status_of(standing)

    @property
    def offer(self) -> Offer | None:
        return self._proposals[0].offer if self._proposals else None

    def on_commitment(self, bid: Commitment, now_s: float) -> bool:
        """Answer a bid. Returns whether the commitment has changed."""
        standing = self._orders.commitment
        reply = CommitmentAnswer(commitment_id=bid.commitment_id, accepted=True)
        if not bid.power_kw:
            self._commit(None)
        elif not bids.is_repeat(bid, standing):
            reply, offer = bids.answer([each.offer for each in self._proposals], bid, now_s)
            for proposal in self._proposals:
                if proposal.offer is offer:
                    self._commit(bids.amended(standing, bid, offer, now_s))
                    self._enrol(proposal, now_s)
        self._news.append(reply)
        return self._orders.commitment is not standing

    def outdate_offers(self, now_s: float) -> None:
        """The fleet has changed, so the offers so far end when one is made that knows it."""
        self._changed_s = now_s

    def on_offer(self, proposal: Proposal) -> None:
        if (
            self._proposals
            and self._proposals[0].planned_s <= self._changed_s <= proposal.planned_s
        ):
            self._proposals.clear()
        self._proposals.appendleft(proposal)
        self._news += [proposal.offer, OfferCsv(text=proposal.offer.as_csv())]

    def on_plan(self, plan: Plan) -> None:
        request, promised = plan.request, self._promised
        if promised and promised.edges_s[-1] <= request.now_s:
            self._commit(None)
        elif promised and request.commitment is self._orders.commitment and request.committed_kw:
            # Against the target that the plan was given, which makes up for the miss so far.
            counted_kw = (plan.vehicle_kw * request.committed).sum(axis=0)
            miss_kw = Series(request.edges_s, counted_kw).means(promised.edges_s)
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
        ahead_kwh = self._ahead_kwh(promised.at(now_s), now_s)
        return Series(edges_s, promised.values - running * ahead_kwh / left_h)

    def restart_clock(self) -> None:
        self._marked_s = -math.inf
        self._proposals.clear()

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

    def _ahead_kwh(self, promised_kw: float, now_s: float) -> float:
        """What has been drawn beyond the commitment in the period under way."""
        period_s = self._settings.market_period_s
        if self._marked_s < now_s // period_s * period_s:
            self._marked_s, self._marks_kwh = now_s, {}
        for key, session in self._sessions.items():
            counts = any(start_s <= now_s < end_s for start_s, end_s in session.committed_s)
            if counts and not session.booked:
                self._marks_kwh.setdefault(key, (session, session.delivered_kwh(now_s)))
        drawn_kwh = sum(each.delivered_kwh(now_s) - kwh for each, kwh in self._marks_kwh.values())
        return float(np.nan_to_num(drawn_kwh - promised_kw * (now_s - self._marked_s) / 3600))

    def _enrol(self, proposal: Proposal, now_s: float) -> None:
        """From the offer's start, the commitment rests on the offer's vehicles."""
        from_s = proposal.offer.start.timestamp()
        for key, session in self._sessions.items():
            spans_s = [(start_s, min(end_s, from_s)) for start_s, end_s in session.committed_s]
            spans_s.append((from_s, min(proposal.until_s.get(key, from_s), FOREVER_S)))
            session.committed_s = tuple(span for span in spans_s if span[1] > max(span[0], now_s))
            self._journal.changes.sessions[key] = session

    def _commit(self, commitment: Commitment | None) -> None:
        self._orders.commitment = commitment
        self._journal.changes.orders = self._orders
        self._promised = bids.series_of(commitment) if commitment else None
        self._report(bids.status_of(commitment))

    def _report(self, status: CommitmentStatus) -> None:
        if status != self.status:
            self.status = status
            self._news.append(status)
