"""Whether a source of readings is believed, and what is likely wrong with it if not."""

from dataclasses import dataclass
from typing import Literal

Fault = Literal["frozen", "reversed", "scaled", "spiking", "silent"]

LAG_S = 45.0
"""How long a vehicle and a meter together may take to show a new setpoint."""
_PROVEN_S = 60.0
_FORGIVEN_S = 600.0


@dataclass(slots=True)
class Trust:
    """It returns a minute after the last contradiction on evidence, and else after ten."""

    fault: Fault | None = None
    contradicted_s: float = 0.0
    jumped: bool = False

    @property
    def held(self) -> bool:
        """A source that spikes is believed between its spikes."""
        return self.fault in (None, "spiking")

    def contradict(self, fault: Fault, now_s: float) -> None:
        self.fault, self.contradicted_s = fault, now_s

    def jump(self, now_s: float) -> None:
        """It gave an impossible value. One is a spike, and two in a row are another scale."""
        self.contradict("spiking" if self.held and not self.jumped else "scaled", now_s)
        self.jumped = True

    def agree(self, now_s: float, proven: bool = True) -> None:
        """It gave a possible value, which another witness may also have `proven` right."""
        self.jumped = False
        wait_s = _PROVEN_S if proven or self.held else _FORGIVEN_S
        if self.fault == "silent" or abs(now_s - self.contradicted_s) >= wait_s:
            self.fault = None
