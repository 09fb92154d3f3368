"""The lower layer: a default profile at the safe current, which never ends."""

from dataclasses import replace

from controller.ocpp.backoff import Backoff
from controller.ocpp.caller import BACKDATE_S, Caller
from controller.ocpp.connector import Connector, Result
from controller.ocpp.profiles import Capabilities, Role, Style, fallback_styles

# After a charger has refused every style, only the likeliest is tried this many times.
_NARROW_TRIES = 3


class Fallback:
    def __init__(self, caller: Caller, reported: Capabilities) -> None:
        self.style: Style | None = None
        """The way in which the charger accepted it."""
        self.backoff = Backoff()
        self._caller = caller
        self._charger = caller.charger
        self._styles = fallback_styles(caller.charger.settings, reported)
        self._installed: set[int] = set()
        self._silent_roles: set[Role] = set()
        self._narrow_tries = 0

    @property
    def is_due(self) -> bool:
        return bool(self._lacking()) and self.backoff.is_due

    async def clear(self) -> bool:
        """Removes every default profile, ours among them. False if the charger was silent."""
        charger = self._charger
        charger.memory.guarded = set()
        charger.memory.exceeded_w.clear()
        charger.remember()
        call = self._caller.dialect.clear_profiles("TxDefaultProfile")
        return await self._caller.ask(call) is not None

    async def install(self) -> None:
        charger, memory = self._charger, self._charger.memory
        styles = sorted(self._styles, key=lambda style: style.role in self._silent_roles)
        is_narrow, self._narrow_tries = self._narrow_tries > 0, self._narrow_tries - 1
        for style in [self.style] if self.style else styles[: 1 if is_narrow else None]:
            result = await self._try(style)
            if result == "timeout":
                self._silent_roles.add(style.role)
            if result != "rejected":
                break
        else:
            self._narrow_tries = self._narrow_tries if is_narrow else _NARROW_TRIES
        memory.unchecked |= {each for each in charger.connectors if charger.doubt(each)}
        memory.guarded = set(self._installed)
        charger.fallback_s = charger.clock.now_s()
        charger.remember()
        if self._lacking():
            self.backoff.fail()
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
        if not self.backoff.is_due:
            return None
        borrowed = (charger.connectors[number] for number in charger.memory.borrowed)
        return next((each for each in borrowed if _has_tx(each) or not charger.target(each)), None)

    async def restore(self, connector: Connector) -> None:
        """It overwrites, because some chargers cannot clear."""
        charger, number = self._charger, connector.number
        style = charger.memory.borrowed[number]
        if not _has_tx(connector):
            connector.held = None
        until_s = charger.clock.now_s() + BACKDATE_S if style.role == "stacked" else None
        if await self._set(style, number, until_s) == "accepted":
            del charger.memory.borrowed[number]
            charger.memory.exposed.discard(number)
        else:
            charger.memory.exposed.add(number)
            self.backoff.fail()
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


def _has_tx(connector: Connector) -> bool:
    return connector.held is not None and connector.held.style.role == "transaction"
