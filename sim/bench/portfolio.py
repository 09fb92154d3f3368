"""`flexdepot-sim bench portfolio`: many sites' offers combined into one, and split again."""

import time

import click
import numpy as np
from tqdm import tqdm

from controller import flex
from controller.flex import Batteries
from controller.flex.compression import compress
from controller.market import bids
from controller.market.offers import fit_to_sell
from controller.market.portfolio import Portfolio
from controller.mqtt import decode, encode
from controller.site.messages import Commitment, Offer, as_time
from controller.site.sections.portfolio import PortfolioSection
from controller.site.settings import OfferSettings
from sim import fleets

_HEADING = Offer(start=as_time(900), period_minutes=15, valid_until=as_time(900), batteries=())


@click.command()
@click.option("--sites", type=click.IntRange(1), default=1000, show_default=True)
@click.option("--vehicles", type=click.IntRange(1), default=100, show_default=True)
def command(sites: int, vehicles: int) -> None:
    """Time, gap and retained flexibility, with the default settings of sites and portfolio."""
    fleet = [fleets.large(seed, vehicles).batteries() for seed in range(sites)]
    offers = [
        bids.offer_of(fit_to_sell(own, OfferSettings().batteries).batteries, _HEADING)
        for own in tqdm(fleet, "the sites' own fits", leave=False, disable=None)
    ]
    packets = [encode(f"site{number}", offer) for number, offer in enumerate(offers)]

    started_s, portfolio = time.process_time(), Portfolio(PortfolioSection(refit_s=0))
    for number, packet in enumerate(packets):
        if message := decode(packet.topic, packet.payload):
            portfolio.handle(f"site{number}", message, 0)
    [combined] = [message for _, message in portfolio.step(0) if isinstance(message, Offer)]
    combined_s = time.process_time() - started_s

    model = bids.batteries_of(combined)
    flattest_kw = flex.solve(model, flex.Peak()).total_kw
    started_s = time.process_time()
    portfolio.handle("portfolio", bids.commitment_of("b", bids.edges_of(combined), flattest_kw), 0)
    shares = [message for _, message in portfolio.step(0) if isinstance(message, Commitment)]
    split_s = time.process_time() - started_s
    miss_kw = np.abs(sum(bids.series_of(share).values for share in shares) - flattest_kw).max()

    click.echo(
        f"{sites:,} offers were read and became {len(model)} batteries in {combined_s:.1f} s.\n"
        f"A profile was checked and split among {len(shares):,} sites in {split_s:.1f} s, "
        f"and their shares miss it by at most {miss_kw:.3f} of {flattest_kw.max():,.0f} kW."
    )
    whole = compress(Batteries.join(*fleet)).batteries
    gap_percent = 100 * (flattest_kw.max() / flex.solve(whole, flex.Peak()).bound - 1)
    click.echo(
        f"Against all the vehicles, the gap is {gap_percent:.1f}% "
        f"and {flex.retained(model, whole):.0%} of the flexibility is retained."
    )
