"""Simulated buyers of flexibility. They see only what the controller publishes."""

from dataclasses import dataclass, field

import numpy as np

from controller.control import Changes
from controller.flex import Array
from controller.flex.oracles import cheapest
from controller.market.bids import batteries_of
from controller.site.messages import Band, Commitment, CommitmentAnswer, Offer, RegulationSignal
from controller.site.series import Series
from sim.cars import QUARTER_S
from sim.depot import Depot, Process

_BIDS_AHEAD_S = 540


@dataclass
class Buyer:
    """Buys every hour, nine minutes ahead, at an extreme point of an offer in quarter-hours."""

    seed: int = 0
    bought_kw: dict[int, float] = field(default_factory=dict)
    """By the number of the quarter-hour since 1970."""
    ranges_kwh: list[float] = field(default_factory=list)
    """For each hour bought, the most energy on offer less the least."""
    refusals: int = 0
    counted: set[tuple[str, int]] = field(default_factory=set)
    """For settlement: the sessions and quarter-hours that the site said it sold."""

    def audit(self, changes: Changes) -> None:
        """Note, at the time of a sale, whose power is to count."""
        if changes.orders and (sold := changes.orders.commitment):
            start_s = sold.start.timestamp()
            starts_s = [start_s + QUARTER_S * n for n in range(len(sold.power_kw))]
            self.counted |= {
                (session.session_id, int(time_s // QUARTER_S))
                for session in filter(None, changes.sessions.values())
                for from_s, until_s in session.committed_s
                for time_s in starts_s
                if from_s <= time_s < until_s
            }

    @staticmethod
    def is_about_to_bid(now_s: float) -> bool:
        return 0 <= -(now_s + _BIDS_AHEAD_S) % 3600 <= 60

    def __call__(self, depot: Depot) -> Process:
        random = np.random.default_rng(self.seed)
        while True:
            yield depot.env.timeout(3600 - (depot.env.now + _BIDS_AHEAD_S) % 3600)
            offer = depot.heard.get(Offer)
            if not (isinstance(offer, Offer) and offer.batteries):
                continue
            batteries = batteries_of(offer)
            hour = min(4, len(batteries.period_h))
            price = np.zeros(len(batteries.period_h))
            price[:hour] = random.choice([-1, 1]) + random.uniform(-0.5, 0.5, hour)
            power_kw = cheapest(batteries, price).sum(axis=0)[:hour].tolist()
            bid = Commitment(
                commitment_id=f"{depot.env.now:.0f}",
                start=offer.start,
                period_minutes=offer.period_minutes,
                power_kw=power_kw,
            )
            depot.send(bid)
            yield depot.env.timeout(1)
            reply = depot.heard[CommitmentAnswer]
            if isinstance(reply, CommitmentAnswer) and reply.accepted:
                self.bought_kw |= enumerate(power_kw, int(offer.start.timestamp() // QUARTER_S))
                self.ranges_kwh.append((batteries.max_kwh - batteries.min_kwh)[:, hour - 1].sum())
            else:
                self.refusals += 1


@dataclass
class Regulator:
    """Sends a signal in [-1, 1], and notes what the fleet draws just before each next value."""

    levels: Series
    band_kw: float
    rows: list[tuple[float, float, float, float]] = field(default_factory=list)

    def __call__(self, depot: Depot) -> Process:
        edges_s = self.levels.edges_s.tolist()
        yield depot.env.timeout(edges_s[0] - depot.env.now)
        for level, end_s in zip(self.levels.values.tolist(), edges_s[1:], strict=True):
            depot.send(RegulationSignal(level=level, band_kw=self.band_kw))
            yield depot.env.timeout(end_s - depot.env.now - 0.01)
            band = depot.heard[Band]
            assert isinstance(band, Band)
            self.rows.append((band.baseline_kw, band.band_kw, level * self.band_kw, depot.draw_kw))
            yield depot.env.timeout(end_s - depot.env.now)

    @property
    def columns(self) -> Array:
        """The baseline and band that were announced, the departure asked for, and the draw."""
        return np.array(self.rows).T
