"""The lower layer: a default profile at the safe current, which never ends."""

import time
from dataclasses import replace

from controller.ocpp.caller import BACKDATE_S, Caller, backoff_s
from controller.ocpp.connector import Connector, Result
from controller.ocpp.profiles import Capabilities, Role, Style, fallback_styles


class Fallback:
    def __init__(self, caller: Caller, reported: Capabilities) -> None:
        self.style: Style | None = None
        """The way in which the charger accepted it."""
        self.retry_s = 0.0
        """By the monotonic clock."""
        self._caller = caller
        self._charger = caller.charger
        self._styles = fallback_styles(caller.charger.settings, reported)
        self._installed: set[int] = set()
        self._silent_roles: set[Role] = set()
        self._failures = 0

    @property
    def is_due(self) -> bool:
        return bool(self._lacking()) and time.monotonic() >= self.retry_s

    async def install(self) -> None:
        charger = self._charger
        silent_last = sorted(self._styles, key=lambda style: style.role in self._silent_roles)
        for style in [self.style] if self.style else silent_last:
            result = await self._try(style)
            if result == "timeout":
                self._silent_roles.add(style.role)
            if result != "rejected":
                break
        charger.memory.guarded = set(self._installed)
        charger.remember()
        if self._lacking():
            self._back_off()
            charger.log.warning("it holds no fallback profile, so its full rating is reserved")

    async def lay_under(self, style: Style, number: int) -> Result:
        """Where a stacked setpoint would replace the station's default, gives it one beneath."""
        if style.role != "stacked" or number in self._installed or self._caller.dialect.stacks:
            return "accepted"
        own = replace(style, role="connector", stack_level=style.stack_level - 1)
        result = await self._set(own, number)
        if result == "accepted":
            self._installed.add(number)
        return result

    def to_restore(self) -> Connector | None:
        """A connector whose default profile still carries a setpoint that is over."""
        charger = self._charger
        if time.monotonic() < self.retry_s:
            return None
        borrowed = (charger.connectors[number] for number in charger.memory.borrowed)
        now_s = charger.clock.now_s()
        return next((each for each in borrowed if not each.valid_order(now_s)), None)

    async def restore(self, connector: Connector) -> None:
        """It overwrites, because some chargers cannot clear."""
        charger, number = self._charger, connector.number
        style = charger.memory.borrowed[number]
        connector.held = None
        until_s = charger.clock.now_s() + BACKDATE_S if style.role == "stacked" else None
        if await self._set(style, number, until_s) == "accepted":
            del charger.memory.borrowed[number]
            charger.memory.exposed.discard(number)
        else:
            charger.memory.exposed.add(number)
            self._back_off()
        charger.remember()

    def _lacking(self) -> list[int]:
        numbers = self._charger.connectors.keys()
        return [] if 0 in self._installed else sorted(numbers - self._installed)

    async def _try(self, style: Style) -> Result:
        for number in [0] if style.role == "station" else self._lacking():
            result = await self._set(style, number)
            if result != "accepted":
                return result
            self.style = style
            self._installed.add(number)
            for connector in self._charger.connectors.values():
                # A setpoint that was sent with no layer beneath it has no end.
                connector.resend |= number in (0, connector.number)
        return "accepted"

    async def _set(self, style: Style, number: int, until_s: float | None = None) -> Result:
        caller, limit = self._caller, self._charger.rating.fallback
        result = await caller.set(caller.profile(style, number, limit, until_s))
        if result == "rejected" and style.unit == "A" and not limit.current_a.is_integer():
            whole = limit.in_whole_amperes(self._charger.settings.min_a)
            return await caller.set(caller.profile(style, number, whole, until_s))
        return result

    def _back_off(self) -> None:
        self._failures += 1
        self.retry_s = time.monotonic() + backoff_s(self._failures)
