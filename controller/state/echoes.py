"""A meter stuck at 0 looks like a sleeping vehicle. Only the grid meter tells them apart."""

from collections.abc import Iterable
from dataclasses import dataclass

from controller.state.sessions import Session

_SHOWN_S = 15.0
_LEAST_KW = 1.0
_TOLERANCE = 0.3
_CONVINCING = 3


@dataclass(slots=True)
class _Echo:
    offer_kw: float
    rest_kw: float
    """What the grid meter showed beyond the fleet, under that offer."""
    before: tuple[float, float] | None = None
    """The same under the offer before."""
    count: int = 0


class Echoes:
    def __init__(self) -> None:
        self._echoes: dict[str, _Echo] = {}

    def drawing(self, idle: Iterable[Session], rest_kw: float, now_s: float) -> list[Session]:
        """The idle sessions whose offers the rest of the site has followed, change after change."""
        earlier, self._echoes, found = self._echoes, {}, []
        for session in idle:
            offer_kw = session.grant.power_kw
            echo = self._echoes[session.key] = earlier.get(session.key) or _Echo(offer_kw, rest_kw)
            if now_s - max(session.raised_s, session.cut_s) < _SHOWN_S:
                continue
            if abs(offer_kw - echo.offer_kw) >= _LEAST_KW:
                if echo.before:
                    gain = (echo.rest_kw - echo.before[1]) / (echo.offer_kw - echo.before[0] or 1)
                    echo.count = echo.count + 1 if abs(gain - 1) < _TOLERANCE else 0
                echo.before = echo.offer_kw, echo.rest_kw
            echo.offer_kw, echo.rest_kw = offer_kw, rest_kw
            if echo.count >= _CONVINCING:
                found.append(session)
        return found
