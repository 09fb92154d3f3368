"""Where the processes listen, connect and keep their state."""

from pathlib import Path
from typing import Self

from pydantic import AwareDatetime, Field, model_validator

from controller.site.settings.base import Section


class MqttSettings(Section):
    url: str | None = None
    """The broker, as `mqtt://HOST:PORT` or `mqtts://HOST:PORT`. Unset: an embedded one."""


class HttpSettings(Section):
    listen: str = "127.0.0.1:9464"
    """The address of the page, the API, /metrics, /healthz and /readyz."""


class StoreSettings(Section):
    path: Path = Path("state.db")
    """The SQLite file."""


class ClockSettings(Section):
    speed: float = Field(1.0, gt=0, le=100_000)
    """For test rigs: how many times faster than the wall clock time runs."""
    origin: AwareDatetime | None = None
    """The wall time at which the fast clock starts. Every process needs the same one."""
    start: AwareDatetime | None = None
    """What the fast clock reads at `origin`. Unset: the same time."""

    @model_validator(mode="after")
    def _anchored(self) -> Self:
        if self.origin is None and (self.speed != 1 or self.start):
            raise ValueError("speed and start need an origin, so that processes agree on the time")
        return self
