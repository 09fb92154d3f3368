"""What the server needs of the daemon."""

from collections.abc import Iterable, Sequence
from datetime import date, tzinfo
from typing import Protocol

from controller.control import SiteView
from controller.history import History, Kind
from controller.site.messages import Inbound
from controller.site.messages.bridge import ChargerAnswer, ChargerCommand
from controller.site.records import RosterLine


class Backend(Protocol):
    """Any thread may call it. Only `health` and `readiness` are sure to return at once."""

    def view(self) -> SiteView: ...

    def submit(self, message: Inbound) -> None: ...

    def command(self, command: ChargerCommand, timeout_s: float) -> ChargerAnswer:
        """Have the bridge operate a charger. Raises TimeoutError if it does not answer."""

    def roster(self) -> Sequence[RosterLine]:
        """The lines in force."""

    def read_roster(self, name: str, data: bytes) -> tuple[Sequence[RosterLine], list[str]]:
        """An upload's lines and warnings. It changes nothing, and raises InputError."""

    def replace_roster(self, data: bytes) -> None:
        """Write the roster's file and put it in force, or raise InputError and do neither."""

    def history(self, kind: Kind, day: date | None) -> History:
        """The span of this day, or the latest. Raises InputError or TimeoutError."""

    def as_csv(self, header: Sequence[str], rows: Iterable[Iterable[object]]) -> str: ...

    def history_csv(self, from_s: float, to_s: float, zone: tzinfo) -> str: ...

    def metrics(self) -> bytes: ...

    def health(self) -> list[str]: ...

    def readiness(self) -> list[str]: ...
