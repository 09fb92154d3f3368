"""All that is known of one site, in its parts."""

from collections.abc import Sequence
from typing import Self

from controller.site.circuits import Wiring
from controller.site.messages import Signal, as_time
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.site.tariff import Tariff
from controller.state.billing import BillingRecord
from controller.state.chargers import Chargers
from controller.state.fleet import Fleet
from controller.state.journal import Journal
from controller.state.meters.grid import Grid
from controller.state.orders import OrderBook


class SiteState:
    def __init__(
        self,
        settings: Settings,
        journal: Journal,
        roster: Sequence[RosterLine],
        tariff: Tariff | None,
        grid: Grid | None = None,
    ) -> None:
        self.settings, self.journal = settings, journal
        self.wiring = Wiring(settings)
        self.orders = OrderBook(settings, journal, tariff)
        self.billing = BillingRecord(settings, journal, self.orders)
        self.grid = grid or Grid(settings, self.billing)
        self.grid.reconfigure(settings, self.billing)
        self.chargers = Chargers(settings, self.wiring, journal)
        self.fleet = Fleet(settings, self.wiring, self.chargers, self.grid, journal, roster)

    def reconfigured(
        self, settings: Settings, roster: Sequence[RosterLine], tariff: Tariff | None, now_s: float
    ) -> Self:
        """The same site under other settings, with all that the store does not hold."""
        new = type(self)(settings, self.journal, roster, tariff, self.grid)
        new.chargers.carry_over(self.chargers)
        new.fleet.vacated = self.fleet.vacated
        new.fleet.book.wake(now_s, now_s)
        if (live_kw := self.orders.live_kw(now_s)) is not None:
            until = as_time(self.orders.live_until_s(now_s))
            new.orders.add_signal(Signal(power_kw=live_kw, valid_until=until), now_s)
        return new
