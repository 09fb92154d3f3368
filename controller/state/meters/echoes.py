"""A meter stuck at 0 looks like a sleeping vehicle. Only the grid meter tells them apart."""

from collections.abc import Iterable
from dataclasses import dataclass

from controller.state.meters.trust import LAG_S
from controller.state.sessions import Session

_LEAST_KW = 1.0
_TOLERANCE = 0.35
_CONVINCING = 3
_ABOVE_SWING = 3.0
"""A smaller change than this many of the site's usual swings would often be matched by chance."""


@dataclass(slots=True)
class _Echo:
    offer_kw: float
    rest_kw: float
    """What the grid meter showed beyond the fleet, under that offer."""
    before: tuple[float, float] | None = None
    """The same under the offer before."""
    is_judged: bool = True
    score: int = 0
    has_fallen: bool = False
    """A building that ramps up can mimic offers that only rise."""


class Echoes:
    def __init__(self) -> None:
        self._echoes: dict[str, _Echo] = {}
        self._rest_kw: float | None = None
        self._swing_kw = 0.0
        """How far the rest of the site has lately moved from one reading to the next."""

    def drawing(self, idle: Iterable[Session], rest_kw: float, now_s: float) -> list[Session]:
        """The idle sessions whose offers the rest of the site has followed, change after change."""
        earlier, self._echoes, found, is_echo = self._echoes, {}, [], False
        for session in idle:
            offer_kw = session.grant.power_kw
            echo = self._echoes[session.key] = earlier.get(session.key) or _Echo(offer_kw, rest_kw)
            since_s = now_s - max(session.raised_s, session.cut_s)
            if abs(offer_kw - echo.offer_kw) >= _LEAST_KW:
                echo.before, echo.is_judged = (echo.offer_kw, echo.rest_kw), False
            if echo.before and not echo.is_judged and since_s >= LAG_S - 10:
                change_kw, echo.is_judged = offer_kw - echo.before[0], True
                fits = abs(rest_kw - echo.before[1] - change_kw) < _TOLERANCE * abs(change_kw)
                is_echo |= fits
                if not fits:
                    echo.score = max(echo.score - 1, 0)
                elif abs(change_kw) > _ABOVE_SWING * self._swing_kw:
                    echo.score += 1
                    echo.has_fallen |= change_kw < 0
            echo.offer_kw, echo.rest_kw = offer_kw, rest_kw
            if echo.score >= _CONVINCING and echo.has_fallen:
                found.append(session)
        if self._rest_kw is not None and not is_echo:
            self._swing_kw += 0.1 * (abs(rest_kw - self._rest_kw) - self._swing_kw)
        self._rest_kw = rest_kw
        return found
