"""portfolio.toml: many sites, offered as one."""

from typing import Self

from pydantic import Field, model_validator

from controller.site.sections.base import Name, Section
from controller.site.sections.services import ClockSettings, MqttSettings


class PortfolioSection(Section):
    id: Name = "portfolio"
    """The portfolio's name in MQTT topics, where it looks like a site."""
    sites: tuple[Name, ...] = ()
    """The sites to combine. Empty: all on the broker."""
    batteries: int = Field(16, ge=1, le=256)
    """The most batteries in the combined offer (K)."""
    refit_s: float = Field(2.0, ge=0, le=3600)
    """How long to gather the sites' news before each refit."""

    @model_validator(mode="after")
    def _not_its_own_site(self) -> Self:
        if self.id in self.sites:
            raise ValueError("id must differ from those of its sites")
        return self


class PortfolioSettings(Section):
    portfolio: PortfolioSection = PortfolioSection()
    mqtt: MqttSettings = MqttSettings()
    clock: ClockSettings = ClockSettings()
