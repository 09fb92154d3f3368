"""`flexdepot-sim bench regulation`: PJM's RegD signal on recorded weekdays, and a tick's cost."""

import time
from dataclasses import replace
from datetime import date
from pathlib import Path

import click
import numpy as np

from controller.files import read_series
from controller.market.score import SAMPLE_S, score
from controller.site.calendar import DAY_S, midnight_s
from controller.site.messages import Event, RegulationSignal, as_time
from controller.site.series import Series
from controller.site.settings import Settings
from sim.bench import _sites
from sim.policies import Core
from sim.replay import Replay
from sim.traders import Regulator

_DAYS = (date(2019, 9, 10), date(2019, 10, 16), date(2019, 11, 14))
_HOURS = (9, 15)
_TICK_S = 2
_BAND_SHARE = 0.35
_TICK_VEHICLES = 1000


@click.command()
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
def command(data: Path) -> None:
    """Tracking error and energy delivered under regulation, on the recordings in DATA."""
    path = data / "pjm-regd-2020-07-22.csv"
    day_of_levels = read_series(path, "signal", start_s=0.0).series
    levels = day_of_levels.values[_HOURS[0] * 3600 // _TICK_S : _HOURS[1] * 3600 // _TICK_S]
    click.echo(
        "| Day | Chargers | Band | Of mean power | Reported as held | Mean error | Score "
        "| Delivered | Pauses |\n|---|---|" + "--:|" * 7
    )
    for day in _DAYS:
        start_s = midnight_s(day, _sites.PACIFIC)
        signal = Series.regular(start_s + _HOURS[0] * 3600, _TICK_S, levels)
        plain = replace(_sites.jpl(data, day.month), from_s=start_s, to_s=start_s + DAY_S)
        usual_kw = Series(plain.world.edges_s, plain.controlled().fleet_kw)
        band_kw = _BAND_SHARE * usual_kw.means(signal.edges_s[[0, -1]])[0]
        whole = replace(plain, settings=_sites.jpl_real(data, day.month).settings)
        for name, replay in (("continuous", plain), ("whole amperes", whole)):
            click.echo(f"| {day} | {name} | {_regulated(replay, Regulator(signal, band_kw))} |")
    for name, listed in (("continuous", False), ("whole-ampere", True)):
        median_ms, worst_ms = np.quantile(tick_ms(levels[:200].tolist(), listed), [0.5, 0.99])
        click.echo(
            f"\nA tick for {_TICK_VEHICLES:,} vehicles on {name} chargers: "
            f"median {median_ms:.1f} ms, 99th percentile {worst_ms:.1f} ms."
        )


def _regulated(replay: Replay, regulator: Regulator) -> str:
    outcome = replace(replay, trader=regulator).controlled()
    baseline_kw, reported_kw, asked_kw, draw_kw = regulator.columns
    band_kw, samples = regulator.band_kw, slice(None, None, int(SAMPLE_S / _TICK_S))
    marks = score(asked_kw[samples], (draw_kw - baseline_kw)[samples])
    cells = (
        f"±{band_kw:.1f} kW",
        f"{band_kw / draw_kw.mean():.0%}",
        f"{np.mean(reported_kw >= band_kw - 0.01):.0%}",
        f"{np.abs(draw_kw - baseline_kw - asked_kw).mean() / band_kw:.2%}",
        f"{marks.overall if marks else np.nan:.3f}",
        f"{outcome.delivered_percent:.2f}%",
        f"{outcome.pauses_per_session:.1f}",
    )
    return " | ".join(cells)


def tick_ms(levels: list[float], listed: bool) -> list[float]:
    """The CPU time from each signal to its finished setpoints."""
    random, now_s = np.random.default_rng(0), 1.8e9
    chargers = [{"id": f"cp{n}", "max_a": 16, "step_a": 1} for n in range(_TICK_VEHICLES) if listed]
    site = {
        "site": {"limit_kw": 8 * _TICK_VEHICLES},
        "chargers": chargers,
        "offers": {"enabled": False},
    }
    core = Core(Settings.model_validate(site))
    for number in range(_TICK_VEHICLES):
        stay_h = random.uniform(4, 12)
        plug_in = Event(
            evse_id=f"cp{number}.1",
            type="plug_in",
            session_id="s",
            departure=as_time(now_s + stay_h * 3600),
            energy_kwh=stay_h * random.uniform(3, 8),
            max_kw=11,
        )
        core.send(plug_in, now_s)
    core.send(RegulationSignal(level=0), now_s)
    core.poll(now_s, new_window=True)
    took_ms = []
    for level in levels:
        now_s += 1
        started_s = time.process_time()
        core.controller.handle(RegulationSignal(level=level, band_kw=1500), now_s)
        core.controller.step(now_s)
        took_ms.append(1000 * (time.process_time() - started_s))
    return took_ms
