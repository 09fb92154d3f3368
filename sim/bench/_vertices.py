"""PyFlexAD's vertex method. A script for an interpreter that has PyFlexAD, and not flexdepot.

It reads fleets' bounds as JSON, for periods of length 1. For each it writes the aggregate's
vertices, the least peak in their hull, and the CPU seconds of the whole method.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from scipy.optimize import linprog


def measure(fleet: list[Any]) -> dict[str, Any]:
    from pyflexad.math.signal_vectors import SignalVectors
    from pyflexad.parameters.general_parameters import GeneralParameters
    from pyflexad.physical.energy_storage import EnergyStorage
    from pyflexad.utils.algorithms import Algorithms
    from pyflexad.virtual.aggregator import Aggregator

    bounds = np.array(fleet).swapaxes(0, 1)
    periods = bounds.shape[2]
    started_s = time.process_time()
    vehicles = [
        EnergyStorage(
            str(number),
            GeneralParameters(
                x_lower=min_kw.copy(),
                x_upper=max_kw.copy(),
                s_lower=min_kwh.copy(),
                s_upper=max_kwh.copy(),
                s_initial=0.0,
                alpha=1.0,
                d=periods,
                dt=1.0,
            ),
            EnergyStorage.empty_load_profile(periods),
        )
        for number, (min_kw, max_kw, min_kwh, max_kwh) in enumerate(bounds)
    ]
    signals = SignalVectors.new(periods, SignalVectors.g_of_2_d_10(periods))
    aggregate = Aggregator.from_physical(vehicles, Algorithms.IABVG_JIT, signals)
    vertices = aggregate.get_vertices()
    found = linprog(
        np.append(np.zeros(len(vertices)), 1),
        np.column_stack([vertices.T, -np.ones(periods)]),
        np.zeros(periods),
        [np.append(np.ones(len(vertices)), 0)],
        [1],
    )
    aggregate.disaggregate(found.x[:-1])
    cpu_s = time.process_time() - started_s
    return {"vertices": vertices.tolist(), "peak": found.fun, "cpu_s": cpu_s}


if __name__ == "__main__":
    fleets = json.load(sys.stdin)
    measure(fleets[0])  # Compiles, which is not to be timed.
    np.random.seed(0)
    json.dump([measure(fleet) for fleet in fleets], sys.stdout)
