"""Where the processes listen, connect and keep their state."""

import ipaddress
import re
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit

from pydantic import AwareDatetime, Field, SecretStr, field_validator, model_validator

from controller.site.sections.base import Listen, Section

_MQTT_PORTS = {"mqtt": 1883, "mqtts": 8883}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host == "localhost"


class MqttSettings(Section):
    url: str | None = None
    """The broker, as `mqtt://HOST:PORT` or `mqtts://HOST:PORT`. Unset: an embedded one."""
    embedded_port: int = Field(1883, ge=1, le=65535)
    """Without a `url`: the loopback port of the broker that `flexdepot run` starts."""
    username: str | None = None
    """The login at the broker."""
    password: SecretStr | None = None
    """The login's password."""
    ca_file: Path | None = None
    """For `mqtts`: the authority that signed the broker's certificate. Unset: the system's."""
    cert_file: Path | None = None
    """For `mqtts`: a client certificate, in PEM."""
    key_file: Path | None = None
    """The client certificate's key, unless `cert_file` holds it too."""
    keepalive_s: int = Field(15, ge=1, le=3600)
    """A connection that is silent for one and a half times this long counts as lost."""

    @model_validator(mode="before")
    @classmethod
    def _login_out_of_url(cls, values: object) -> object:
        """The url is logged, so a login written in it moves to the keys that are not."""
        if not (isinstance(values, dict) and isinstance(url := values.get("url"), str)):
            return values
        scheme, _, rest = url.partition("://")
        login, found, address = rest.rpartition("@")
        if not found:
            return values
        username, _, password = map(unquote, login.partition(":"))
        moved = {"username": username, "password": password or None}
        return moved | values | {"url": f"{scheme}://{address}"}

    @field_validator("url")
    @classmethod
    def _is_broker_url(cls, url: str | None) -> str | None:
        if url is None:
            return None
        try:
            parts = urlsplit(url)
            extra = parts.path.strip("/") or parts.query or parts.fragment
            host = (parts.hostname or "").encode("idna")
            if parts.scheme in _MQTT_PORTS and host and parts.port != 0 and not extra:
                return url
        except ValueError:
            pass
        raise ValueError("must look like mqtt://HOST:PORT or mqtts://HOST:PORT")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.ca_file or self.cert_file) and not self.uses_tls:
            raise ValueError("ca_file and cert_file need a url that starts with mqtts://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if self.password and not self.username:
            raise ValueError("password needs username")
        return self

    @property
    def uses_tls(self) -> bool:
        return urlsplit(self.url or "").scheme == "mqtts"

    @property
    def address(self) -> tuple[str, int]:
        """The broker's host and port."""
        if self.url is None:
            return "127.0.0.1", self.embedded_port
        parts = urlsplit(self.url)
        return parts.hostname or "", parts.port or _MQTT_PORTS[parts.scheme]


class HttpSettings(Section):
    listen: Listen = "127.0.0.1:9464"
    """The address of the page, the API, /metrics, /healthz and /readyz."""
    token: SecretStr | None = None
    """The secret that changes need. Unset: only a loopback page without `hosts` takes changes."""
    hosts: tuple[str, ...] = ()
    """The DNS names by which people open the page. IP addresses and `localhost` always work."""

    @field_validator("token")
    @classmethod
    def _is_hard_to_guess(cls, token: SecretStr | None) -> SecretStr | None:
        if token is not None and not re.fullmatch(r"[!-~]{16,}", token.get_secret_value()):
            raise ValueError("must be 16 or more ASCII characters, without spaces")
        return token

    @field_validator("hosts")
    @classmethod
    def _are_names(cls, hosts: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(r"[\w.-]+", host, re.ASCII) for host in hosts):
            raise ValueError("must be names such as depot.example.org, with no scheme, port or *")
        return hosts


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
