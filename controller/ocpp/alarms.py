"""What a charger has reported as wrong, until it reports that it is over."""

from structlog.typing import FilteringBoundLogger

_MAX_ALARMS = 64


class Alarms:
    def __init__(self, log: FilteringBoundLogger) -> None:
        self._log = log
        self._raised: dict[tuple[int, str], str] = {}

    def set(self, number: int, source: str, cause: str | None) -> None:
        """Connector 0 is the whole charger. No `cause` ends the alarm of that `source`."""
        before = self._raised.pop((number, source), None)
        if cause and len(self._raised) < _MAX_ALARMS:
            self._raised[number, source] = cause
            if cause != before:
                self._log.warning("it reports a problem", connector=number, problem=cause)
        elif before:
            self._log.info("a problem is over", connector=number, problem=before)

    def of(self, number: int) -> list[str]:
        causes = (cause for (at, _), cause in self._raised.items() if at in (0, number))
        return list(dict.fromkeys(causes))

    def clear(self) -> None:
        self._raised.clear()
