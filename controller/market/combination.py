"""Many sites' offers as one. A site's batteries go into the fit just as vehicles do."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.flex import Array, Batteries, Model
from controller.market import bids
from controller.market.offers import fit_to_sell
from controller.site.messages import Offer


@dataclass(frozen=True)
class Combination:
    offer: Offer
    model: Model
    stack: Batteries
    """Every site's batteries, site by site."""
    members: Mapping[str, Offer]

    @classmethod
    def of(cls, members: Mapping[str, Offer], batteries: int) -> Self:
        """The offers must have batteries, and share their start and period."""
        parts = [bids.batteries_of(offer) for offer in members.values()]
        periods = max(len(part.period_h) for part in parts)
        stack = Batteries.join(*(bids.padded(part, periods) for part in parts))
        model = fit_to_sell(stack, batteries)
        first_to_end = min(members.values(), key=lambda offer: offer.valid_until)
        return cls(bids.offer_of(model.batteries, first_to_end), model, stack, members)

    def split(self, wish_kw: Array) -> dict[str, Array]:
        """Each site's part of the profile nearest the wish, over the periods of its own offer."""
        stack_kw = self.model.disaggregate(bids.nearest_split(self.model.batteries, wish_kw))
        if not bids.is_near(stack_kw.sum(axis=0), wish_kw):
            # To cover for a lost site, the others may go beyond what the fit kept of them.
            stack_kw = bids.nearest_split(self.stack, wish_kw)
        ends = np.cumsum([len(offer.batteries) for offer in self.members.values()])
        return {
            site: (own_kw.sum(axis=0) + 0 * wish_kw)[: len(offer.batteries[0].max_kw)]
            for (site, offer), own_kw in zip(
                self.members.items(), np.split(stack_kw, ends[:-1]), strict=True
            )
        }
