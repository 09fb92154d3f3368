"""Many sites as one: their offers in and a combined one out, a commitment in and theirs out."""

import math
from collections import Counter, deque
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from controller.flex import Array
from controller.market import bids
from controller.market.combination import Combination
from controller.site.messages import (
    Commitment,
    CommitmentAnswer,
    CommitmentStatus,
    Message,
    Offer,
    OfferCsv,
    Status,
    as_time,
)
from controller.site.sections.portfolio import PortfolioSection
from controller.site.series import Series
from controller.state.journal import Refused

Letter = tuple[str, Message]
"""A message, and the site under whose id it is published."""

ANSWER_S = 30.0
"""How long a site has to answer its share."""


@dataclass
class _Site:
    offer: Offer | None = None
    online: bool = True
    held: CommitmentStatus = field(default_factory=lambda: bids.status_of(None))
    asked_id: str = ""
    answer_due_s: float = -math.inf
    refused: Offer | None = None
    """The offer under which it last refused a share. It is not asked again until it has another."""

    def speaks(self, now_s: float) -> bool:
        """A site renews its offer every window, even an empty one."""
        return self.online and self.offer is not None and self.offer.valid_until.timestamp() > now_s

    def planned_kw(self, edges_s: Array) -> Array:
        if self.held.commitment is None:
            return np.zeros(len(edges_s) - 1)
        own_edges_s = bids.series_of(self.held.commitment).edges_s
        planned = Series(own_edges_s, np.array(self.held.planned_kw, float))
        return np.nan_to_num(planned.means(edges_s))


class Portfolio:
    """Call `step` after `handle` and at `next_step_s`. It stores nothing: the broker does.

    The sites' retained statuses say what they will deliver, and its own says what it owes. Each
    refit compares the two, and shares the commitment out again if that brings them closer.
    """

    def __init__(self, settings: PortfolioSection) -> None:
        self._settings = settings
        self._sites: dict[str, _Site] = {}
        self._combination: Combination | None = None
        self._offers: deque[Offer] = deque(maxlen=bids.OFFERS_KEPT)
        self._commitment: Commitment | None = None
        self._status: CommitmentStatus | None = None
        self._news: list[Letter] = []
        self._shares = 0
        self.next_step_s = math.inf

    def handle(self, site_id: str, message: Message, now_s: float) -> None:
        """Take a message from the topics of a site, or from the portfolio's own."""
        if site_id == self._settings.id:
            if isinstance(message, Commitment):
                self._on_bid(message, now_s)
            elif isinstance(message, CommitmentStatus) and self._status is None:
                self._commitment = self._commitment or message.commitment
            return
        site = self._sites.setdefault(site_id, _Site())
        match message:
            case Offer():
                if message.batteries and bids.is_empty(bids.batteries_of(message)):
                    raise Refused("a battery of the offer holds no profile")
                site.offer = message
            case Status():
                site.online = message.state == "online"
            case CommitmentStatus():
                site.held = message
            case CommitmentAnswer() if message.commitment_id == site.asked_id:
                site.answer_due_s = -math.inf
                site.refused = None if message.accepted else site.offer
            case _:
                return
        self.wake(now_s)

    def wake(self, now_s: float) -> None:
        self.next_step_s = min(self.next_step_s, now_s + self._settings.refit_s)

    def step(self, now_s: float) -> list[Letter]:
        if now_s >= self.next_step_s:
            speaking = {name: site for name, site in self._sites.items() if site.speaks(now_s)}
            times_s = [site.answer_due_s for site in speaking.values()]
            times_s += [s.offer.valid_until.timestamp() for s in speaking.values() if s.offer]
            if self._commitment:
                times_s += bids.series_of(self._commitment).edges_s.tolist()
            self.next_step_s = min((each for each in times_s if each > now_s), default=math.inf)
            self._refit(speaking, now_s)
            if all(site.answer_due_s <= now_s for site in speaking.values()):
                self._reconcile(speaking.values(), now_s)
        news, self._news = self._news, []
        return news

    def republish(self) -> list[Letter]:
        """Every retained message as it stands, for a broker that may have lost them."""
        own: list[Message] = [self._status] if self._status else []
        if self._offers:
            own += self._offers[0], OfferCsv(text=self._offers[0].as_csv())
        return [(self._settings.id, message) for message in own]

    def _refit(self, speaking: dict[str, _Site], now_s: float) -> None:
        offers = {
            name: site.offer
            for name, site in speaking.items()
            if site.offer and site.offer.batteries and site.offer is not site.refused
        }
        # Sites move on to the next period at almost the same time. The others join when they have.
        grids = Counter((offer.start, offer.period_minutes) for offer in offers.values())
        grid = max(grids, key=lambda grid: (grids[grid], grid), default=None)
        members = {name: o for name, o in offers.items() if (o.start, o.period_minutes) == grid}
        before = self._combination.members if self._combination else {}
        if self._offers and members == before:
            return
        if before.keys() - members.keys():
            self._offers.clear()
        self._combination = Combination.of(members, self._settings.batteries) if members else None
        now = as_time(now_s)
        nothing = Offer(start=now, period_minutes=15, valid_until=now, batteries=())
        self._offers.appendleft(offer := self._combination.offer if self._combination else nothing)
        self._say(offer, OfferCsv(text=offer.as_csv()))

    def _on_bid(self, bid: Commitment, now_s: float) -> None:
        reply = CommitmentAnswer(commitment_id=bid.commitment_id, accepted=True)
        if not bid.power_kw:
            self._commitment = None
            for name, site in self._sites.items():
                if site.held.commitment or site.answer_due_s > now_s:
                    self._ask(name, bid, now_s)
        elif not bids.is_repeat(bid, self._commitment):
            reply, offer = bids.answer(self._offers, bid, now_s)
            if offer:
                self._commitment = bids.amended(self._commitment, bid, offer, now_s)
                self._share(self._commitment, now_s, only_if_better=False)
        if reply.accepted and not (self._status and self._status.commitment is self._commitment):
            self._report(bids.status_of(self._commitment))
        self._say(reply)
        self.wake(now_s)

    def _reconcile(self, speaking: Collection[_Site], now_s: float) -> None:
        if self._commitment and bids.series_of(self._commitment).edges_s[-1] <= now_s:
            self._commitment = None
        if self._commitment is None:
            self._report(bids.status_of(None))
            return
        edges_s = bids.series_of(self._commitment).edges_s
        planned_kw = sum((site.planned_kw(edges_s) for site in speaking), 0 * edges_s[1:])
        status = bids.status_of(self._commitment, np.where(edges_s[1:] > now_s, planned_kw, np.nan))
        self._report(status)
        if status.state == "short":
            self._share(self._commitment, now_s, only_if_better=True)

    def _share(self, commitment: Commitment, now_s: float, only_if_better: bool) -> None:
        if (combination := self._combination) is None:
            return
        edges_s = bids.edges_of(combination.offer)
        wish_kw, held_kw = bids.series_of(commitment).means(edges_s), 0 * edges_s[1:]
        for name, site in self._sites.items():
            if name in combination.members:
                held_kw += site.planned_kw(edges_s)
            elif site.speaks(now_s):
                wish_kw -= site.planned_kw(edges_s)
        if np.isnan(wish_kw).all():
            return
        shares_kw = combination.split(wish_kw)
        total_kw = sum(np.pad(kw, (0, len(wish_kw) - len(kw))) for kw in shares_kw.values())
        misses_kw = [np.nansum(np.abs(kw - wish_kw)) for kw in (total_kw, held_kw)]
        if only_if_better and misses_kw[0] > 0.99 * misses_kw[1] - bids.INSIDE_KW:
            return
        self._shares += 1
        share_id = f"{commitment.commitment_id[:200]}/{now_s:.0f}.{self._shares}"
        for name, share_kw in shares_kw.items():
            share = bids.commitment_of(share_id, edges_s, share_kw)
            if share.power_kw:
                self._ask(name, share, now_s)

    def _ask(self, name: str, share: Commitment, now_s: float) -> None:
        site = self._sites[name]
        site.asked_id, site.answer_due_s = share.commitment_id, now_s + ANSWER_S
        self.next_step_s = min(self.next_step_s, site.answer_due_s)
        self._news.append((name, share))

    def _report(self, status: CommitmentStatus) -> None:
        if status != self._status:
            self._status = status
            self._say(status)

    def _say(self, *messages: Message) -> None:
        self._news += [(self._settings.id, message) for message in messages]
