"""Tries a charger's limit, pause and failsafe on a vehicle, and names the quirks that it shows.

It only ever lowers the controller's setpoint, or lets it expire.
"""

import asyncio
import math
from collections.abc import Callable

from controller.ocpp.caller import Caller
from controller.ocpp.connector import FREE, SUSPENDED, Connector, Target
from controller.ocpp.fields import Payload
from controller.ocpp.metering import IDLE_W, Sample
from controller.ocpp.profiles import Limit

# By the site's clock, beyond the charger's `response_s`.
_PATIENCE_S = 45.0
_POLL_S = 3.0
_EXPIRES_S = 20.0
# The limit that is tried is this share of the rating, or the charger's least.
_LOW_SHARE = 0.1


class _DisturbedError(Exception):
    """Something other than the charger has spoiled the trial."""


async def commission(caller: Caller, connector: Connector) -> tuple[str, str, Payload]:
    """The status, detail and data of the answer."""
    if connector.trial:
        return "not_sent", "it is being commissioned already", {}
    if not connector.valid_order(caller.charger.clock.now_s()):
        return "not_sent", "it needs a vehicle that is charging under a setpoint", {}
    trial = _Trial(caller, connector)
    try:
        if not await trial.is_ready():
            least_kw = trial.floor.power_w / 1000
            detail = f"the vehicle must draw well over {least_kw:.1f} kW: press Charge now first"
            return "not_sent", detail, {}
        await trial.run()
    except _DisturbedError as error:
        return "timeout", f"{error}, so the trial proves nothing: try again", {}
    finally:
        connector.trial, connector.resend = None, True
        caller.charger.settle()
    failed = [step["name"] for step in trial.steps if not step["passed"]]
    detail = f"it failed: {', '.join(failed)}" if failed else "it passed"
    found = {"steps": trial.steps, "settings": trial.settings}
    return "rejected" if failed else "accepted", detail, found


class _Trial:
    def __init__(self, caller: Caller, connector: Connector) -> None:
        self.steps: list[Payload] = []
        self.settings: Payload = {}
        self._caller = caller
        self._charger = caller.charger
        self._connector = connector
        self._session = connector.session
        rating = self._charger.rating
        self._none, self._all = rating.at_most(0), rating.at_most(math.inf)
        self._low = rating.at_most(max(rating.min_w, _LOW_SHARE * rating.max_w) + 1)
        self.floor = max(self._low, rating.fallback, key=lambda each: each.power_w)
        """Only above this can the steps be told apart."""

    async def is_ready(self) -> bool:
        self._hold(self._all)
        return await self._sees(lambda sample: sample.exceeds(self.floor))

    async def run(self) -> None:
        """The failsafe goes first, while the controller still leaves the vehicle its power."""
        charger, quirks, settings = self._charger, self._charger.settings.quirks, self.settings
        falls_back = self._note("failsafe", await self._falls_back())
        if not self._is_there():
            raise _DisturbedError("the transaction has ended")
        if doubt := charger.doubt(self._connector.number):
            self.steps[-1] |= {"passed": False, "detail": doubt}
        obeys = self._note("limit", await self._follows(self._low))
        self._note_style()
        if self._connector.number in charger.memory.outranked_w or not obeys:
            # It may be outranked, or have accepted a unit that it ignores.
            if not quirks.clear_profiles:
                settings["quirks.clear_profiles"] = True
            elif held := self._connector.held:
                settings["quirks.unit"] = "W" if held.style.unit == "A" else "A"
        elif not falls_back:
            settings["quirks.fallback_period"] = True
        if not obeys or charger.status(self._connector).never_pause:
            return
        pauses = self._note("pause", await self._follows(self._none))
        if not (pauses and self._note("resume", await self._follows(self._low))):
            settings["quirks.never_pause"] = True

    def _hold(self, limit: Limit, until_s: float = math.inf) -> None:
        self._connector.trial = Target(limit, until_s)
        self._charger.changed.set()

    async def _follows(self, limit: Limit) -> bool:
        self._hold(limit)
        if await self._sees(lambda sample: self._is_at(sample, limit)):
            return True
        target, is_there = self._charger.target(self._connector), self._is_there()
        if limit.power_w and is_there and not (target and target.limit.power_w):
            raise _DisturbedError("the controller has paused the vehicle")
        if not is_there and self._connector.state in FREE:
            raise _DisturbedError("the vehicle has left")
        return False

    async def _falls_back(self) -> bool:
        """A rise ends the wait too, since it may overload a circuit."""
        charger, connector, fallback = self._charger, self._connector, self._charger.rating.fallback
        before = charger.rating.at_most(connector.sample.power_w or 0)
        self._hold(self._all, charger.clock.now_s() + _EXPIRES_S)
        await asyncio.sleep((_EXPIRES_S + charger.settings.response_s) / charger.clock.speed)
        if connector.held and connector.held.limit.power_w <= fallback.power_w:
            raise _DisturbedError("the controller has lowered the setpoint")
        await self._sees(lambda each: not each.exceeds(fallback) or each.exceeds(before))
        return self._is_there() and not connector.sample.exceeds(fallback)

    def _is_there(self) -> bool:
        return self._connector.session is self._session

    def _is_at(self, sample: Sample, limit: Limit) -> bool:
        is_drawing = (sample.power_w or 0) > IDLE_W
        return self._is_there() and not sample.exceeds(limit) and is_drawing == (limit.power_w > 0)

    async def _sees(self, test: Callable[[Sample], bool]) -> bool:
        """Whether a new sample passes in time."""
        charger, connector = self._charger, self._connector
        clock, old = charger.clock, connector.sample
        until_s = clock.now_s() + charger.settings.response_s + _PATIENCE_S
        while clock.now_s() < until_s and self._is_there():
            await self._caller.ask(self._caller.dialect.ask_meter(connector))
            await asyncio.sleep(_POLL_S / clock.speed)
            if not charger.is_online:
                raise _DisturbedError("the charger has disconnected")
            if connector.sample is old and connector.state in SUSPENDED:
                connector.sample = Sample(power_w=0.0)  # Some meter only while they charge.
            if connector.sample is not old and test(connector.sample):
                return True
            old = connector.sample
        return False

    def _note(self, name: str, has_passed: bool) -> bool:
        drawn = f"it drew {(self._connector.sample.power_w or 0) / 1000:.1f} kW"
        detail = drawn if self._is_there() else "the transaction ended"
        self.steps.append({"name": name, "passed": has_passed, "detail": detail})
        return has_passed

    def _note_style(self) -> None:
        """What the bridge found by trial, where that is not the usual."""
        held, settings = self._connector.held, self.settings
        if held is None:
            return
        if held.style.unit != ("A" if self._charger.rating.voltage_v else "W"):
            settings["quirks.unit"] = held.style.unit
        if held.style.kind != "Absolute":
            settings["quirks.kind"] = held.style.kind
        if held.style.role != "transaction":
            settings["quirks.purpose"] = "TxDefaultProfile"
        if level := held.style.stack_level - (held.style.role == "stacked"):
            settings["quirks.stack_level"] = level
