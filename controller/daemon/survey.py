"""What the broker holds of the last daemon's work."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from controller.mqtt import BadMessageError, Delivery
from controller.site.messages import Setpoint, Status

_QUIET_S = 0.25


class Survey:
    """Give `hear` to a link that has the kinds in `hears`."""

    hears = (Setpoint, Status)

    def __init__(self) -> None:
        self._latest: dict[str, Delivery] = {}
        self._retained_s = time.monotonic()

    def hear(self, delivery: Delivery) -> None:
        self._latest[delivery.topic] = delivery
        if delivery.retained:
            self._retained_s = time.monotonic()

    def quiet_from_now(self) -> Callable[[], bool]:
        """A test of whether the broker has sent all that it retains."""
        self._retained_s = time.monotonic()
        return lambda: time.monotonic() > self._retained_s + _QUIET_S

    def read(self) -> tuple[dict[str, Setpoint], bool]:
        """The setpoints by EVSE, and whether the site's status is online."""
        left = [decoded(delivery) for delivery in list(self._latest.values())]
        setpoints = {each.evse_id: each for each in left if isinstance(each, Setpoint)}
        return setpoints, Status(state="online") in left


def decoded(delivery: Delivery) -> Any:
    with suppress(BadMessageError):
        return delivery.decode()
    return None
