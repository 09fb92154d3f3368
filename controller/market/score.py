"""A performance score for regulation, after PJM's: accuracy, delay and precision."""

from dataclasses import dataclass

import numpy as np

from controller.flex import Array

SAMPLE_S = 10.0
_LONGEST_DELAY_S = 300.0
_FEWEST_SAMPLES = 6


@dataclass(frozen=True, slots=True)
class Score:
    """Each part runs from 0 to 1."""

    accuracy: float
    """The correlation of the response with the signal, at the delay that scores best."""
    delay: float
    """1 for a delay of up to one sample, and 0 for one of over five minutes."""
    precision: float
    """1 less the mean absolute error over the signal's mean size."""

    @property
    def overall(self) -> float:
        return (self.accuracy + self.delay + self.precision) / 3


def score(signal_kw: Array, response_kw: Array) -> Score | None:
    """Both are samples of the departure from the baseline. A constant signal has no score."""
    count = len(signal_kw)
    if count < _FEWEST_SAMPLES or np.ptp(signal_kw) < 1e-6:
        return None
    timings = []
    for shift in range(min(int(_LONGEST_DELAY_S / SAMPLE_S), count // 2) + 1):
        asked, given = signal_kw[: count - shift], response_kw[shift:]
        if min(np.ptp(asked), np.ptp(given)) > 1e-6:
            delay = 1 - max(shift - 1, 0) * SAMPLE_S / _LONGEST_DELAY_S
            timings.append((max(float(np.corrcoef(asked, given)[0, 1]), 0.0), delay))
    accuracy, delay = max(timings, key=sum, default=(0.0, 0.0))
    error = np.abs(response_kw - signal_kw).mean() / np.abs(signal_kw).mean()
    return Score(accuracy, delay if accuracy else 0.0, max(1 - float(error), 0.0))
