"""A replay beside the alternatives, as figures and as a table."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Self

from tqdm import tqdm

from sim.replay import Outcome, Progress, Replay

LABELS = {
    "flexdepot": "flexdepot",
    "unmanaged": "Unmanaged",
    "equal_share": "Equal share",
    "least_laxity_first": "Least laxity first",
    "offline": "Offline optimum",
}


@contextmanager
def progress_bar(replay: Replay, title: str) -> Iterator[Progress]:
    """A bar of simulated hours on standard error. It keeps logs short where that is a file."""
    hours = int((replay.world.end_s - replay.world.start_s) / 3600)
    with tqdm(total=hours, desc=title, unit="h", leave=False) as bar:
        bar.mininterval = 0.2 if bar.fp.isatty() else 15
        yield lambda done_h: bar.update(int(done_h) - bar.n)


@dataclass(frozen=True)
class Comparison:
    replay: Replay
    controlled: Outcome
    unmanaged: Outcome
    rules: tuple[Outcome, Outcome]
    cap_kw: float
    """The rules need a cap: the site's limit or, without one, the controller's peak."""
    offline: Outcome
    """The least peak, and the least bill, which may take another schedule."""
    offline_peak_kw: float

    @classmethod
    def of(cls, replay: Replay, controlled: Outcome) -> Self:
        cap_kw = replay.settings.site.limit_kw or controlled.peak_kw
        rules = replay.by_rule("equal_share", cap_kw), replay.by_rule("least_laxity_first", cap_kw)
        flattest = replay.offline("peak")
        offline = replay.offline("bill") if replay.meter.priced else flattest
        unmanaged = replay.by_rule("unmanaged")
        return cls(replay, controlled, unmanaged, rules, cap_kw, offline, flattest.peak_kw)

    @property
    def outcomes(self) -> list[Outcome]:
        return [self.controlled, self.unmanaged, *self.rules, self.offline]

    def figures(self) -> dict[str, object]:
        return {
            "sessions": len(self.controlled.cars),
            "needed_kwh": float(self.controlled.needed_kwh.sum()),
            **_figures(self.controlled),
            "unmanaged_peak_kw": self.unmanaged.peak_kw,
            "offline_peak_kw": self.offline_peak_kw,
            "fallbacks": self.controlled.fallbacks,
            "compared": {each.name: _figures(each) for each in self.outcomes[1:]},
        }

    def table(self) -> list[list[str]]:
        """A header and a row for each way of charging."""
        priced = self.replay.meter.priced
        header = ["", "Peak kW", "Delivered", "Left short", "Pauses/session", "Over a limit"]
        return [header + ["Added bill"] * priced] + [
            [
                LABELS[each.name],
                f"{each.peak_kw:,.1f}",
                f"{each.delivered_percent:.2f}%",
                str(len(each.short)),
                *([f"{each.pauses_per_session:.1f}", str(each.violations)] if each.cars else "--"),
                *([f"{each.added_bill:,.2f}"] if priced else []),
            ]
            for each in self.outcomes
        ]

    def headline(self) -> str:
        ours = self.controlled
        text = f"{len(ours.cars):,} sessions needed {ours.needed_kwh.sum():,.0f} kWh."
        if min(self.unmanaged.peak_kw, self.offline_peak_kw) > 0:
            text += (
                f" The peak is {ours.peak_kw / self.unmanaged.peak_kw:.0%} of unmanaged charging's,"
                f" and {ours.peak_kw / self.offline_peak_kw:.2f} times the offline optimum's."
            )
        return text

    def footnote(self) -> str:
        least = "bill" if self.replay.meter.priced else "peak"
        return (
            f"Equal share and least laxity first are capped at {self.cap_kw:,.1f} kW. "
            f"The offline optimum has the least {least}, with ideal cars and no circuit limits."
        )

    def text(self) -> str:
        rows = self.table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in rows
        ]
        notes = [note.replace(". ", ".\n") for note in (self.headline(), self.footnote())]
        return "\n\n".join([notes[0], "\n".join(lines), notes[1]])


def _figures(outcome: Outcome) -> dict[str, object]:
    return {
        "delivered_kwh": float(outcome.delivered_kwh.sum()),
        "peak_kw": outcome.peak_kw,
        "limit_violations": outcome.violations,
        "sessions_short": len(outcome.short),
        "pauses_per_session": outcome.pauses_per_session,
        "added_bill": outcome.added_bill,
    }
