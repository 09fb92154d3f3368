"""The other systems that a site is linked to: a price feed, its utility and alerts."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

import jmespath
from pydantic import AfterValidator, Field, SecretStr, field_validator, model_validator

from controller.site.sections.base import Section


def _expression(text: str) -> str:
    try:
        jmespath.compile(text)
    except ValueError:
        raise ValueError(
            "is not a JMESPath expression; put a name that has signs or starts with a digit in "
            """double quotes, as in '"em:0".total_act_power'"""
        ) from None
    return text


def _web_address(url: SecretStr) -> SecretStr:
    try:
        parts = urlsplit(url.get_secret_value())
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return url
    except ValueError:
        pass
    raise ValueError("must look like https://HOST/PATH")


Expression = Annotated[str, AfterValidator(_expression)]
WebAddress = Annotated[SecretStr, AfterValidator(_web_address)]
"""It may hold a key or a login, so only its host is ever shown."""
LimitKw = Annotated[float, Field(ge=0, le=1e7)]


class PriceSettings(Section):
    url: WebAddress | None = None
    """An address that answers with prices in JSON. `{day}` asks for today and for tomorrow."""
    file: Path | None = None
    """A table of prices, in place of `url`. It is read again whenever it changes."""
    preset: Literal["awattar", "octopus"] | None = None
    """The provider behind `url`. It sets `rows`, `start`, `end`, `price` and `unit`."""
    headers: tuple[SecretStr, ...] = ()
    """Sent with each request, such as `"Authorization: Bearer KEY"`."""
    rows: Expression | None = None
    """Where the answer has its list of prices, in JMESPath. Unset: the answer is the list."""
    start: Expression | None = None
    """Where a row has its start: ISO 8601 with an offset, or Unix seconds or milliseconds."""
    end: Expression | None = None
    """Where a row has its end. Unset: it lasts until the next row."""
    price: Expression | None = None
    """Where a row has its price."""
    unit: Literal["per_kwh", "cents_per_kwh", "per_mwh"] | None = None
    """The unit of the answer's prices. Unset: the preset's, or else `per_kwh`."""
    fee_per_kwh: float = 0.0
    """Added to each price, before tax."""
    tax_percent: float = Field(0.0, ge=0, le=100)
    """Added to each price and its fee."""
    max_per_kwh: float = Field(20.0, gt=0, le=100_000)
    """A price further from 0 than this, here or from the utility, is refused as a wrong unit."""
    poll_s: float = Field(1800.0, ge=1)
    """How often `url` is asked."""
    ahead_h: float = Field(6.0, ge=0, le=48)
    """Prices are late when they reach less far ahead than this."""

    @field_validator("headers")
    @classmethod
    def _are_headers(cls, headers: tuple[SecretStr, ...]) -> tuple[SecretStr, ...]:
        if not all(re.fullmatch(r"[!-9;-~]+:[ -~]+", each.get_secret_value()) for each in headers):
            raise ValueError('each must look like "Name: value", in ASCII')
        return headers

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.url and self.file:
            raise ValueError("set url or file, not both")
        if self.url and not (self.preset or (self.start and self.price)):
            raise ValueError("url needs a preset, or both start and price")
        for key in ("preset", "headers", "rows", "start", "end", "price", "unit"):
            if getattr(self, key) and not self.url:
                advice = "; a file names its own columns and unit" if self.file else ""
                raise ValueError(f"{key} needs url{advice}")
        return self


class OpenAdrSettings(Section):
    url: WebAddress | None = None
    """The utility's server (VTN), such as `https://HOST/OpenADR2/Simple/2.0b`."""
    ven_name: str | None = None
    """The name by which the utility knows this site. Unset: `site.id`."""
    ven_id: str | None = None
    """The site's id there, if the utility has handed one out beforehand."""
    ca_file: Path | None = None
    """The authority that signed the server's certificate. Unset: the system's."""
    cert_file: Path | None = None
    """The site's certificate, in PEM."""
    key_file: Path | None = None
    """The certificate's key, unless `cert_file` holds it too."""
    fingerprint: str | None = None
    """The server certificate's fingerprint. With it, messages are signed in both directions."""
    levels_kw: tuple[LimitKw, LimitKw, LimitKw] | None = None
    """The site's limit at levels 1, 2 and 3. Unset: 75, 50 and 25% of `site.limit_kw`."""
    setpoint: Literal["target", "limit"] = "target"
    """What a `LOAD_DISPATCH` setpoint is: a target for the fleet, or a limit for the site."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.url and any(value for key, value in self if key != "setpoint"):
            raise ValueError("needs url")
        if (self.key_file or self.fingerprint) and not self.cert_file:
            raise ValueError("key_file and fingerprint need cert_file")
        return self


class AlertSettings(Section):
    urls: tuple[SecretStr, ...] = ()
    """Where alerts go, as Apprise addresses."""
    ignore: tuple[Literal["at_risk", "absent", "charger", "meter", "link", "daemon"], ...] = ()
    """The kinds of trouble to send no alerts about."""
    settle_s: float = Field(10.0, ge=0, le=3600)
    """Trouble must last this long before its alert, and be gone as long before its all-clear."""
