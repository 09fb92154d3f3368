"""Plays a scenario's steps in order, and watches the breakers throughout."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping

from controller.errors import InputError
from controller.site.messages import Limit
from controller.site.settings import Settings
from sim.meters import GRID, Liar
from sim.processes import Process
from sim.promises import WITHIN_S, Promises
from sim.rig import checks
from sim.rig.scenario import (
    Afflict,
    Building,
    ExpectAbsent,
    Expectation,
    ExpectState,
    Handling,
    Mend,
    OnChargers,
    OnMeters,
    Outage,
    PlugIn,
    Publish,
    Scenario,
    Step,
    Target,
    Tell,
    Wait,
)
from sim.rig.site import Site
from sim.rig.stack import Service
from sim.rig.verdicts import Verdict

_POLL_WALL_S = 0.05
_LEAVE_WALL_S = 10.0


class Runner:
    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        services: Mapping[Target, Service],
        report: Callable[[Verdict], None],
    ) -> None:
        self._scenario = scenario
        self._services = services
        self._report = report
        self._site = Site(settings, scenario)
        self._killed: set[Target] = set()
        self._limits: list[Limit] = []
        self._check_steps()

    async def run(self, start_up_wall_s: float) -> None:
        async with self._site.running():
            try:
                ready = self._for_virtual("online", start_up_wall_s)
                if await self._expect(ready, "the controller and the virtual chargers are online"):
                    for number, step in enumerate(self._scenario.steps, 1):
                        await self._play(number, step)
                for verdict in self._invariants():
                    self._report(verdict)
            finally:
                await self._leave()

    def _check_steps(self) -> None:
        """Finds before the first step what would stop a later one."""
        killed: set[Target] = set()
        for index, step in enumerate(self._scenario.steps):
            key = f"steps[{index}]"
            if isinstance(step, Building) or (isinstance(step, Tell) and step.grid):
                if not self._scenario.grid:
                    raise InputError(f"{key}: it needs a virtual grid meter; add [grid]")
            elif isinstance(step, OnChargers):
                self._site.select(step.chargers, key)
                is_physical = isinstance(step, PlugIn | Handling | Tell | Afflict) or (
                    isinstance(step, ExpectState) and step.expect in ("fallback", "charged")
                )
                if is_physical and not self._site.select_virtual(step.chargers):
                    raise InputError(f"{key}: it needs a virtual charger, and matches none")
            elif isinstance(step, Outage):
                if step.target not in self._services:
                    raise InputError(
                        f"{key}: to {step.do} the {step.target}, use --launch or give "
                        f"[processes.{step.target}]"
                    )
                if (step.target in killed) == (step.do == "kill"):
                    state = "killed" if step.target in killed else "running"
                    raise InputError(f"{key}: the {step.target} is already {state}")
                killed ^= {step.target}

    async def _play(self, number: int, step: Step) -> None:
        site = self._site
        match step:
            case PlugIn():
                plugs = site.plugs(step.chargers)
                for plug in plugs:
                    plug.charger.plug_in(step.car, plug.number)
                    await asyncio.sleep(step.over_s / len(plugs) / site.clock.speed)
            case Handling():
                self._handle(step)
            case Tell(grid=True):
                site.grid_liars.append(Liar(GRID, step.lie))
            case Tell():
                for plug in site.plugs(step.chargers):
                    plug.charger.liars.append(Liar(plug.evse_id, step.lie))
            case Afflict():
                for plug in site.plugs(step.chargers):
                    plug.afflict(step.trouble)
            case Mend():
                site.mend()
            case Building():
                site.set_building(step.other_kw)
            case Outage():
                await self._switch(step)
            case Publish():
                site.link.publish(message := step.message())
                if isinstance(message, Limit):
                    self._limits.append(message)
            case Wait():
                await asyncio.sleep(step.for_s / site.clock.speed)
            case _:
                name = step.name or f"{step.expect}: {_subject(step)}"
                await self._expect(step, f"step {number}: {name}")

    def _handle(self, step: Handling) -> None:
        for charger in self._site.select_virtual(step.chargers):
            match step.do:
                case "unplug":
                    for number in charger.plugs:
                        charger.unplug(number)
                case "disconnect" | "mute":
                    charger.disconnect(silently=step.do == "mute")
                case "reconnect":
                    charger.reconnect()
                case "reboot":
                    charger.reboot()

    async def _switch(self, step: Outage) -> None:
        service = self._services[step.target]
        self._killed ^= {step.target}
        await asyncio.to_thread(service.kill if step.do == "kill" else service.start)

    async def _expect(self, step: Expectation, name: str) -> bool:
        clock = self._site.clock
        began_s, began_wall_s = clock.now_s(), time.monotonic()
        problems = await self._await(step)
        met_s = clock.now_s()
        while not problems and clock.now_s() < met_s + step.for_s:
            await asyncio.sleep(_POLL_WALL_S)
            problems = checks.problems(self._site, step)
        note = f"after {met_s - began_s:.0f} s"
        self._report(Verdict(name, problems, note, time.monotonic() - began_wall_s))
        return not problems

    async def _await(self, step: Expectation) -> list[str]:
        """What is still wrong when its time is up."""
        until_s = self._site.clock.now_s() + step.within_s
        while problems := checks.problems(self._site, step):
            if self._site.clock.now_s() >= until_s or any(self._crashes()):
                break
            await asyncio.sleep(_POLL_WALL_S)
        return problems

    def _for_virtual(self, state: str, wall_s: float) -> ExpectState:
        within_s, names = wall_s * self._site.clock.speed, tuple(self._site.virtual)
        expectation = ExpectState.model_validate({"expect": state, "within_s": within_s})
        return expectation.model_copy(update={"chargers": names})

    def _invariants(self) -> Iterator[Verdict]:
        breakers, tolerated_s = self._site.panel.read(), self._scenario.tolerate_overload_s
        overloads = [
            f"{each} for up to {each.longest_over_s:.1f} s"
            for each in breakers
            if each.longest_over_s is not None and each.longest_over_s >= tolerated_s
        ]
        if fullest := max(breakers, key=lambda each: each.peak / each.limit, default=None):
            yield Verdict("no circuit goes over its limit", overloads, f"at the most, {fullest}")
        breaches = [
            f"{name}: {breach}"
            for name, charger in self._site.virtual.items()
            for breach in dict.fromkeys(charger.breaches)
        ]
        yield Verdict("the chargers are sent nothing invalid", breaches)
        if self._scenario.check_readiness:
            yield from self._readiness()
        if crashes := list(self._crashes()):
            yield Verdict("no process stops by itself", crashes)

    def _readiness(self) -> Iterator[Verdict]:
        looks = self._site.page.looks
        visits = [visit for plug in self._site.plugs() for visit in plug.visits]
        if not (looks and visits):
            why = "no car was unplugged" if looks else "the controller's API does not answer"
            yield Verdict("readiness can be checked", [why])
            return
        promises, short = Promises(looks, visits), sum(each.ready_s is None for each in visits)
        errors_s = [abs(error_s) for _, error_s in promises.errors_s()]
        held = f"{sum(each <= WITHIN_S for each in errors_s)} of {len(errors_s)} within 30 min"
        yield Verdict("a short car was at risk in time", [*promises.unwarned()], f"{short} short")
        full = f"{len(visits) - short} full"
        yield Verdict("no full car was at risk", [*promises.false_alarms()], full)
        yield Verdict("estimates hold two hours ahead", [*promises.bad_estimates()], held)

    def _crashes(self) -> Iterator[str]:
        for target, service in self._services.items():
            if isinstance(service, Process) and not (service.running or target in self._killed):
                last_words = service.log.strip().rpartition("\n")[2]
                yield f"the {target} stopped, and said: {last_words}"

    async def _leave(self) -> None:
        """A controller of the user's is left running, and without our cars and limits."""
        if any(isinstance(each, Process) for each in self._services.values()):
            return
        for target in sorted(self._killed):
            await self._switch(Outage(do="start", target=target))
        for limit in self._limits:
            self._site.link.publish(limit.model_copy(update={"power_kw": None}))
        self._site.mend()
        self._handle(Handling(do="reconnect"))
        self._handle(Handling(do="unplug"))
        if self._site.panel.draws:
            await self._await(self._for_virtual("vacant", _LEAVE_WALL_S))


def _subject(step: Expectation) -> str:
    if isinstance(step, ExpectAbsent):
        return step.vehicle_id
    return GRID if isinstance(step, OnMeters) and step.grid else ", ".join(step.chargers)
