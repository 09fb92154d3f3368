"""A replay beside the alternatives, as figures and as a table."""

import textwrap
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Self

from tqdm import tqdm

from sim.replay import Outcome, Progress, Replay
from sim.shortfalls import Shortfall, shortfalls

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

    @cached_property
    def shortfalls(self) -> list[Shortfall]:
        return list(shortfalls(self.replay, self.controlled, self.unmanaged))

    def figures(self) -> dict[str, object]:
        return {
            "sessions": len(self.controlled.cars),
            "needed_kwh": float(self.controlled.needed_kwh.sum()),
            **_figures(self.controlled),
            "unmanaged_peak_kw": self.unmanaged.peak_kw,
            "offline_peak_kw": self.offline_peak_kw,
            "fallbacks": self.controlled.fallbacks,
            "currency": self.replay.meter.rates.currency,
            "short_causes": {each.stay.session_id: each.cause for each in self.shortfalls},
            "compared": {each.name: _figures(each) for each in self.outcomes[1:]},
        }

    def headlines(self) -> list[tuple[str, str]]:
        """The money and the vehicles, each as a few words and the sentences that go with them."""
        ours, count = self.controlled, len(self.controlled.cars)
        ready = f"{count - len(ours.short):,} of {count:,} vehicles left ready"
        detail = f"They got {ours.delivered_percent:.2f}% of {ours.needed_kwh.sum():,.0f} kWh."
        if ours.short:
            detail += f" Unmanaged, {count - len(self.unmanaged.short):,} would have been ready."
        return [self._saving(), (ready, detail)]

    def _saving(self) -> tuple[str, str]:
        ours, theirs = self.controlled, self.unmanaged
        peaks = f"{ours.peak_kw:,.0f} kW, against {theirs.peak_kw:,.0f} kW unmanaged"
        if not (ours.bill and theirs.bill):
            return f"A peak of {peaks}", "Give a tariff or prices to see what that saves."
        parts = {
            "demand charges": theirs.bill.demand - ours.bill.demand,
            "energy": theirs.bill.energy - ours.bill.energy,
        }
        if ours.bill.wear:
            parts["battery wear"] = -ours.bill.wear
        split = ", ".join(
            f"{self._money(abs(saved))} {'more' if saved < 0 else 'less'} for {name}"
            for name, saved in parts.items()
        )
        saved = theirs.bill.total - ours.bill.total
        return (
            f"{self._money(abs(saved))} {'dearer' if saved < 0 else 'saved'}",
            f"Against unmanaged charging: {split}. The peak is {peaks}.",
        )

    def _money(self, amount: float) -> str:
        digits = 0 if amount >= 1000 else 2
        return f"{amount:,.{digits}f} {self.replay.meter.rates.currency}".strip()

    def causes(self) -> list[str]:
        counts = Counter(each.cause for each in self.shortfalls)
        return [f"Short because {cause}: {count:,}." for cause, count in counts.most_common()]

    def table(self) -> list[list[str]]:
        """A header and a row for each way of charging."""
        meter = self.replay.meter
        header = ["Policy", "Peak kW", "Delivered", "Left short", "Pauses", "Over a limit"]
        return [header + [f"Added bill {meter.rates.currency}".strip()] * meter.priced] + [
            [
                LABELS[each.name],
                f"{each.peak_kw:,.1f}",
                f"{each.delivered_percent:.2f}%",
                str(len(each.short)),
                *([f"{each.pauses_per_session:.1f}", str(each.violations)] if each.cars else "--"),
                *([f"{each.bill.total:,.2f}"] if each.bill else []),
            ]
            for each in self.outcomes
        ]

    def demand_table(self) -> list[list[str]]:
        """A header and a row for each demand charge in each billing period."""
        zone = self.replay.settings.site.zone
        rows = [["Charge", "Peak kW", "Unmanaged kW", "Hindsight kW", "Per kW", "Cost", "Set at"]]
        bills = (each.bill for each in (self.controlled, self.unmanaged, self.offline))
        by_term = zip(*(bill.peaks for bill in bills if bill), strict=True)
        for peaks in sorted(by_term, key=lambda peaks: peaks[0].term.start_s):
            term, days = peaks[0].term, peaks[0].days
            times = (f"{datetime.fromtimestamp(day.time_s, zone):%d %b %H:%M}" for day in days)
            rows.append(
                [
                    f"{datetime.fromtimestamp(term.start_s, zone):%b %Y}: {term.charge.name}",
                    *(f"{each.billed_kw:,.1f}" for each in peaks),
                    f"{term.per_kw:g}",
                    f"{peaks[0].cost:,.2f}",
                    ", ".join(times) or "-",
                ]
            )
        return rows

    def footnotes(self) -> Iterator[str]:
        cap = f"Equal share and least laxity first are capped at {self.cap_kw:,.1f} kW"
        if self.replay.settings.site.limit_kw:
            yield f"{cap}, the site's limit."
        else:
            yield f"{cap}. That is flexdepot's own peak, so their cap comes from hindsight."
        yield (
            "The offline optimum knows the whole future, and has ideal cars and no circuit limits. "
            f"It has the least {'bill' if self.replay.meter.priced else 'peak'}."
        )
        yield "Pauses are per session."
        if self.replay.meter.priced:
            yield "The added bill is the site's, less that of the building alone."
        if self.replay.meter.charges:
            yield "Demand charges count in full, even for a part of a billing period."

    def text(self) -> str:
        parts = [wrapped(f"{lead}.", detail) for lead, detail in self.headlines()]
        parts += [wrapped(*self.causes()), columns(self.table()), wrapped(*self.footnotes())]
        return "\n\n".join(filter(None, parts))


def assumptions(replay: Replay) -> list[str]:
    """What a replay takes for granted: first of the cars, then of what is known of them."""
    stays = replay.world.stays
    lines = ["Cars draw exactly what they are offered."]
    if replay.real_cars:
        lines = ["Cars taper, draw less than offered and respond late."]
    if replay.inputs == "true":
        lines.append("Each true departure and need is known at plug-in.")
    else:
        stated = sum(stay.stated_departure_s is not None for stay in stays) / len(stays)
        lines.append(f"Only what drivers stated is known, and {stated:.0%} stated a departure.")
    if replay.roster or any(stay.booked_arrival_s is not None for stay in stays):
        lines.append(f"The timetable is {'known' if replay.timetable else 'withheld'}.")
    return [*lines, f"There are {len(replay.past().history):,} past sessions to learn from."]


def wrapped(*lines: str) -> str:
    return "\n".join(textwrap.fill(line, 80) for line in lines)


def columns(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    )


def _figures(outcome: Outcome) -> dict[str, object]:
    bill = outcome.bill
    return {
        "delivered_kwh": float(outcome.delivered_kwh.sum()),
        "peak_kw": outcome.peak_kw,
        "limit_violations": outcome.violations,
        "sessions_short": len(outcome.short),
        "pauses_per_session": outcome.pauses_per_session,
        "added_bill": outcome.added_bill,
        "added_energy_cost": bill and bill.energy,
        "added_demand_cost": bill and bill.demand,
    }
