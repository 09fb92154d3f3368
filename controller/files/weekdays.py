"""The days of the week, in cells and in headers. Monday is 0."""

import re
from collections.abc import Iterable, Sequence
from itertools import product, takewhile

from controller.files.cells import compact

_LANGUAGES = (
    "monday tuesday wednesday thursday friday saturday sunday",
    "montag dienstag mittwoch donnerstag freitag samstag sonntag",
    "mandag tirsdag onsdag torsdag fredag lordag sondag",
    "maandag dinsdag woensdag donderdag vrijdag zaterdag zondag",
    "lundi mardi mercredi jeudi vendredi samedi dimanche",
    "lunes martes miercoles jueves viernes sabado domingo",
    "lunedi martedi mercoledi giovedi venerdi sabato domenica",
    "1 2 3 4 5 6 7",
)
_GROUPS = {
    "daily|all|any|everyday|alldays|taglich|daglig|dagelijks|touslesjours|quotidien": range(7),
    "(week|work|working)days?|wochentags|(hver|uke)dager?|(werk|week)dag(en)?|semaine": range(5),
    "weekends?|wochenende|helg(er)?": range(5, 7),
}
_BETWEEN = r"(?:[\s,;/&+|]|\b(?:and|und|og|en|et)\b)+"
_THROUGH = r"\s*(?:[-\u2013]|\b(?:to|bis|til|t/m|tot|au|à)\b)\s*"


class Weekdays:
    """Any start of a name will do. `texts` show the language, since "Di" is a day in three."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        words = {compact(word) for text in set(texts) for word in re.findall(r"\w+", text)}
        known = [sum(len(_days(word, [each])) == 1 for word in words) for each in _LANGUAGES]
        self._likely = [each for each, n in zip(_LANGUAGES, known, strict=True) if n == max(known)]

    def of(self, cell: str) -> list[int]:
        """The days of "Mon", "Mon-Fri", "Sat, Sun" or "weekdays". Empty if it cannot be read."""
        if whole := _group(cell):
            return whole
        days: list[int] = []
        text = re.sub(_THROUGH, "-", cell.lower().removesuffix(".0"))
        for part in filter(None, re.split(_BETWEEN, text)):
            ends = [self._day(name) for name in part.split("-")]
            if group := _group(part):
                days += group
            elif len(ends) > 2 or (first := ends[0]) is None or (last := ends[-1]) is None:
                return []
            else:
                days += [(first + step) % 7 for step in range((last - first) % 7 + 1)]
        return list(dict.fromkeys(days))

    def _day(self, name: str) -> int | None:
        fitting = _days(compact(name), self._likely) or _days(compact(name), _LANGUAGES)
        return fitting.pop() if len(fitting) == 1 else None


def weekday_headers(headers: Sequence[str]) -> dict[int, tuple[str, str]]:
    """The headers that name days, each as those days and the rest: "Mon" and "departure"."""
    if week := _whole_week([compact(header) for header in headers[:200]]):
        return {at: (str(day + 1), "") for at, day in week.items()}
    weekdays, found = Weekdays(headers), {}
    for at, header in enumerate(headers):
        words = re.findall(r"[^\s_]+", header)
        splits = [(words, []), (words[:1], words[1:]), (words[-1:], words[:-1])]
        for days, rest in ((" ".join(a), " ".join(b)) for a, b in splits):
            if len(compact(days)) > 1 + bool(rest) and 0 < len(weekdays.of(days)) < 7:
                found[at] = days, rest
                break
    if len({days for days, _ in found.values()}) == 1:
        # Alone, "Weekdays" heads a column of days, and "To" or "Man" may be anything.
        sure = (
            "mon|tues?|wed|thu(rs)?|fri|sat|sun|(?!week|work|uke|werk|hver).*(day|tag|dag)|weekend"
        )
        found = {at: each for at, each in found.items() if re.fullmatch(sure, compact(each[0]))}
    return {
        at: (",".join(str(day + 1) for day in weekdays.of(days)), rest)
        for at, (days, rest) in found.items()
    }


def _whole_week(words: list[str]) -> dict[int, int]:
    """Five or more days in a row, for which even M, T, W, T, F will do."""
    best: dict[int, int] = {}
    for language, start, first_day in product(_LANGUAGES, range(len(words) - 4), (0, 6)):
        days = (
            (start + step, (first_day + step) % 7) for step in range(min(7, len(words) - start))
        )
        run = dict(takewhile(lambda each: each[1] in _days(words[each[0]], [language]), days))  # noqa: B023
        best = max(best, run, key=len)
    return best if len(best) >= 5 else {}


def _group(text: str) -> list[int]:
    return next(
        (list(days) for form, days in _GROUPS.items() if re.fullmatch(form, compact(text))), []
    )


def _days(word: str, languages: Iterable[str]) -> set[int]:
    start = re.sub("(?<=da[yg])s$", "", word)
    names = (each for language in languages for each in enumerate(language.split()))
    return {day for day, name in names if start and name.startswith(start)}
