"""Regulation: a baseline for each window, the band around it, and the signal within that."""

import math
from collections import deque

import numpy as np

from controller.market.offers import grown
from controller.market.score import SAMPLE_S, Score, score
from controller.planning.plan import Plan
from controller.site.messages import Band, Outbound, RegulationSignal, as_time
from controller.site.settings import Settings

SIGNAL_VALID_S = 30.0
"""Without `valid_until`, a signal that is silent for this long has stopped."""
_SCORED_S = 3600


class Regulation:
    def __init__(self, settings: Settings) -> None:
        self._window_s = settings.control.window_s
        self._always = settings.offers.enabled
        self._signal = RegulationSignal(level=0)
        self.until_s = -math.inf
        self.band: Band | None = None
        self._held_until_s = -math.inf
        self._is_new = False
        self._sampled_s = -math.inf
        self._samples: deque[tuple[float, float]] = deque(maxlen=int(_SCORED_S / SAMPLE_S))

    def active(self, now_s: float) -> bool:
        return now_s < self.until_s

    def hear(self, signal: RegulationSignal, now_s: float) -> None:
        if now_s > self.until_s + _SCORED_S:
            self._samples.clear()
        self._signal = signal
        self.until_s = (
            signal.valid_until.timestamp() if signal.valid_until else now_s + SIGNAL_VALID_S
        )

    def on_plan(self, plan: Plan) -> None:
        """Set the baseline, unless one has been announced for this window and is being followed.

        Each plan starts from the energy that was really delivered, so the next baseline makes up
        for a signal that leaned to one side.
        """
        request = plan.request
        if request.regulating and request.now_s < self._held_until_s:
            return
        if not (request.regulating or self._always):
            self.band = None
            return
        min_kw, planned_kw, max_kw = _reach_kw(plan)
        half_kw = min(self._signal.band_kw or 0.0, (max_kw - min_kw) / 2) * request.regulating
        baseline_kw = min(max(planned_kw, min_kw + half_kw), max_kw - half_kw)
        until_s = (request.now_s // self._window_s + 1) * self._window_s
        self._held_until_s = until_s if request.regulating else -math.inf
        self._is_new = True
        self.band = Band(
            valid_until=as_time(until_s),
            baseline_kw=round(baseline_kw, 3),
            band_kw=round(max(min(baseline_kw - min_kw, max_kw - baseline_kw), 0), 3),
            min_kw=round(min_kw, 3),
            max_kw=round(max_kw, 3),
        )

    def target_kw(self, now_s: float) -> float | None:
        if not (self.band and self.active(now_s)):
            return None
        band_kw = self.band.band_kw if self._signal.band_kw is None else self._signal.band_kw
        return self.band.baseline_kw + self._signal.level * band_kw

    def count(self, fleet_kw: float, now_s: float) -> None:
        """Sample the signal that has stood until now, and the fleet's answer to it."""
        if now_s >= self._sampled_s + SAMPLE_S and (target_kw := self.target_kw(now_s)) is not None:
            assert self.band
            self._sampled_s = now_s // SAMPLE_S * SAMPLE_S
            baseline_kw = self.band.baseline_kw
            self._samples.append((target_kw - baseline_kw, fleet_kw - baseline_kw))

    def score(self, now_s: float) -> Score | None:
        if not self._samples or now_s > self.until_s + _SCORED_S:
            return None
        return score(*np.array(self._samples).T)

    def take_news(self) -> list[Outbound]:
        is_new, self._is_new = self._is_new, False
        return self.retained() if is_new else []

    def retained(self) -> list[Outbound]:
        return [self.band] if self.band else []


def _reach_kw(plan: Plan) -> tuple[float, float, float]:
    """The fleet's least, planned and most power now, within the circuits and with no pause."""
    low_kw, planned_kw, high_kw = plan.now_kw
    # A charger that a high level starts must then stay on for a while.
    keep_kw = [-math.inf if each.stay.storage else each.min_kw for each in plan.request.demands]
    low_kw = np.minimum(np.maximum(low_kw, keep_kw), high_kw)
    if circuits := plan.circuits:
        high_kw = grown(
            planned_kw[:, None], high_kw[:, None], circuits.load_per_kw, circuits.room[:, :1]
        )
    return float(min(low_kw.sum(), high_kw.sum())), float(planned_kw.sum()), float(high_kw.sum())
