"""Offers and commitments as arrays, and the test of one against the other."""

from collections.abc import Sequence

import numpy as np

from controller import flex
from controller.flex import Array, Batteries
from controller.site.messages import (
    Battery,
    Commitment,
    CommitmentAnswer,
    CommitmentStatus,
    Offer,
    as_time,
)
from controller.site.series import Series

OFFERS_KEPT = 3
"""A bid is judged against this many of the newest offers."""
_DECIMALS = 6
INSIDE_KW = 0.005
"""A profile this near the offer is inside it, since buyers round their numbers."""
_INSIDE_SHARE = 1e-5
_KEPT_KW = 0.05
_KEPT_SHARE = 0.01


def offer_of(batteries: Batteries, heading: Offer) -> Offer:
    bounds = ((bound.round(_DECIMALS) + 0.0).tolist() for bound in batteries.bounds)
    listed = tuple(
        Battery(min_kw=min_kw, max_kw=max_kw, min_kwh=min_kwh, max_kwh=max_kwh)
        for min_kw, max_kw, min_kwh, max_kwh in zip(*bounds, strict=True)
    )
    return heading.model_copy(update={"batteries": listed})


def batteries_of(offer: Offer) -> Batteries:
    """The batteries of an offer that has some, tight again after the rounding."""
    min_kw, max_kw, min_kwh, max_kwh = (
        np.array([getattr(battery, bound) for battery in offer.batteries], float)
        for bound in Battery.model_fields
    )
    period_h = np.full(max_kw.shape[1], offer.period_minutes / 60)
    # Rounding can leave a battery without slack just short of having any profile.
    slack_kwh = 10.0**-_DECIMALS * (1 + period_h.sum())
    return Batteries(min_kw, max_kw, min_kwh - slack_kwh, max_kwh + slack_kwh, period_h).tight()


def is_empty(batteries: Batteries) -> bool:
    """Whether `tight` has shown that some battery holds no profile."""
    min_kw, max_kw, min_kwh, max_kwh = batteries.bounds
    return not ((min_kw <= max_kw + 1e-9) & (min_kwh <= max_kwh + 1e-9)).all()


def padded(batteries: Batteries, periods: int) -> Batteries:
    """The batteries, idle from their end until they have `periods`."""
    extra = (0, max(periods - len(batteries.period_h), 0))
    min_kw, max_kw = (np.pad(kw, ((0, 0), extra)) for kw in batteries.bounds[:2])
    min_kwh, max_kwh = (np.pad(kwh, ((0, 0), extra), "edge") for kwh in batteries.bounds[2:])
    return Batteries(min_kw, max_kw, min_kwh, max_kwh, np.pad(batteries.period_h, extra, "edge"))


def edges_of(offer: Offer) -> Array:
    periods = len(offer.batteries[0].max_kw) if offer.batteries else 0
    return offer.start.timestamp() + offer.period_minutes * 60 * np.arange(periods + 1.0)


def series_of(commitment: Commitment) -> Series:
    power_kw = np.array(commitment.power_kw, float)
    return Series.regular(commitment.start.timestamp(), commitment.period_minutes * 60, power_kw)


def commitment_of(commitment_id: str, edges_s: Array, power_kw: Array) -> Commitment:
    """A commitment without the free periods at either end."""
    known = np.flatnonzero(~np.isnan(power_kw))
    first, last = (known[0], known[-1]) if len(known) else (0, -1)
    return Commitment(
        commitment_id=commitment_id,
        start=as_time(edges_s[first]),
        period_minutes=(edges_s[1] - edges_s[0]) / 60,
        power_kw=_listed(power_kw[first : last + 1]),
    )


def nearest_split(batteries: Batteries, wish_kw: Array) -> Array:
    """The batteries' profiles whose sum is nearest the wish, where that is not NaN."""
    return flex.solve(batteries, flex.Follow(wish_kw), gap_percent=1e-6).profile_kw


def is_near(total_kw: Array, wish_kw: Array) -> bool:
    miss_kw, size_kw = (np.nan_to_num(np.abs(kw)).max() for kw in (total_kw - wish_kw, wish_kw))
    return bool(miss_kw <= INSIDE_KW + _INSIDE_SHARE * size_kw)


def answer(
    offers: Sequence[Offer], bid: Commitment, now_s: float
) -> tuple[CommitmentAnswer, Offer | None]:
    """The answer to a bid, and the offer that holds it if one does.

    `offers` are newest first. A bid may have crossed the newest on its way, so any valid one does.
    """
    valid = [each for each in offers if each.batteries and each.valid_until.timestamp() > now_s]
    refusals = []
    for offer in valid:
        refusals.append(_judge(offer, bid))
        if refusals[-1].accepted:
            return refusals[-1], offer
    nothing = CommitmentAnswer(
        commitment_id=bid.commitment_id, accepted=False, reason="nothing is on offer now"
    )
    return refusals[0] if refusals else nothing, None


def is_repeat(bid: Commitment, standing: Commitment | None) -> bool:
    """The broker may deliver a bid again, when the offer has moved on."""
    if standing is None or standing.commitment_id != bid.commitment_id:
        return False
    wish = series_of(bid)
    held_kw = series_of(standing).means(wish.edges_s)
    return np.allclose(np.nan_to_num(held_kw), np.nan_to_num(wish.values), atol=INSIDE_KW)


def amended(standing: Commitment | None, bid: Commitment, offer: Offer, now_s: float) -> Commitment:
    """The standing commitment from the period under way until the offer's start, then the bid."""
    wish, period_s = series_of(bid), bid.period_minutes * 60
    edges_s = np.arange(now_s // period_s * period_s, wish.edges_s[-1] + 1, period_s)
    power_kw = wish.means(edges_s)
    if standing:
        before = edges_s[:-1] < offer.start.timestamp()
        power_kw = np.where(before, series_of(standing).means(edges_s), power_kw)
    return commitment_of(bid.commitment_id, edges_s, power_kw)


def status_of(commitment: Commitment | None, planned_kw: Array | None = None) -> CommitmentStatus:
    """`planned_kw` has the commitment's periods, with NaN for those that are over."""
    if commitment is None:
        return CommitmentStatus(state="none")
    promised_kw = series_of(commitment).values
    planned_kw = promised_kw if planned_kw is None else planned_kw
    miss_kw = np.nan_to_num(np.abs(planned_kw - promised_kw))
    missed = miss_kw > np.maximum(_KEPT_KW, _KEPT_SHARE * np.abs(promised_kw))
    return CommitmentStatus(
        state="short" if missed.any() else "kept",
        commitment=commitment,
        planned_kw=_listed(np.where(missed | np.isnan(planned_kw), planned_kw, promised_kw)),
        short_kwh=round(float(miss_kw[missed].sum()) * commitment.period_minutes / 60, 3),
    )


def _judge(offer: Offer, bid: Commitment) -> CommitmentAnswer:
    edges_s, wish = edges_of(offer), series_of(bid)
    wish_kw = wish.means(edges_s)
    total_kw = nearest_split(batteries_of(offer), wish_kw).sum(axis=0)
    miss_kw = np.nan_to_num(np.abs(total_kw - wish_kw))
    given = ~np.isnan(wish.values)
    reason = None
    if bid.period_minutes != offer.period_minutes or (wish.edges_s[0] - edges_s[0]) % (
        offer.period_minutes * 60
    ):
        reason = f"the profile is not on the offer's periods of {offer.period_minutes:g} minutes"
    elif (wish.edges_s[:-1][given] < edges_s[0]).any():
        reason = f"the profile starts before the offer, at {offer.start.isoformat()}"
    elif wish.values[given & (wish.edges_s[:-1] >= edges_s[-1])].any() or np.isnan(wish_kw).all():
        reason = f"the profile must lie before the offer's end, {as_time(edges_s[-1]).isoformat()}"
    elif not is_near(total_kw, wish_kw):
        reason = f"the profile is outside the offer, by up to {miss_kw.max():.3f} kW"
    nearest = commitment_of(bid.commitment_id, edges_s, total_kw + 0 * wish_kw)
    return CommitmentAnswer(
        commitment_id=bid.commitment_id,
        accepted=reason is None,
        reason=reason,
        nearest=nearest if reason and nearest.power_kw else None,
    )


def _listed(power_kw: Array) -> tuple[float | None, ...]:
    rounded_kw = (power_kw.round(_DECIMALS) + 0.0).tolist()
    return tuple(None if np.isnan(kw) else kw for kw in rounded_kw)
