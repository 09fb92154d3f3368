"""The OCPP bridge and its chargers' quirks."""

from controller.site.settings.base import Section


class OcppSettings(Section):
    listen: str = "127.0.0.1:9000"
    """Chargers connect to `ws://HOST:PORT/ocpp/<charger id>`."""


class Quirks(Section):
    pass
