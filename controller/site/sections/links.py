"""The other systems that a site is linked to: a price feed, its utility and alerts."""

from controller.site.sections.base import Section


class PriceSettings(Section):
    pass


class OpenAdrSettings(Section):
    pass


class AlertSettings(Section):
    pass
