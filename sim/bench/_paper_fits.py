"""The paper's fits of the paper fleet. They take long, so each is saved as soon as it is found."""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np

from controller.flex import Batteries, Model, fit_paper
from sim import fleets

COUNTS = range(1, 6)


@dataclass(frozen=True)
class Fit:
    seed: int
    count: int
    model: Model
    cpu_s: float


def clusterwise(folder: Path, seeds: int, counts: Sequence[int]) -> list[Fit]:
    return [_fit(folder, seed, count, joint=False) for seed in range(seeds) for count in counts]


def joint(folder: Path, budget_s: float) -> Iterator[Fit]:
    """Fleet after fleet, for as long as one more is likely to fit in the budget of CPU time."""
    spent_s = 0.0
    for seed in itertools.count():
        if spent_s + spent_s / max(seed, 1) >= budget_s:
            return
        for count in COUNTS:
            fit = _fit(folder, seed, count, joint=True)
            spent_s += fit.cpu_s
            yield fit


def _fit(folder: Path, seed: int, count: int, joint: bool) -> Fit:
    # With one battery, the two programs are the same.
    path = folder / f"{'joint' if joint and count > 1 else 'clusterwise'}-{seed}-{count}.npz"
    if not path.exists():
        fleet = fleets.paper(seed).batteries()
        fit_paper(fleet[:2], 1, joint)  # Loads the solvers, which is not to be timed.
        started_s = time.process_time()
        model = fit_paper(fleet, count, joint)
        cpu_s = time.process_time() - started_s
        folder.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(".draft.npz")
        parts = (model.batteries.sides(), model.batteries.period_h, model.shift_kw, model.share)
        np.savez_compressed(draft, *parts, cpu_s)
        draft.replace(path)
        click.echo(f"{path}: {cpu_s:.0f} s", err=True)
    with np.load(path) as saved:
        sides, period_h, shift_kw, share, saved_s = saved.values()
    model = Model(Batteries.from_sides(sides, period_h), shift_kw, share)
    return Fit(seed, count, model, float(saved_s))
