"""Whether the grid meter is believed.

Room beyond `meter.worst_case_kw` is only lent on the meter's word. When the meter gives cause for
doubt, it has to show within a minute that it moves with the fleet, and the fleet is lowered for a
moment if it makes no step of its own. Else the loan ends. The meter is distrusted, and named, only
when several steps agree on what is wrong with it.
"""

import math

from controller.site.settings import Settings
from controller.state.journal import Refused
from controller.state.meters.draws import Draws
from controller.state.meters.grid_steps import Sight, Step, Steps, Stillness
from controller.state.meters.trust import LAG_S, Fault, Trust

_PROOF_S = LAG_S + 10
_NUDGE_AFTER_S = 20.0
_SLOWEST_S = 90.0
"""A meter that reports less often cannot be tried."""
_RETRY_S, _DISTRUSTED_RETRY_S = 2 * _PROOF_S, 240.0
_TRIAL_SHARE = 0.2
_OVERLOAD_S = 300.0
"""No connection carries twice its rating for this long."""
_CONVICTING_STEPS = 3


class GridMeter:
    def __init__(self, settings: Settings) -> None:
        site = settings.site
        by_current_kw = site.limit_a and 3 * site.limit_a * site.voltage_v / 1000
        self.limit_kw = min(site.limit_kw or math.inf, by_current_kw or math.inf)
        self._rated_kw = max(site.limit_kw or 0, by_current_kw or 0)
        self._highest_kw = 0.0
        worst_kw = settings.meter.worst_case_kw
        self._worst_kw = math.inf if worst_kw is None else worst_kw
        self.trust = Trust()
        self.lied_since_s: float | None = None
        """Set when it is found out, for whoever has to forget what it said."""
        self.steps = Steps(max(0.04 * self._rated_kw, 1.5))
        self._stillness = Stillness(max(0.005 * self._rated_kw, 0.3))
        self._last: Sight | None = None
        self._period_s = math.inf
        self._jump: Step | None = None
        """Its last leap, as the factor that it would be if a wrong scale began there."""
        self._misfits: list[Step] = []
        self._proven_kw: float | None = None
        self._owed_s: float | None = None
        self._overloaded_s: float | None = None
        self._cap_kw, self._cap_until_s, self._next_trial_s = math.inf, 0.0, 0.0
        self.in_default = False
        """It has failed to prove itself, so the room that it reports is not used."""

    @property
    def size_kw(self) -> float:
        """The connection's rating or, where it has none, a guess from the readings so far."""
        return self._rated_kw or 10 * max(self._highest_kw, 10)

    @property
    def owes_proof(self) -> bool:
        return self._owed_s is not None

    @property
    def is_repeating(self) -> bool:
        return self._stillness.repeats > 0

    def cap_kw(self, now_s: float) -> float:
        """The most that the fleet may be granted during a trial."""
        return self._cap_kw if now_s < self._cap_until_s else math.inf

    def refuse_absurd(self, power_kw: float, now_s: float) -> None:
        if abs(power_kw) > 10 * self.size_kw and (self._rated_kw or self._last):
            self.trust.jump(now_s)
            raise Refused(
                f"power_kw is {power_kw:g}, over ten times what the site's connection carries; "
                "it must be in kW, not in watts"
            )

    def ask_proof(self, now_s: float) -> None:
        self._owed_s = self._owed_s or now_s

    def judge(
        self, grid_kw: float, other_kw: float, draws: Draws, on_loan: bool, time_s: float
    ) -> None:
        least_kw, most_kw = float(draws.least[0]), float(draws.most[0])
        fleet_kw = draws.expected_kw, draws.granted_kw, least_kw, most_kw
        now = Sight(time_s, grid_kw, *fleet_kw, draws.surprises_kw)
        self._note_leap(now)
        step = self.steps.see(now)
        if self._stillness.is_frozen(now):
            self._convict("frozen", self._stillness.since_s, time_s)
        elif step and step.fits:
            self._misfits, self._owed_s, self._proven_kw = [], None, other_kw
            self._jump, self._cap_until_s, self._next_trial_s = None, 0.0, 0.0
        elif step and step.gain:
            self._on_misfit(step, draws.is_metered, time_s)
        self._watch_overload(other_kw, time_s)
        self._forgive(now, draws.is_wanted)

        can_try = self._period_s <= _SLOWEST_S
        moved_kw = math.inf if self._proven_kw is None else abs(other_kw - self._proven_kw)
        if (
            (on_loan or other_kw > 1.2 * self._worst_kw)
            and can_try
            and moved_kw > 0.1 * self.size_kw
        ):
            self.ask_proof(time_s)
        patience_s = max(_PROOF_S, 2.5 * self._period_s)
        is_overdue = self._owed_s is not None and time_s - self._owed_s >= patience_s
        still_s = time_s - self._stillness.since_s
        is_mute = (on_loan or self.in_default) and still_s >= patience_s + 5
        self.in_default = can_try and (bool(self._misfits) or is_overdue or is_mute)
        if can_try:
            self._try(
                now,
                on_loan and still_s >= _NUDGE_AFTER_S and self._stillness.repeats > 1,
            )

    def _note_leap(self, now: Sight) -> None:
        last, self._last = self._last, now
        self._highest_kw = max(self._highest_kw, abs(now.grid_kw))
        if last is None:
            return
        self._period_s = now.time_s - last.time_s
        least_kw = self.steps.least_kw
        is_calm = abs(now.fleet_kw - last.fleet_kw) < least_kw and not self.steps.under_way
        if last.grid_kw and abs(now.grid_kw - last.grid_kw) > 2 * least_kw and is_calm:
            self._jump = Step(last.time_s, 0.0, now.grid_kw / last.grid_kw)

    def _on_misfit(self, step: Step, is_metered: bool, now_s: float) -> None:
        self.ask_proof(now_s)
        self._cap_until_s = 0.0
        alike = [each for each in self._misfits if each.is_like(step.gain)]
        self._misfits = [*alike[1 - _CONVICTING_STEPS :], step]
        # A building that ramps can mimic a wrong scale, but only for steps in one direction.
        both_ways = len({each.fleet_kw > 0 for each in self._misfits}) == 2
        is_sure = both_ways and len(self._misfits) == _CONVICTING_STEPS
        since_s = self._misfits[0].from_s
        if self._jump and step.is_like(self._jump.gain):
            since_s, is_sure = min(since_s, self._jump.from_s), is_sure or step.is_beyond
        elif self.trust.held:
            # Had a wrong scale begun with that leap, this step would show the same one.
            self._jump = None
        if is_sure and (is_metered or step.is_beyond):
            fault: Fault = "frozen" if abs(step.gain) < 0.03 else "scaled"
            self._convict("reversed" if step.gain < -0.3 else fault, since_s, now_s)
            self._jump = None

    def _watch_overload(self, other_kw: float, now_s: float) -> None:
        if not self._rated_kw or abs(other_kw) < 2 * self._rated_kw:
            self._overloaded_s = None
            return
        self._overloaded_s = self._overloaded_s or now_s
        if now_s - self._overloaded_s >= _OVERLOAD_S:
            self._convict("scaled", self._overloaded_s, now_s)

    def _convict(self, fault: Fault, since_s: float, now_s: float) -> None:
        if self.trust.held:
            self.lied_since_s = since_s
        self.trust.contradict(fault, now_s)

    def _forgive(self, now: Sight, is_wanted: bool) -> None:
        fault = self.trust.fault
        if self._jump and not self.trust.held:
            # It may have leapt back, by just its wrong factor.
            gain = 1 / (self._jump.gain or 1e-9)
            self._misfits = [each for each in self._misfits if not each.is_like(gain)]
        is_untestable = now.fleet_kw < self.steps.least_kw
        is_old = self._owed_s is not None and now.time_s - self._owed_s > 10 * _PROOF_S
        if is_untestable and is_old and (is_wanted or self.trust.held):
            # Only room that is lent can give the fleet a step to make. It is asked again then.
            self._misfits, self._owed_s, self._proven_kw = [], None, None
        is_stuck = fault == "frozen" and self._stillness.since_s <= self.trust.contradicted_s
        if not is_stuck and (self.trust.held or not self._misfits):
            self.trust.agree(now.time_s)

    def _try(self, now: Sight, is_still: bool) -> None:
        time_s, fleet_kw = now.time_s, min(now.fleet_kw, now.granted_kw)
        if not self.is_repeating and not self.owes_proof:
            self._cap_until_s = 0.0
        if time_s < self._cap_until_s or self.steps.under_way:
            return
        if self._owed_s and time_s > self._owed_s and time_s >= self._next_trial_s:
            depth_kw = max(
                _TRIAL_SHARE * fleet_kw, 1.3 * self.steps.least_kw, 2 * self.steps.noise_kw
            )
            if fleet_kw < self.steps.least_kw:
                return
            self._next_trial_s = time_s + (_RETRY_S if self.trust.held else _DISTRUSTED_RETRY_S)
        elif is_still and not (self.owes_proof or self._stillness.fleet_has_moved):
            depth_kw = 1.3 * self._stillness.visible_kw
        else:
            return
        self._cap_kw, self._cap_until_s = max(fleet_kw - depth_kw, 0.0), time_s + _PROOF_S + 10
