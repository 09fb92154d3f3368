"""Signs of life for systemd, which restarts a service that stops giving them."""

import math
import os
import socket
import time
from contextlib import suppress

_FEED_S = 1.0


class Watchdog:
    """Call `feed` from the loop that must not hang. Without `WatchdogSec=` it does nothing."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "") if "WATCHDOG_USEC" in os.environ else ""
        # A leading @ names an abstract socket.
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._fed_s = -math.inf

    def feed(self) -> None:
        """It never blocks, and is cheap enough for every turn of a loop."""
        if not self._address or time.monotonic() < self._fed_s + _FEED_S:
            return
        self._fed_s = time.monotonic()
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
            notices.sendto(b"WATCHDOG=1", socket.MSG_DONTWAIT, self._address)
