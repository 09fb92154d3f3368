"""The site's wiring: its connection, circuits and chargers."""

from typing import Literal, Self
from zoneinfo import ZoneInfo

from pydantic import Field, SecretStr, field_validator, model_validator

from controller.site.sections.base import Name, Section
from controller.site.sections.ocpp import BackendUrl, Quirks

Line = Literal["L1", "L2", "L3"]
LINES: tuple[Line, ...] = ("L1", "L2", "L3")
ROOT_CIRCUIT = "site"


class SiteSettings(Section):
    id: Name = "depot"
    """The site's name in MQTT topics."""
    timezone: str = "UTC"
    """The IANA zone of rosters, tariffs and billing periods."""
    limit_kw: float | None = Field(None, gt=0)
    """The most power at the grid connection, other load included."""
    limit_a: float | None = Field(None, gt=0)
    """The most current on each phase of the grid connection."""
    export_limit_kw: float | None = Field(None, ge=0)
    """The most power that may be fed into the grid. Unset: `limit_kw`."""
    voltage_v: float = Field(230.0, ge=50, le=1000)
    """The nominal voltage from line to neutral: 120 on a 208 V supply."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not an IANA time zone, such as Europe/Oslo") from None
        return name

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)


class CircuitSettings(Section):
    id: Name
    """The circuit's name, which setpoints give when it limits them."""
    parent: str = ROOT_CIRCUIT
    """The circuit that feeds this one."""
    limit_kw: float | None = Field(None, gt=0)
    """The most power that its chargers may draw together."""
    limit_a: float | None = Field(None, gt=0)
    """The most current that its chargers may draw on each phase."""


class ChargerSettings(Section):
    id: Name
    """The charger's OCPP identity. Connector n is the EVSE `<id>.<n>`."""
    circuit: str = ROOT_CIRCUIT
    """The circuit that feeds it."""
    connectors: int = Field(1, ge=1, le=32)
    """How many vehicles it can charge at once. Ratings and fallbacks are per connector."""
    kind: Literal["ac", "dc"] = "ac"
    """AC chargers are set in amperes and DC chargers in kW."""
    max_a: float = Field(32.0, gt=0, le=1000)
    """AC: the rated current per phase."""
    min_a: float = Field(6.0, ge=0)
    """AC: the least current other than 0."""
    step_a: float = Field(0.1, ge=0.1)
    """AC: setpoints are multiples of this. Use 1 for a charger that takes whole amperes."""
    fallback_a: float = Field(0.0, ge=0)
    """AC: the current that it allows when no setpoint is valid."""
    max_kw: float | None = Field(None, gt=0)
    """The rated power. A DC charger needs it."""
    min_kw: float = Field(0.0, ge=0)
    """DC: the least power other than 0."""
    cabinet_kw: float | None = Field(None, gt=0)
    """The most power of all its connectors together, where they share a cabinet."""
    fallback_kw: float = Field(0.0, ge=0)
    """DC: the power that it allows when no setpoint is valid."""
    phases: Literal[1, 2, 3] = 3
    """How many phases it offers a vehicle."""
    wiring: tuple[Line, ...] = LINES
    """The site's lines on the charger's terminals, in order. A one-phase car uses the first."""
    line_to_line: bool = False
    """A one-phase charger between its first two lines, as on a 208 V supply."""
    voltage_v: float | None = Field(None, ge=50, le=1000)
    """The voltage across each phase of the vehicle, where the site's does not give it."""
    response_s: float = Field(5.0, ge=0, le=600)
    """How long a vehicle may take to follow a lower setpoint. Others rise only after that."""
    offline_at_max: bool = False
    """It forgets its profiles when offline, so its full rating is reserved then."""
    installed: bool = True
    """False keeps no room for it until it has connected once."""
    password: SecretStr | None = None
    """Its OCPP password. Optional on loopback."""
    backend_url: BackendUrl | None = None
    """Its own backend, in place of `ocpp.backend_url`."""
    backend_password: SecretStr | None = None
    """Its password at the backend."""
    quirks: Quirks = Quirks()
    """How it departs from OCPP."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.line_to_line and self.phases != 1:
            raise ValueError("line_to_line needs phases = 1")
        needed = 2 if self.line_to_line else self.phases
        if len(set(self.wiring)) != len(self.wiring) or len(self.wiring) < needed:
            raise ValueError(f"wiring must name at least {needed} different lines")
        if self.kind == "dc":
            if self.max_kw is None:
                raise ValueError("a DC charger needs max_kw")
            if self.fallback_a or self.fallback_kw > self.max_kw:
                raise ValueError("a DC charger's fallback is fallback_kw, at most max_kw")
            if self.min_kw > self.max_kw or 0 < self.fallback_kw < self.min_kw:
                raise ValueError("min_kw must be at most max_kw, and at most a fallback_kw above 0")
        elif self.min_kw:
            raise ValueError("an AC charger's least power is min_a, not min_kw")
        elif self.fallback_kw:
            raise ValueError("an AC charger's fallback is fallback_a, not fallback_kw")
        elif self.min_a > self.max_a:
            raise ValueError("min_a is above max_a")
        elif self.fallback_a and not self.min_a <= self.fallback_a <= self.max_a:
            raise ValueError("fallback_a must be 0, or between min_a and max_a")
        return self
