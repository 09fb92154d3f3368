"""One listed charger with all that serves it: its transactions, its socket and its backend."""

import ssl
from collections.abc import Callable

from websockets.asyncio.server import ServerConnection

from controller.ocpp.charger import Charger
from controller.ocpp.connection import Connection
from controller.ocpp.dialect import Dialect
from controller.ocpp.proxy import Proxy
from controller.ocpp.transactions import Transactions
from controller.ocpp.v16 import V16
from controller.ocpp.v201 import V201
from controller.site.circuits import Outlet
from controller.site.messages import ClearStatus
from controller.site.sections.ocpp import OcppVersion
from controller.site.settings import ChargerSettings, OcppSettings

_DIALECTS: dict[str, type[Dialect]] = {"1.6": V16, "2.0.1": V201}


class Station:
    def __init__(self, charger: Charger, tls: Callable[[], ssl.SSLContext]) -> None:
        self.charger = charger
        self.connection: Connection | None = None
        self.proxy: Proxy | None = None
        self._transactions = Transactions(charger)
        self._tls = tls
        self._open_proxy()

    async def serve(self, socket: ServerConnection, version: OcppVersion) -> None:
        charger, dialect = self.charger, _DIALECTS[version](self.charger, self._transactions)
        # The newest socket wins: the charger has given up on the old one.
        if self.connection:
            self.connection.drop()
        connection = self.connection = Connection(socket, dialect, lambda: self.proxy)
        charger.log.info("connected", version=version)
        charger.went_online()
        self._lead_proxy()
        try:
            await connection.run()
        finally:
            if self.connection is connection:
                self.connection = None
                charger.log.info("disconnected", code=socket.close_code)
                charger.went_offline()
                self._lead_proxy()

    def configure(self, settings: ChargerSettings, ocpp: OcppSettings, outlet: Outlet) -> None:
        """Only what has changed is set up again, and the charger stays connected."""
        charger, steered_by, dialled_by = self.charger, self._steered_by(), self._dialled_by()
        charger.configure(settings, ocpp, outlet)
        charger.epoch += self._steered_by() != steered_by
        if self._dialled_by() != dialled_by:
            self.close()
            self._open_proxy()
            self._transactions.caps_changed()
        charger.settle()

    def remove(self) -> None:
        """What it holds expires, and what waits for its backend stays on disk."""
        self.close()
        for session in list(self._transactions.live.values()):
            self._transactions.end(session, "closed")
        for connector in self.charger.connectors.values():
            if connector.published:
                self.charger.uplink.send(ClearStatus(evse_id=connector.evse_id))
        if connection := self.connection:
            self.connection, self.charger.is_online = None, False
            connection.drop()

    def close(self) -> None:
        if self.proxy:
            self.proxy.backend.close()
            self.proxy = None

    def _steered_by(self) -> object:
        charger = self.charger
        unrelated = dict.fromkeys(("password", "backend_password", "backend_url", "circuit"))
        own = dict(charger.settings) | unrelated
        return own, charger.rating.w_per_a, charger.ocpp.meter_interval_s

    def _dialled_by(self) -> object:
        settings, ocpp = self.charger.settings, self.charger.ocpp
        login = settings.backend_password or settings.password
        files = ocpp.backend_ca_file, ocpp.backend_cert_file
        return self.charger.backend_url and (self.charger.backend_url, login, files)

    def _open_proxy(self) -> None:
        if self.charger.backend_url:
            self.proxy = Proxy(self.charger, self._transactions, self._tls)
            self._lead_proxy()

    def _lead_proxy(self) -> None:
        if self.proxy and self.connection:
            self.proxy.follow(self.connection.caller, self.connection.login)
        elif self.proxy:
            self.proxy.follow(None)
