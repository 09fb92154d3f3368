"""What the server needs of the daemon."""

from datetime import tzinfo
from typing import Protocol

from controller.control import SiteView
from controller.site.messages import Inbound


class Backend(Protocol):
    """Any thread may call it. Only `health` and `readiness` are sure to return at once."""

    def view(self) -> SiteView: ...

    def submit(self, message: Inbound) -> None: ...

    def history_csv(self, from_s: float, to_s: float, zone: tzinfo) -> str: ...

    def metrics(self) -> bytes: ...

    def health(self) -> list[str]: ...

    def readiness(self) -> list[str]: ...
