"""Values that each hold for a span of time, as price feeds and the utility state them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.site.series import Series


class Span(NamedTuple):
    start_s: float
    end_s: float
    value: float


def overlay(spans: Sequence[Span]) -> Series:
    """The spans as one series. A later one in the list covers an earlier one."""
    edges_s = np.unique([time_s for span in spans for time_s in span[:2]] or [0.0, 1.0])
    values = np.full(len(edges_s) - 1, np.nan)
    for span in spans:
        first, last = np.searchsorted(edges_s, span[:2])
        values[first:last] = span.value
    return Series(edges_s, values)
