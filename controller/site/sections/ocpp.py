"""The OCPP bridge and its chargers' quirks."""

from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from controller.site.sections.base import Listen, Section

OcppVersion = Literal["1.6", "2.0.1"]


def _backend_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        is_whole = parts.scheme in ("ws", "wss") and parts.hostname and parts.port != 0
    except ValueError:
        is_whole = False
    if not is_whole or parts.fragment:
        raise ValueError("must look like wss://HOST/PATH or ws://HOST:PORT/PATH")
    if "@" in parts.netloc:
        raise ValueError("is logged, so it must hold no login: set backend_password instead")
    return url


BackendUrl = Annotated[str, AfterValidator(_backend_url)]


class OcppSettings(Section):
    listen: Listen = "127.0.0.1:9000"
    """Chargers connect to `ws://HOST:PORT/ocpp/<charger id>`."""
    allow_no_password: bool = False
    """Beyond loopback, let in chargers that have no `password`. Anyone can then pose as them."""
    cert_file: Path | None = None
    """The bridge's certificate chain, in PEM. With it, chargers connect to `wss://`."""
    key_file: Path | None = None
    """The certificate's key, unless `cert_file` holds it too."""
    rsa_ciphers: bool = False
    """Also offer the two plain RSA suites that OCPP names. They lack forward secrecy."""
    allowed_tags: tuple[str, ...] | None = None
    """The id tags that may charge, in any letter case, unless a backend decides. Unset: all."""
    meter_interval_s: int | None = Field(None, ge=1, le=3600)
    """Ask chargers to send meter values this often. Unset: their configuration is left alone."""
    heartbeat_s: int = Field(120, ge=1, le=3600)
    """The heartbeat asked of chargers. After three without a frame or a pong, one is offline."""
    call_timeout_s: float = Field(10.0, gt=0, le=300)
    """How long a charger has to answer."""
    max_frame_bytes: int = Field(1_048_576, ge=4096)
    """A larger frame closes the connection."""
    max_frames_per_s: float = Field(50.0, ge=1)
    """After a burst of ten times this many, a charger's frames are read no faster than this."""
    state_path: Path | None = None
    """The bridge's SQLite file. Unset: `store.path` with `.bridge` added."""
    backend_url: BackendUrl | None = None
    """A backend that goes on serving the chargers. The bridge adds `/<charger id>`."""
    backend_ca_file: Path | None = None
    """The authority that signed the backend's certificate. Unset: the system's."""
    backend_cert_file: Path | None = None
    """A client certificate for the backend, with its key, in PEM."""
    backend_timeout_s: float = Field(8.0, gt=0, le=300)
    """How long a charger waits for the backend, before the bridge answers in its place."""
    offline_tags: Literal["all", "known"] = "all"
    """Who may start while the backend is away: all but those it refused, or those it accepted."""
    metrics_listen: Listen = "127.0.0.1:9465"
    """The address of the bridge's /metrics, /healthz and /readyz. A busy port is only logged."""

    @model_validator(mode="after")
    def _tls_is_complete(self) -> Self:
        if (self.key_file or self.rsa_ciphers) and not self.cert_file:
            raise ValueError("key_file and rsa_ciphers need cert_file")
        return self


class Quirks(Section):
    protocol: OcppVersion | None = None
    """Speak only this version, and assume it if the charger offers no subprotocol."""
    unit: Literal["A", "W"] | None = None
    """The unit of its profiles. Unset: what it reports, else what it accepts."""
    kind: Literal["Absolute", "Relative"] | None = None
    """The kind of its profiles. Unset: Absolute, and Relative if it refuses that."""
    purpose: Literal["TxProfile", "TxDefaultProfile"] | None = None
    """What carries its setpoints. Unset: TxProfile, and TxDefaultProfile if it refuses that."""
    stack_level: int | None = Field(None, ge=0)
    """The stack level of its profiles. Unset: 0, and 1 if it refuses that."""
    max_periods: int | None = Field(None, ge=1)
    """The most periods in a schedule. Unset: what it reports, else 1."""
    fallback_period: bool = False
    """It ignores its default profile after a setpoint, so a second period holds the fallback."""
    clear_profiles: bool = False
    """Remove foreign profiles, but no maximum, once after each start of the bridge."""
    composite_schedule: bool = True
    """Check its fallback against its composite schedule. False for one that gives a wrong one."""
    never_pause: bool | None = None
    """It ends its transaction when it is paused. Unset: false, until it is seen to."""
    timezone: ZoneInfo | None = None
    """Its clock runs on this zone's local time, whatever its timestamps claim."""
    energy_scale: float | None = Field(None, gt=0)
    """Multiply its energy register by this. Unset: 1, unless its power shows otherwise."""
    dc_voltage_v: float = Field(1000.0, gt=0)
    """For a DC charger that takes only amperes: the highest voltage of the vehicles."""
    ping: bool = True
    """Send it WebSocket pings."""
