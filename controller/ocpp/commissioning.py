"""Tries a charger's limit, pause and failsafe on a vehicle, and names the quirks that it shows.

It only ever lowers the controller's setpoint, or lets it expire.
"""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from controller.ocpp.caller import Caller
from controller.ocpp.connector import SUSPENDED, Connector, Target
from controller.ocpp.fields import Payload
from controller.ocpp.metering import IDLE_W, Sample
from controller.ocpp.profiles import Limit

# By the site's clock, beyond the charger's `response_s`.
_PATIENCE_S = 45.0
_POLL_S = 3.0
_EXPIRES_S = 20.0
# A DC charger is tried at this share of its rating.
_LOW_SHARE = 0.1

_Test = Callable[[Sample], bool]


@dataclass
class _Findings:
    steps: list[Payload] = field(default_factory=list)
    settings: Payload = field(default_factory=dict)


async def commission(caller: Caller, connector: Connector) -> tuple[str, str, Payload]:
    """The status, detail and data of the answer."""
    if connector.trial:
        return "not_sent", "it is being commissioned already", {}
    trial = _Trial(caller, connector)
    if not (connector.session and connector.held):
        return "not_sent", "it needs a vehicle that is charging under a setpoint", {}
    try:
        if not await trial.is_ready():
            least_kw = trial.low.power_w / 1000
            detail = f"the vehicle must draw well over {least_kw:.1f} kW: press Charge now first"
            return "not_sent", detail, {}
        await trial.run()
    finally:
        connector.trial, connector.resend = None, True
        caller.charger.settle()
    failed = [step["name"] for step in trial.found.steps if not step["passed"]]
    detail = f"it failed: {', '.join(failed)}" if failed else "it passed"
    return "rejected" if failed else "accepted", detail, vars(trial.found)


class _Trial:
    def __init__(self, caller: Caller, connector: Connector) -> None:
        self.found = _Findings()
        self._caller = caller
        self._charger = caller.charger
        self._connector = connector
        self._session = connector.session
        rating = self._charger.rating
        self._none = rating.at_most(0)
        low_w = max(rating.min_w, 6 * rating.w_per_a if rating.voltage_v else 0)
        self.low = rating.at_most(max(low_w, _LOW_SHARE * rating.max_w) + 1)

    async def is_ready(self) -> bool:
        self._connector.trial = Target(self._charger.rating.at_most(math.inf), math.inf)
        return await self._sees(lambda sample: sample.exceeds(self.low), _PATIENCE_S / 3)

    async def run(self) -> None:
        """It stops at a failure, since each step builds on the one before."""
        settings, quirks = self.found.settings, self._charger.settings.quirks
        if not self._note("limit", await self._follows(self.low)):
            # It may be outranked, or have accepted a unit that it ignores.
            if not quirks.clear_profiles:
                settings["quirks.clear_profiles"] = True
            elif held := self._connector.held:
                settings["quirks.unit"] = "W" if held.style.unit == "A" else "A"
            return
        self._note_style()
        if not self._note("pause", await self._follows(self._none)):
            settings["quirks.never_pause"] = True
            return
        if not self._note("resume", await self._follows(self.low)):
            settings["quirks.never_pause"] = True
            return
        doubt = self._charger.doubt(self._connector.number)
        if not self._note("failsafe", await self._falls_back()):
            settings["quirks.fallback_period"] = True
        elif doubt:
            self.found.steps[-1] |= {"passed": False, "detail": doubt}
        if self._connector.number in self._charger.memory.outranked_w:
            settings["quirks.clear_profiles"] = True

    async def _follows(self, limit: Limit, until_s: float = math.inf) -> bool:
        self._connector.trial = Target(limit, until_s)
        self._charger.changed.set()
        return await self._sees(lambda sample: self._is_at(sample, limit))

    async def _falls_back(self) -> bool:
        """From a limit that can be told from the fallback, which is left to expire."""
        clock, fallback = self._charger.clock, self._charger.rating.fallback
        other = self._none if fallback.power_w else self.low
        if not await self._follows(other):
            return False
        until_s = clock.now_s() + _EXPIRES_S
        self._connector.trial = Target(other, until_s)
        self._charger.changed.set()
        await asyncio.sleep((_EXPIRES_S + self._charger.settings.response_s) / clock.speed)
        # Anything beyond the fallback ends the wait too, since it may overload a circuit.
        await self._sees(lambda each: self._is_at(each, fallback) or each.exceeds(self._most()))
        return self._is_at(self._connector.sample, fallback)

    def _most(self) -> Limit:
        return max(self.low, self._charger.rating.fallback, key=lambda each: each.power_w)

    def _is_at(self, sample: Sample, limit: Limit) -> bool:
        is_drawing = (sample.power_w or 0) > IDLE_W
        is_there = self._connector.session is self._session
        return is_there and not sample.exceeds(limit) and is_drawing == (limit.power_w > 0)

    async def _sees(self, test: _Test, patience_s: float = _PATIENCE_S) -> bool:
        """Whether a new sample passes in time."""
        charger, connector = self._charger, self._connector
        clock, old = charger.clock, connector.sample
        until_s = clock.now_s() + charger.settings.response_s + patience_s
        while clock.now_s() < until_s and connector.session is self._session and charger.is_online:
            await self._caller.ask(self._caller.dialect.ask_meter(connector))
            await asyncio.sleep(_POLL_S / clock.speed)
            if connector.sample is old and connector.state in SUSPENDED:
                connector.sample = Sample(power_w=0.0)  # Some meter only while they charge.
            if connector.sample is not old and test(connector.sample):
                return True
            old = connector.sample
        return False

    def _note(self, name: str, has_passed: bool) -> bool:
        detail = f"it drew {(self._connector.sample.power_w or 0) / 1000:.1f} kW"
        if self._connector.session is not self._session:
            detail = "the transaction ended"
        self.found.steps.append({"name": name, "passed": has_passed, "detail": detail})
        return has_passed

    def _note_style(self) -> None:
        """What the bridge found by trial, where that is not the usual."""
        held, settings = self._connector.held, self.found.settings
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
