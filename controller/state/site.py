"""All that is known of one site, in its parts."""

from collections.abc import Sequence

from controller.site.circuits import Wiring
from controller.site.records import RosterLine
from controller.site.settings import Settings
from controller.site.tariff import Tariff
from controller.state.billing import BillingRecord
from controller.state.chargers import Chargers
from controller.state.fleet import Fleet
from controller.state.grid import Grid
from controller.state.journal import Journal
from controller.state.orders import OrderBook


class SiteState:
    def __init__(
        self,
        settings: Settings,
        journal: Journal,
        roster: Sequence[RosterLine],
        tariff: Tariff | None,
    ) -> None:
        self.settings, self.journal = settings, journal
        self.wiring = Wiring(settings)
        self.orders = OrderBook(settings, journal, tariff)
        self.billing = BillingRecord(settings, journal, self.orders)
        self.grid = Grid(settings, self.billing)
        self.chargers = Chargers(settings, self.wiring, journal)
        self.fleet = Fleet(settings, self.wiring, self.chargers, self.grid, journal, roster)
