"""Reports of a replay and of a sizing: one HTML file each, which needs nothing else."""

from datetime import datetime

from jinja2 import Environment, PackageLoader, StrictUndefined

from sim.comparison import Comparison, assumptions
from sim.replay import Replay
from sim.report import charts
from sim.sizing import Sizing


def replay_page(comparison: Comparison, warnings: list[str]) -> str:
    drawn = charts.of_replay(comparison)
    return _page("replay", comparison.replay, warnings, comparison=comparison, charts=drawn)


def sizing_page(sizing: Sizing, warnings: list[str]) -> str:
    drawn = [charts.of_sizing(sizing)]
    return _page("sizing", sizing.asked.replay, warnings, sizing=sizing, charts=drawn)


def _page(name: str, replay: Replay, warnings: list[str], **values: object) -> str:
    zone = replay.settings.site.zone
    pages = Environment(
        loader=PackageLoader(__name__, "."), autoescape=True, undefined=StrictUndefined
    )
    pages.filters["time"] = lambda time_s: f"{datetime.fromtimestamp(time_s, zone):%Y-%m-%d %H:%M}"
    return pages.get_template(f"{name}.html").render(
        world=replay.world, warnings=warnings, assumptions=assumptions, **values
    )
