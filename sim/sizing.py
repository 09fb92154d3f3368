"""The smallest grid connection that would do, in an ideal depot and in a realistic one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from controller.errors import InputError
from sim.comparison import assumptions, columns, progress_bar, wrapped
from sim.replay import Outcome, Replay

_RESOLUTION = 0.03
_GROWTH = 1.25


class Trial(NamedTuple):
    delivered_percent: float
    """Of what unmanaged charging delivers to the same cars."""
    sessions_short: int
    keeps_limits: bool


class Search:
    """Replays of one kind of cars and drivers, under several site limits."""

    def __init__(self, name: str, replay: Replay, deliver_percent: float, first_kw: int) -> None:
        self.name, self.replay = name, replay
        self._deliver_percent = deliver_percent
        self.unmanaged = replay.by_rule("unmanaged")
        self.trials: dict[int, Trial] = {}
        self.limit_kw = self._smallest_kw(first_kw)
        """None if no limit will do."""

    def _smallest_kw(self, first_kw: int) -> int | None:
        too_small_kw, enough_kw = 0, first_kw
        while not self._will_do(enough_kw):
            if enough_kw > 2 * self.unmanaged.peak_kw:
                return None
            too_small_kw, enough_kw = enough_kw, math.ceil(_GROWTH * enough_kw)
        while enough_kw - too_small_kw > max(_RESOLUTION * enough_kw, 1):
            middle_kw = (too_small_kw + enough_kw) // 2 if too_small_kw else int(0.85 * enough_kw)
            if self._will_do(middle_kw):
                enough_kw = middle_kw
            else:
                too_small_kw = middle_kw
        return enough_kw

    @property
    def answer(self) -> str:
        return f"{self.limit_kw:,} kW" if self.limit_kw else "No limit will do"

    def figures(self) -> dict[str, object]:
        return {
            "limit_kw": self.limit_kw,
            "assumptions": assumptions(self.replay),
            "trials": [{"limit_kw": kw, **e._asdict()} for kw, e in sorted(self.trials.items())],
        }

    def table(self) -> list[list[str]]:
        return [["Limit kW", "Delivered", "Left short"]] + [
            [f"{kw:,}", f"{each.delivered_percent:.2f}%", str(each.sessions_short)]
            for kw, each in sorted(self.trials.items())
        ]

    def _will_do(self, limit_kw: int) -> bool:
        if not (outcome := _under(self.replay, limit_kw, f"{self.name}, {limit_kw} kW")):
            return False
        percent = 100 * outcome.delivered_percent / (self.unmanaged.delivered_percent or 100)
        self.trials[limit_kw] = Trial(percent, len(outcome.short), not outcome.violations)
        return percent >= self._deliver_percent and not outcome.violations


@dataclass(frozen=True)
class Sizing:
    deliver_percent: float
    offline_peak_kw: float
    ideal: Search
    realistic: Search
    asked: Search
    """With the cars and inputs that the flags name, which may be either of the others."""

    @classmethod
    def of(cls, replay: Replay, deliver_percent: float) -> Self:
        least_kw = replay.offline("peak").peak_kw
        true, stated = (
            replace(replay, inputs="true", real_cars=False),
            replace(replay, inputs="stated", real_cars=True),
        )
        ideal = Search("Ideal", true, deliver_percent, max(math.ceil(least_kw), 1))
        if not ideal.limit_kw:
            raise InputError("no site limit will do: other limits prevent it")
        realistic = Search("Realistic", stated, deliver_percent, ideal.limit_kw)
        if replay.real_cars == (replay.inputs == "stated"):
            asked = realistic if replay.real_cars else ideal
        else:
            asked = Search("As asked", replay, deliver_percent, ideal.limit_kw)
        if not asked.limit_kw:
            raise InputError(
                "no site limit will do: the drivers' inputs or the cars prevent it. With true "
                f"inputs and ideal cars, {ideal.answer} would."
            )
        return cls(deliver_percent, least_kw, ideal, realistic, asked)

    @property
    def searches(self) -> list[Search]:
        return list(dict.fromkeys([self.realistic, self.asked, self.ideal]))

    def notes(self) -> Iterator[str]:
        yield (
            f"Each answer is the smallest site limit, to within {_RESOLUTION:.0%}, that delivers "
            f"{self.deliver_percent:g}% of what unmanaged charging would."
        )
        if (ideal_kw := self.ideal.limit_kw) and self.realistic.limit_kw != ideal_kw:
            percent = self.realistic.trials[ideal_kw].delivered_percent
            yield f"In the realistic depot, the ideal {ideal_kw:,} kW delivers {percent:.1f}%."
        yield (
            f"Unmanaged charging peaks at {self.ideal.unmanaged.peak_kw:,.0f} kW, and hindsight "
            f"delivers all with {self.offline_peak_kw:,.0f} kW."
        )
        yield "Prices are ignored, and nothing is added for growth or for a worse day than these."

    def figures(self) -> dict[str, object]:
        return {
            **self.asked.figures(),
            "unmanaged_peak_kw": self.asked.unmanaged.peak_kw,
            "offline_peak_kw": self.offline_peak_kw,
            "ideal": self.ideal.figures(),
            "realistic": self.realistic.figures(),
        }

    def text(self) -> str:
        parts = [wrapped(*(f"{each.name}: {each.answer}" for each in self.searches))]
        parts.append(wrapped(*self.notes()))
        for each in self.searches:
            parts += [wrapped(f"{each.name}:", *assumptions(each.replay)), columns(each.table())]
        return "\n\n".join(parts)


def _under(replay: Replay, limit_kw: int, title: str) -> Outcome | None:
    """None if the chargers' fallbacks alone exceed the limit."""
    try:
        # With the connection as the only cost, the controller charges as early as it allows.
        settings = replay.settings.changed(
            site={"limit_kw": limit_kw},
            control={"objective": "cost"},
            billing={"demand_charge_per_kw": 0, "demand_charges": (), "export_price_per_kwh": None},
        )
    except ValueError:
        return None
    trial = replace(replay, settings=settings, tariff=None, prices=None)
    with progress_bar(trial, title) as on_progress:
        return trial.controlled(on_progress)
