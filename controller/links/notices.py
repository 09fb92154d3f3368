"""From concerns that come and go to what is worth a message, and its words."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from controller.control.view import Concern

Key = tuple[str, str]

LINK_SETTLE_S = 120.0
"""A link often mends at its next try."""
RESTART_SETTLE_S = 60.0
"""After a restart, trouble takes a moment to show again."""
RELAPSE_S = 3600.0
RELAPSE_SETTLE_S = 900.0
"""Trouble that came back within `RELAPSE_S` must stay away this long."""
GATHER_S = 60.0
"""The longest that a message waits for a storm to pass."""
_MOST_SENTENCES = 5
_MOST_NAMES = 40

_TROUBLE = {
    "at_risk": "vehicles at risk",
    "absent": "vehicles not plugged in",
    "charger": "chargers in trouble",
    "meter": "meters not trusted",
    "link": "links in trouble",
    "daemon": "faults in the controller",
}
_OVER = {
    "at_risk": "{} is no longer at risk.",
    "absent": "{} is no longer overdue.",
    "charger": "Charger {} is no longer in trouble.",
    "meter": "The meter ({}) is trusted again.",
    "link": "The link ({}) is no longer in trouble.",
    "daemon": "The controller's trouble ({}) is over.",
}


def key_of(concern: Concern) -> Key:
    return concern.kind, concern.subject


@dataclass
class _Case:
    concern: Concern
    first_s: float
    last_s: float
    quiet_s: float
    """How long it must stay away to be over."""
    is_open: bool = False


class Cases:
    """Holds each concern against the clock, so that a blip or a flapping fault is no news."""

    def __init__(self, settle_s: float, told: Iterable[Concern], now_s: float) -> None:
        self._settle_s = settle_s
        quiet_s = max(settle_s, RESTART_SETTLE_S)
        self._cases = {key_of(each): _Case(each, now_s, now_s, quiet_s, True) for each in told}
        self._closed_s: dict[Key, float] = {}
        self._stirred_s = -math.inf
        self._present: set[Key] = set()

    def update(self, concerns: Iterable[Concern], now_s: float) -> dict[Key, Concern]:
        """The concerns that people should know of."""
        present = {key_of(concern): concern for concern in concerns}
        if present.keys() != self._present:
            self._present, self._stirred_s = set(present), now_s
        self._closed_s = {key: s for key, s in self._closed_s.items() if now_s - s < RELAPSE_S}
        for key, concern in present.items():
            case = self._cases.setdefault(key, _Case(concern, now_s, now_s, 0.0))
            case.concern, case.last_s = concern, now_s
            least_s = max(self._settle_s, LINK_SETTLE_S if concern.kind == "link" else 0)
            case.is_open |= now_s - case.first_s >= least_s
            if key in self._closed_s:
                case.quiet_s = max(self._settle_s, RELAPSE_SETTLE_S)
            elif case.quiet_s < RELAPSE_SETTLE_S:
                case.quiet_s = self._settle_s
        for key, case in list(self._cases.items()):
            if key not in present and now_s - case.last_s >= case.quiet_s:
                del self._cases[key]
                if case.is_open:
                    self._closed_s[key] = now_s
        return {key: case.concern for key, case in self._cases.items() if case.is_open}

    def is_calm(self, now_s: float) -> bool:
        """No concern has come or gone lately, so a message now would tell the whole story."""
        return now_s - self._stirred_s >= self._settle_s


def wording(
    site_id: str,
    new: Sequence[Concern],
    over: Sequence[Concern],
    left: Sequence[Concern],
    missed: Sequence[Concern],
) -> tuple[str, str]:
    """A message's title and body.

    `left` is about vehicles that went while at risk, and `missed` came and went between messages.
    """
    ended = [*over, *left, *missed]
    parts = [_headline(new)] if new else []
    parts += [f"all clear for {_names(ended, 3)}"] if ended else []
    lines = _sentences(new)
    if len(over) <= _MOST_SENTENCES:
        lines += [f"All clear: {_OVER[each.kind].format(each.subject)}" for each in over]
    else:
        lines.append(f"All clear: {_names(over, _MOST_NAMES)}.")
    if left:
        lines.append(f"Left while at risk, and may be short: {_names(left, _MOST_NAMES)}.")
    lines += [f"Over before it could be told: {each}" for each in _sentences(missed)]
    return f"{site_id}: {'; '.join(parts)}", "\n".join(lines)


def _headline(new: Sequence[Concern]) -> str:
    return f"{_names(new, 3)} {'needs' if len(new) == 1 else 'need'} attention"


def _sentences(concerns: Sequence[Concern]) -> list[str]:
    """One each or, in a storm, one for each cause."""
    if len(concerns) <= _MOST_SENTENCES:
        return [each.text for each in concerns]
    groups: dict[Key, list[Concern]] = defaultdict(list)
    for concern in concerns:
        groups[concern.kind, concern.cause].append(concern)
    return [
        f"{len(group)} {_TROUBLE[kind]} ({cause.replace('_', ' ')}): {_names(group, _MOST_NAMES)}."
        if len(group) > 1
        else group[0].text
        for (kind, cause), group in groups.items()
    ]


def _names(concerns: Sequence[Concern], most: int) -> str:
    names = list(dict.fromkeys(concern.subject for concern in concerns))
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")
