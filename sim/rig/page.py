"""What the controller tells people, as its API gives it."""

import asyncio
import json
from datetime import datetime
from http.client import HTTPConnection, HTTPException
from typing import Any

from controller.site.settings import Settings
from sim.promises import Look, Said
from sim.rig.dialer import local_address

_POLL_WALL_S = 0.2


class Page:
    def __init__(self, settings: Settings) -> None:
        self._host, self._port = local_address(settings.http.listen)
        self.site: dict[str, Any] = {}
        """Empty while it does not answer."""
        self.looks: list[Look] = []

    async def run(self) -> None:
        while True:
            self.site = await asyncio.to_thread(self._get)
            if self.site:
                said = {
                    each["evse_id"]: Said(each["outlook"], each["ready"] and _time_s(each["ready"]))
                    for each in self.site["sessions"]
                    if each["state"] != "booked"
                }
                self.looks.append(Look(_time_s(self.site["time"]), said))
            await asyncio.sleep(_POLL_WALL_S)

    def _get(self) -> dict[str, Any]:
        connection = HTTPConnection(self._host, self._port, timeout=5)
        try:
            connection.request("GET", "/api/v1/site")
            reply = connection.getresponse()
            return json.load(reply) if reply.status == 200 else {}
        except (OSError, HTTPException, ValueError):
            return {}
        finally:
            connection.close()


def _time_s(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp()
